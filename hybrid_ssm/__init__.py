"""State-space models that have networks in them, and five speech systems built of them."""

from importlib import import_module
from typing import Any

from hybrid_ssm.lazy import exports
from hybrid_ssm.stored import prepare_torch

__version__ = "0.2.0"

_PUBLIC = {
    "errors": ["InputError", "NumericalError"],
    "inference.linear.decomposition": ["decomposition_filter", "decomposition_smoother"],
    "inference.nonlinear.extended": ["extended_filter", "extended_smoother"],
    "inference.forecasting": ["Forecast", "forecast"],
    "inference.markov.hmm": ["forward_backward", "viterbi"],
    "inference.linear.kalman": ["kalman_filter", "kalman_smoother"],
    "inference.models": ["LinearGaussian"],
    "inference.switching.model": ["Switching"],
    "inference.markov.modulated": [
        "MarkovModulated",
        "fixed_point_smoother",
        "modulated_filter",
        "modulated_smoother",
    ],
    "inference.markov.noisy_chain": ["NoisyChain"],
    "inference.nonlinear.model": ["NonlinearGaussian"],
    "inference.posterior": ["Posterior"],
    "inference.sampling": ["Sample", "sample", "sample_posterior"],
    "inference.switching.filters": ["gpb2_filter", "gpb2_smoother", "imm_filter", "imm_smoother"],
    "inference.nonlinear.unscented": ["unscented_filter", "unscented_smoother"],
    "learning.likelihood": ["fit_likelihood"],
    "learning.nonlinear": ["expect_nonlinear", "fit_nonlinear", "maximise_nonlinear"],
    "learning.noisy_chain": ["fit_chain"],
    "learning.linear": ["LinearFit", "fit_linear"],
    "tasks.formants.tracker": ["track_formants"],
    "learning.switching": ["fit_switching"],
    "training.checkpoint": ["load"],
}
_names, _find = exports(__name__, _PUBLIC)
__all__ = sorted([*_names, "nn"])

prepare_torch()


def __getattr__(name: str) -> Any:
    return import_module(f"{__name__}.nn") if name == "nn" else _find(name)


def __dir__() -> list[str]:
    return __all__
