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
    from .models.boundary import BoundaryGP
    from .models.kriging import KrigingGP
    from .models.robust import RobustKrigingGP
    from .models.saturate import Saturate
    from .models.stochastic import StochasticKrigingGP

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
    "BoundaryGP": "models.boundary",
    "KrigingGP": "models.kriging",
    "RobustKrigingGP": "models.robust",
    "Saturate": "models.saturate",
    "StochasticKrigingGP": "models.stochastic",
}

__all__ = [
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
    "StochasticKrigingGP",
    "StochasticKrigingLikelihood",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
