"""Neural-hybrid and switching state-space models of speech."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that the command line starts without torch, and the filters
# run without Lightning.
_PUBLIC = {
    "errors": ["InputError", "NumericalError"],
    "inference.decomposition": ["decomposition_filter", "decomposition_smoother"],
    "inference.extended": ["extended_filter", "extended_smoother"],
    "inference.forecasting": ["Forecast", "forecast"],
    "inference.hmm": ["forward_backward", "viterbi"],
    "inference.kalman": ["kalman_filter", "kalman_smoother"],
    "inference.models": ["LinearGaussian", "Switching"],
    "inference.modulated": [
        "MarkovModulated",
        "fixed_point_smoother",
        "modulated_filter",
        "modulated_smoother",
    ],
    "inference.noisy_chain": ["NoisyChain"],
    "inference.nonlinear": ["NonlinearGaussian"],
    "inference.posterior": ["Posterior"],
    "inference.sampling": ["Sample", "sample"],
    "inference.switching": ["gpb2_filter", "gpb2_smoother", "imm_filter", "imm_smoother"],
    "inference.unscented": ["unscented_filter", "unscented_smoother"],
    "learning.channel": ["fit_chain"],
    "learning.lds": ["LinearFit", "fit_linear"],
    "systems.checkpoint": ["load"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted([*_HOMES, "nn"])


def __getattr__(name: str) -> Any:
    if name == "nn":
        return import_module(f"{__name__}.nn")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
