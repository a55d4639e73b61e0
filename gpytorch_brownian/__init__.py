"""Brownian kernels and kriging models for GPyTorch and BoTorch.

Names are imported on first use. A kernel, mean or likelihood therefore does not import BoTorch,
which would change GPyTorch's global solver settings.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .common.boundary import Boundary
    from .kernels import (
        BIMaternKernel,
        BIPEXPKernel,
        BoundaryScaleKernel,
        FBFKernel,
        GIBFKernel,
        PowerExponentialKernel,
        ProductMaternKernel,
    )
    from .likelihoods import RobustNuggetLikelihood, StochasticKrigingLikelihood
    from .means import BoundaryMean
    from .models.auto import AutoKrigingGP
    from .models.boundary import BoundaryGP
    from .models.kriging import KrigingGP
    from .models.robust import RobustKrigingGP
    from .models.saturate import Saturate
    from .models.stochastic import StochasticKrigingGP
    from .order_selection import select_order
    from .plots import plot_loo, plot_rc_value, plot_slice, plot_surface
    from .regressor import KrigingRegressor as KrigingRegressor
    from .robustness import pareto_curve, relative_deviation
    from .saving import load, save
    from .sequential import SequentialDesign, sequential_design

__version__ = "0.1.0"

_MODULES = {
    "Boundary": "common.boundary",
    "BIMaternKernel": "kernels",
    "BIPEXPKernel": "kernels",
    "BoundaryScaleKernel": "kernels",
    "FBFKernel": "kernels",
    "GIBFKernel": "kernels",
    "PowerExponentialKernel": "kernels",
    "ProductMaternKernel": "kernels",
    "RobustNuggetLikelihood": "likelihoods",
    "StochasticKrigingLikelihood": "likelihoods",
    "BoundaryMean": "means",
    "AutoKrigingGP": "models.auto",
    "BoundaryGP": "models.boundary",
    "KrigingGP": "models.kriging",
    "RobustKrigingGP": "models.robust",
    "Saturate": "models.saturate",
    "StochasticKrigingGP": "models.stochastic",
    "select_order": "order_selection",
    "plot_loo": "plots",
    "plot_rc_value": "plots",
    "plot_slice": "plots",
    "plot_surface": "plots",
    "KrigingRegressor": "regressor",
    "pareto_curve": "robustness",
    "relative_deviation": "robustness",
    "load": "saving",
    "save": "saving",
    "SequentialDesign": "sequential",
    "sequential_design": "sequential",
}

# KrigingRegressor needs scikit-learn, so a star import leaves it out.
__all__ = [
    "AutoKrigingGP",
    "BIMaternKernel",
    "BIPEXPKernel",
    "Boundary",
    "BoundaryGP",
    "BoundaryMean",
    "BoundaryScaleKernel",
    "FBFKernel",
    "GIBFKernel",
    "KrigingGP",
    "PowerExponentialKernel",
    "ProductMaternKernel",
    "RobustKrigingGP",
    "RobustNuggetLikelihood",
    "Saturate",
    "SequentialDesign",
    "StochasticKrigingGP",
    "StochasticKrigingLikelihood",
    "load",
    "pareto_curve",
    "plot_loo",
    "plot_rc_value",
    "plot_slice",
    "plot_surface",
    "relative_deviation",
    "save",
    "select_order",
    "sequential_design",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
