"""Plots of a fitted model. Each draws on the axes given, or on new ones, and returns them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..common.inputs import Table, as_table
from ..models.base import SurrogateModel
from ..models.posterior import half_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_POINTS = 400
_GRID_POINTS = 80


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _one_output(model: SurrogateModel, output: int) -> Any:
    if not isinstance(model, SurrogateModel):
        raise TypeError(
            f"Plots take one of this package's models, got {type(model).__name__}. "
            "A KrigingRegressor keeps its own as .model_."
        )
    if model.batch_shape:
        raise ValueError(
            f"Plots show one data set, but the model has batch shape {tuple(model.batch_shape)}."
        )
    return model if model.num_outputs == 1 and output == 0 else model.subset_output([output])


def _grid(
    model: SurrogateModel, dims: Sequence[int], at: Table | None, bounds: Table | None, size: int
) -> Tensor:
    """Points that vary in ``dims`` and equal ``at`` elsewhere."""
    X = model.train_X
    dim = X.shape[-1]
    if len(set(dims)) < len(dims) or not all(i in range(dim) for i in dims):
        raise ValueError(
            f"Inputs {tuple(dims)} must be distinct, and the model has inputs 0 to {dim - 1}."
        )
    box = torch.stack(X.aminmax(dim=0)) if bounds is None else as_table(bounds, "bounds", X, dim)
    if len(box) != 2:
        raise ValueError(f"bounds must be 2 x {dim}, got shape {tuple(box.shape)}.")
    steps = torch.linspace(0, 1, size, dtype=X.dtype, device=X.device)
    axes = torch.meshgrid(*(torch.lerp(box[0, i], box[1, i], steps) for i in dims), indexing="xy")
    points = (box.mean(0) if at is None else as_table(at, "at", X, dim)).repeat(axes[0].numel(), 1)
    points[:, list(dims)] = torch.stack(axes, dim=-1).flatten(0, -2)
    return points


@torch.no_grad()
def plot_slice(
    model: SurrogateModel,
    dim: int = 0,
    *,
    at: Table | None = None,
    bounds: Table | None = None,
    level: float = 0.95,
    observation_noise: bool = False,
    truth: Callable[[Tensor], Any] | None = None,
    output: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The prediction and its interval along one input, with the runs that lie on that line.

    Args:
        model: A fitted model.
        dim: The input that varies.
        at: A point that fixes the other inputs; by default the centre of the bounds.
        bounds: ``2 x d``; by default the data's range.
        level: The interval's probability.
        observation_noise: Whether the interval is for a new run.
        truth: A function to draw for comparison.
        output: Which output to show.
        ax: Where to draw.
    """
    model = _one_output(model, output)
    points = _grid(model, [dim], at, bounds, _LINE_POINTS)
    others = [i for i in range(points.shape[-1]) if i != dim]
    on_line = (model.train_X[:, others] == points[0, others]).all(-1)
    # The sites join the line, so that the interval is seen to close on them.
    x = model.train_X[:, dim]
    on_line &= (x >= points[0, dim]) & (x <= points[-1, dim])
    points = torch.cat([points, model.train_X[on_line]])
    points = points[points[:, dim].argsort()]
    mean, low, high = model._solved().interval(points, level, observation_noise)
    ax, line = _axes(ax), _array(points[:, dim])
    (drawn,) = ax.plot(line, _array(mean), label="prediction")
    ax.fill_between(
        line,
        _array(low[:, 0]),
        _array(high[:, 0]),
        color=drawn.get_color(),
        alpha=0.2,
        lw=0,
        label=f"{100 * level:g}% interval",
    )
    if truth is not None:
        ax.plot(line, _array(as_table(truth(points), "truth")), "k--", lw=1, label="truth")
    if on_line.any():
        ax.plot(_array(x[on_line]), _array(model.train_Y[on_line]), "ko", ms=4, label="runs")
    ax.set(xlabel=f"input {dim}", ylabel="output")
    ax.legend()
    return ax


def _map(
    model: SurrogateModel,
    dims: Sequence[int],
    points: Tensor,
    values: Tensor,
    label: str,
    ax: "Axes | None",
    **style: Any,
) -> "Axes":
    if len(dims) != 2:
        raise ValueError(f"dims must name two inputs, got {dims}.")
    ax = _axes(ax)
    x, y, z = (_array(t).reshape(_GRID_POINTS, -1) for t in (*points[:, list(dims)].T, values))
    ax.figure.colorbar(ax.contourf(x, y, z, levels=16, **style), ax=ax, label=label)
    sites = _array(model.train_X[:, list(dims)])
    ax.scatter(sites[:, 0], sites[:, 1], s=18, c="white", edgecolors="black", zorder=3)
    ax.set(xlabel=f"input {dims[0]}", ylabel=f"input {dims[1]}")
    return ax


@torch.no_grad()
def plot_surface(
    model: SurrogateModel,
    dims: Sequence[int] = (0, 1),
    *,
    std: bool = False,
    at: Table | None = None,
    bounds: Table | None = None,
    output: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The prediction, or with ``std`` its standard deviation, over two inputs, under the design.

    The other arguments are those of :func:`plot_slice`.
    """
    model = _one_output(model, output)
    points = _grid(model, dims, at, bounds, _GRID_POINTS)
    posterior = model.posterior(points)
    values = posterior.variance.sqrt() if std else posterior.mean
    return _map(model, dims, points, values, "standard deviation" if std else "prediction", ax)


@torch.no_grad()
def plot_rc_value(
    model: SurrogateModel,
    dims: Sequence[int] = (0, 1),
    *,
    perturbation: str | None = None,
    at: Table | None = None,
    bounds: Table | None = None,
    output: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rc-value over two inputs: where the model magnifies errors in its data.

    The other arguments are those of :func:`plot_slice`.
    """
    model = _one_output(model, output)
    points = _grid(model, dims, at, bounds, _GRID_POINTS)
    # Rounded, so that a plateau at the bound does not flicker across a contour.
    values = model.rc_value(points, perturbation).float()
    return _map(model, dims, points, values, "rc-value", ax, cmap="YlOrRd")


@torch.no_grad()
def plot_loo(
    model: SurrogateModel,
    *,
    standardized: bool = False,
    level: float = 0.95,
    output: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Leave-one-out predictions and their intervals against the observed outputs.

    With ``standardized``, the errors over their standard deviations against the predictions. Runs
    outside their interval are red.
    """
    model, z = _one_output(model, output), half_width(level)
    observed, mean, variance = (_array(t[:, 0]) for t in (model.train_Y, *model.loo()))
    ax, half = _axes(ax), z * np.sqrt(variance)
    inside = np.abs(observed - mean) <= half
    for rows, colour in ((inside, "C0"), (~inside, "C3")):
        if standardized:
            ax.plot(mean[rows], (z * (observed - mean) / half)[rows], "o", color=colour, ms=4)
        else:
            ax.errorbar(observed[rows], mean[rows], half[rows], fmt="o", color=colour, ms=4, lw=1)
    if standardized:
        ax.axhspan(-z, z, color="0.92", zorder=0)
        ax.set(xlabel="leave-one-out prediction", ylabel="standardised error")
    else:
        ax.axline((observed[0], observed[0]), slope=1, color="0.5", lw=1, zorder=0)
        ax.set(xlabel="observed", ylabel="leave-one-out prediction")
    ax.set_title(f"{inside.sum()} of {len(inside)} runs inside their {100 * level:g}% interval")
    return ax
