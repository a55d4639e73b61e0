"""Which inputs matter: Sobol indices and main effects of the predicted mean."""

from dataclasses import dataclass
from typing import Any

import torch
from scipy.stats import sobol_indices
from torch import Tensor

from ..common.inputs import Table
from ..common.sobol import sobol
from ..data.bounds import read_bounds
from ..models.base import SurrogateModel
from .subject import model_of


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Shares of each output's variance, as ``m x d`` tensors.

    Attributes:
        first_order: What each input explains alone.
        total: What it has a part in, interactions included.
        inputs: The inputs' names, and ``outputs`` the outputs'.
    """

    first_order: Tensor
    total: Tensor
    inputs: list[str]
    outputs: list[str]

    def __repr__(self) -> str:
        width, lines = max(map(len, [*self.inputs, *self.outputs])) + 2, []
        for output, first, total in zip(
            self.outputs[:6], self.first_order, self.total, strict=False
        ):
            lines.append(f"{output:<{width}}  first order  total")
            for i in total.argsort(descending=True, stable=True):
                lines.append(f"  {self.inputs[i]:<{width - 2}}  {first[i]:11.3f}  {total[i]:5.3f}")
        return "\n".join(lines + ["..."] * (len(self.outputs) > 6))


def box_of(model: SurrogateModel, bounds: Table | None) -> Tensor:
    """``2 x d``. The runs' range stands in for all the bounds, or for the names that they omit."""
    box, inputs = torch.stack(model.train_X.detach().aminmax(dim=0)), model._inputs
    if isinstance(bounds, dict):  # Its ends may be dates.
        columns = {name: inputs.subset([inputs.index(name)]) for name in bounds}
        bounds = {
            name: column.read({name: list(bounds[name])}, "bounds", box)[:, 0].tolist()
            for name, column in columns.items()
        }
    given = box if bounds is None else read_bounds(bounds, inputs.names, box)[0].to(box)
    if given.shape != box.shape:
        raise ValueError(f"bounds must be 2 x {box.shape[1]}, got shape {tuple(given.shape)}.")
    return given


@torch.no_grad()
def sensitivity(model: Any, bounds: Table | None = None) -> Sensitivity:
    """First-order and total Sobol indices of the predicted mean, by SciPy's estimator.

    The inputs are taken to be independent, and uniform over the bounds or over a category's levels.
    The indices are only as good as the surrogate: see ``cross_validate``.

    Args:
        model: A fitted model or ``KrigingRegressor``.
        bounds: ``2 x d``, or a mapping from names to ``(low, high)``. By default, the runs' range.
    """
    model = model_of(model, "sensitivity", single=True)
    model._warn_unless_fitted()
    box = box_of(model, bounds)
    dim = box.shape[1]
    count = 2**13 if dim <= 10 else 2**11
    A, B = (model._inputs.spread(u, *box) for u in sobol(count, box.repeat(1, 2), 0).split(dim, -1))
    swapped = (A.where(torch.arange(dim, device=A.device) != i, B) for i in range(dim))
    f_A, f_B, *f_AB = (model._solved().predict(X).mean.T.double().cpu() for X in (A, B, *swapped))
    values = {"f_A": f_A.numpy(), "f_B": f_B.numpy(), "f_AB": torch.stack(f_AB).numpy()}
    varies = (f_A.std(-1) > 1e-12 * f_A.abs().amax(-1)).to(box).unsqueeze(-1)
    found = sobol_indices(func=values, n=count)
    first, total = (
        box.new_tensor(part).view(-1, dim).nan_to_num().clamp(0, 1) * varies
        for part in (found.first_order, found.total_order)
    )
    return Sensitivity(first, total, model._inputs.labels("input"), model._outputs.labels("output"))


@torch.no_grad()
def main_effect(model: SurrogateModel, box: Tensor, dim: int, values: Tensor) -> Tensor:
    """The predicted mean at each of an input's ``values``, averaged over the other inputs."""
    points = model._inputs.spread(sobol(256, box, 0), *box).repeat(len(values), 1, 1)
    points[..., dim] = values.unsqueeze(-1)
    means = model._solved().predict(points.flatten(0, 1)).mean
    return means.unflatten(0, (len(values), -1)).mean(1)
