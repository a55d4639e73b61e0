"""Translate the calls that GPyTorch and BoTorch make in their own terms."""

from collections.abc import Callable
from typing import Any

from botorch.exceptions import UnsupportedError
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from ..data.noise import KnownNoiseLikelihood
from ..data.sites import Points
from . import training


def fit_for_botorch(
    model: Any,
    mll: MarginalLogLikelihood,
    closure: Callable | None = None,
    optimizer: Callable | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **kwargs: Any,
) -> MarginalLogLikelihood:
    if type(mll) is not ExactMarginalLogLikelihood:
        raise UnsupportedError(
            f"{type(model).__name__} cannot be fitted by {type(mll).__name__}. Use "
            "ExactMarginalLogLikelihood, and the model's own objective argument."
        )
    settings = dict(optimizer_kwargs or {})
    if optimizer is not None:
        training.absorb(model)
        optimizer(mll.train(), closure=closure, **settings)
        model._after_optimizer()
        training.fit_details(model)
        return mll.eval()
    options = dict(settings.pop("options", None) or {})
    arguments = {
        k: kwargs[k] for k in ("num_starts", "max_iter", "seed", "progress") if k in kwargs
    }
    if "maxiter" in options:
        arguments["max_iter"] = options.pop("maxiter")
    if closure is not None or closure_kwargs or settings or options:
        raise UnsupportedError(
            "The model's own fit takes no closure, and of optimizer_kwargs only "
            "options={'maxiter': ...}. Pass optimizer= as well to use one of BoTorch's."
        )
    model.fit(**arguments)
    return mll.eval()


def condition_on_targets(model: Any, inputs: Tensor, targets: Tensor, noise: Tensor | None) -> Any:
    if model.num_outputs > 1:
        raise UnsupportedError("ModelListGP can only condition members with one output each.")
    if inputs.dim() == 2 and targets.shape[:-1] == (1,):  # Standardize added this dimension.
        targets = targets[0]
    Y, Yvar = targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1)
    if hasattr(model, "outcome_transform"):
        if model._data.first.X.dim() > 2:
            raise UnsupportedError(
                "ModelListGP mixes up the batches of scaled outputs. Condition each member."
            )
        Y, Yvar = model.outcome_transform.untransform(Y, Yvar, X=model.transform_inputs(inputs))
    return model.condition_on_observations(inputs, Y, Yvar)


def as_given(X: Any) -> Any:
    """Joint entropy search transforms its optima before it conditions on them. Undo that."""
    return X._given if isinstance(X, Tensor) and hasattr(X, "_given") else X


def points_of(model: Any, x: Tensor) -> Points:
    """Points from inputs that are laid out and transformed like ``train_inputs``."""
    x = x.unsqueeze(-1) if x.dim() == 1 else x
    x = x[(None,) * (len(model._parameter_batch) + 2 - x.dim())]
    other = x
    if hasattr(model, "input_transform"):
        move = (
            model.input_transform.preprocess_transform
            if model.training
            else model.input_transform.untransform
        )
        other = move(x) if model.num_outputs == 1 else move(x.movedim(-3, 0)).movedim(0, -3)
    points = Points(other, x) if model.training else Points(x, other)
    points = points._replace(x=model._scaling().encoded(*points))
    return points.map(lambda tensor: tensor.to(model._scaling().dtype))


def is_entropy_search(model: Any, X: Any) -> bool:
    """Whether ``X`` has the shape in which ``qMaxValueEntropy`` asks for a run of an exact model.

    Its estimate of the information in a run without any noise is a step function of ``X``, on which
    the optimiser stalls. So that run is given a hundredth of the field's variance as noise.
    Joint entropy search asks in the same shape, but of a model conditioned on noisy optima.
    """
    shaped = isinstance(X, Tensor) and X.dim() == 4 and X.shape[1:3] == (1, 1)
    return shaped and type(model.likelihood) is KnownNoiseLikelihood and model.train_Yvar is None
