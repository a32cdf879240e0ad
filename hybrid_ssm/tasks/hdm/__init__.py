"""The hidden dynamic model of Togneri and Deng."""

from hybrid_ssm.lazy import exports

__all__, __getattr__ = exports(
    __name__,
    {
        "learners.ekf": ["HDMEKF"],
        "learners.em": ["HDMEM"],
        "learners.gauss_newton": ["HDMGaussNewton"],
    },
)
