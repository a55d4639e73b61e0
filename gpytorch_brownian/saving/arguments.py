"""The constructor arguments that give each model its present structure."""

from typing import Any

from botorch.models.transforms import Normalize

from ..likelihoods import StochasticKrigingLikelihood
from ..models.auto import AutoKrigingGP
from ..models.base import SurrogateModel
from ..models.boundary import BoundaryGP
from ..models.design import KnownNoiseLikelihood
from ..models.kriging import KrigingGP
from ..models.robust import RobustKrigingGP
from ..models.stochastic import StochasticKrigingGP

#: The names are part of the file format.
MODELS: dict[str, type[SurrogateModel]] = {
    cls.__name__: cls
    for cls in (KrigingGP, StochasticKrigingGP, BoundaryGP, RobustKrigingGP, AutoKrigingGP)
}


def arguments_of(model: Any) -> dict[str, Any]:
    """Every argument is spelled out, so that a later change of a default does not alter a file."""
    found = {name: getattr(model, name, None) for name in ("input_transform", "outcome_transform")}
    found |= {"objective": model.objective, "max_sites": model.max_sites}
    derived = isinstance(model.likelihood, KnownNoiseLikelihood | StochasticKrigingLikelihood)
    likelihood = {"likelihood": None if derived else model.likelihood}
    if isinstance(model, AutoKrigingGP):
        if not derived:  # The model's own is frozen; a member's is as the user gave it.
            likelihood = {"likelihood": model.members[0].likelihood}
        return found | likelihood | {"candidates": model.candidates, "trend": model.trend}
    if isinstance(model, BoundaryGP):
        kernel = model.covar_module.base_kernel
        if kernel.base_bounds is not None:  # The state holds the real bounds.
            found["input_transform"] = Normalize(kernel.base_bounds.shape[-1])
        found["exact_limits"] = model.exact_limits
        found |= {"boundaries": model.boundaries, "covar_module": kernel.base_kernel}
        return found | likelihood | {"shared": kernel.raw_eta.shape[-1] == 1, "form": kernel.form}
    found |= {name: getattr(model, name) for name in ("covar_module", "mean_module", "trend")}
    if isinstance(model, StochasticKrigingGP):
        return found | {"method": model.likelihood.method}
    if isinstance(model, RobustKrigingGP):
        # The state holds rho's value, and whether it is learned is saved with the other flags.
        unbounded = model.max_rc is None and model.max_mse is None
        found["rho"] = (0.0 if derived else 1.0) if unbounded else None
        return found | {
            name: getattr(model, name) for name in ("max_rc", "max_mse", "perturbation")
        }
    return found | likelihood
