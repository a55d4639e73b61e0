"""Plots of a fitted model. Each draws on the axes given, or on new ones, and returns them."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..common.inputs import Table, as_table
from ..data.columns import Column
from ..models.base import SurrogateModel
from ..models.posterior import half_width
from .sensitivity import box_of, main_effect, sensitivity
from .subject import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_POINTS = 400
_GRID_POINTS = 80

#: A column's position or name.
Key = int | str


def _axes(ax: Any, **layout: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained", **layout)[1]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _one_output(subject: Any, output: Key) -> tuple[Any, str]:
    model = model_of(subject, "A plot", single=True)
    model._warn_unless_fitted(stacklevel=5)
    index = model._outputs.index(output, "output")
    return model.subset_output([index]), model._outputs.labels("output")[index]


def _discrete(column: Column) -> Sequence[float]:
    return (0.0, 1.0) if column.kind == "boolean" else column.codes


def _steps(column: Column, ends: Tensor, size: int) -> Tensor:
    if _discrete(column):
        return ends.new_tensor(_discrete(column))
    return torch.lerp(
        ends[0], ends[1], torch.linspace(0, 1, size, dtype=ends.dtype, device=ends.device)
    )


def _along(ax: "Axes", axis: str, model: SurrogateModel, dim: int, values: Tensor) -> np.ndarray:
    """Label an axis for an input, and return its values as that axis shows them."""
    column, numbers = model._inputs.columns[dim], _array(values)
    ax.set(**{f"{axis}label": model._inputs.labels("input")[dim]})
    if codes := _discrete(column):
        getattr(ax, f"set_{axis}ticks")(range(len(codes)), [column.label(code) for code in codes])
        return np.abs(numbers[..., None] - np.array(codes)).argmin(-1)
    if column.kind == "duration":
        ax.set(**{f"{axis}label": f"{model._inputs.labels('input')[dim]}, s"})
        return column.times(numbers) / np.timedelta64(1, "s")
    if column.kind == "date":
        from matplotlib import dates

        ticks = getattr(ax, f"{axis}axis")
        ticks.set_major_locator(locator := dates.AutoDateLocator())
        ticks.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(column.times(numbers))
    return numbers


def _held(model: SurrogateModel, at: Any, box: Tensor) -> Tensor:
    """The centre of the box, with each category's commonest level; or what ``at`` says instead."""
    inputs, point = model._inputs, box.mean(0, keepdim=True)
    for i, column in enumerate(inputs.columns):
        if _discrete(column):
            point[0, i] = model.train_X[:, i].mode().values
    if not isinstance(at, Mapping):
        return point if at is None else inputs.read(at, "at", box)
    for key, value in at.items():
        i = inputs.index(key)
        point[0, i] = inputs.subset([i]).read([value], "at", box).squeeze()
    return point


def _stated(model: SurrogateModel, point: Tensor, varied: list[int]) -> str:
    """Where the inputs are held, apart from those that vary."""
    inputs = model._inputs
    held = [
        f"{name}\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{inputs.columns[i].label(point[i].item())}"
        for i, name in enumerate(inputs.labels("input"))
        if i not in varied
    ]
    held = held if len(held) <= 12 else [*held[:11], f"and {len(held) - 11} more"]
    return textwrap.fill("held at " + ", ".join(held), 70) if held else ""


def _grid(
    model: SurrogateModel, dims: Sequence[Key], at: Any, bounds: Table | None, size: int
) -> tuple[list[int], Tensor, str]:
    """The inputs' positions, a grid that varies in them, and where it holds the others."""
    inputs, box = model._inputs, box_of(model, bounds)
    found = [inputs.index(dim) for dim in dims]
    if len(set(found)) < len(found):
        raise ValueError(f"Inputs {tuple(dims)} must be distinct.")
    point = _held(model, at, box)[0]
    axes = torch.meshgrid(
        *(_steps(inputs.columns[i], box[:, i], size) for i in found), indexing="xy"
    )
    points = point.repeat(*axes[0].shape, 1)
    points[..., found] = torch.stack(axes, dim=-1)
    return found, points, _stated(model, point, found)


@torch.no_grad()
def plot_slice(
    model: Any,
    dim: Key = 0,
    *,
    at: Table | None = None,
    bounds: Table | None = None,
    level: float = 0.95,
    observation_noise: bool = False,
    truth: Callable[[Tensor], Any] | None = None,
    output: Key = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The prediction and its interval along one input, with the runs that lie on that line.

    Args:
        model: A fitted model or ``KrigingRegressor``.
        dim: The input that varies, by position or name.
        at: A point, or a mapping from some inputs to values, that fixes the other inputs. By
            default they are at the centre of the bounds, and a category at its commonest level.
        bounds: ``2 x d``, or a mapping from names to ``(low, high)``; by default the data's range.
        level: The interval's probability.
        observation_noise: Whether the interval is for a new run.
        truth: A function to draw for comparison.
        output: Which output to show, by position or name.
        ax: Where to draw.
    """
    model, label = _one_output(model, output)
    (i,), points, held = _grid(model, [dim], at, bounds, _LINE_POINTS)
    X, others = model.train_X, [k for k in range(points.shape[-1]) if k != i]
    on_line = torch.isclose(X[:, others], points[0, others], 1e-9, 0.0).all(-1)
    on_line &= (X[:, i] >= points[:, i].min()) & (X[:, i] <= points[:, i].max())
    discrete = bool(_discrete(model._inputs.columns[i]))
    if not discrete:  # The sites join the line, so that the interval is seen to close on them.
        points = torch.cat([points, X[on_line]])
        points = points[points[:, i].argsort()]
    found = model._solved().predict(points, level, observation_noise)
    mean, _, low, high = (_array(part[:, 0]) for part in found)
    ax, band = _axes(ax), f"{100 * level:g}% interval"
    line = _along(ax, "x", model, i, points[:, i])
    (drawn,) = ax.plot(line, mean, "D" if discrete else "-", label="prediction")
    if discrete:
        ax.vlines(line, low, high, color=drawn.get_color(), alpha=0.3, lw=8, label=band)
    else:
        ax.fill_between(line, low, high, color=drawn.get_color(), alpha=0.2, lw=0, label=band)
    if truth is not None:
        values = _array(as_table(truth(points), "truth"))
        ax.plot(line, values, "kx" if discrete else "k--", lw=1, label="truth")
    if on_line.any():
        runs = _along(ax, "x", model, i, X[on_line, i]), _array(model.train_Y[on_line])
        ax.plot(*runs, "ko", ms=4, label="runs")
    ax.set_ylabel(label)
    ax.set_title(held, fontsize="medium")
    ax.legend()
    return ax


@torch.no_grad()
def plot_curve(
    model: Any,
    at: Table | None = None,
    *,
    x: Table | None = None,
    level: float = 0.95,
    observation_noise: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """All the outputs at one input, as a curve with its band, over the runs' own curves.

    Args:
        model: A fitted model or ``KrigingRegressor`` whose outputs are the points of a curve.
        at: The input, as for :func:`plot_slice`.
        x: Where each output lies along the curve. By default they are evenly spaced, by name.

    The other arguments are those of :func:`plot_slice`.
    """
    model = model_of(model, "A plot", single=True)
    model._warn_unless_fitted(stacklevel=4)
    point, count = _held(model, at, box_of(model, None)), model.num_outputs
    found = model._solved().predict(point, level, observation_noise)
    mean, _, low, high = (_array(part[0]) for part in found)
    ax, line = _axes(ax), np.arange(count) if x is None else np.asarray(x)
    if line.shape != (count,):
        raise ValueError(
            f"x must have one entry for each of the {count} outputs, got {line.shape}."
        )
    runs = ax.plot(line, _array(model.train_Y[:100].T), color="0.85", lw=0.5, zorder=0)
    runs[0].set_label("runs, at their own inputs")
    (drawn,) = ax.plot(line, mean, label="prediction")
    band = {
        "color": drawn.get_color(),
        "alpha": 0.3,
        "lw": 0,
        "label": f"{100 * level:g}% interval",
    }
    ax.fill_between(line, low, high, **band)
    if x is None and (names := model._outputs.names):
        ticks = range(0, count, -(-count // 8))
        ax.set_xticks(ticks, [names[k] for k in ticks])
    ax.set(xlabel="output" if x is None else getattr(x, "name", None) or "position", ylabel="value")
    ax.set_title(_stated(model, point[0], []), fontsize="medium")
    ax.legend()
    return ax


def _map(
    model: SurrogateModel,
    dims: Sequence[Key],
    at: Any,
    bounds: Table | None,
    value: Callable[[Tensor], Tensor],
    label: str,
    ax: "Axes | None",
    **style: Any,
) -> "Axes":
    if isinstance(dims, str) or len(dims) != 2:
        raise ValueError(f"dims must name two inputs, got {dims}.")
    found, points, held = _grid(model, dims, at, bounds, _GRID_POINTS)
    ax, z = _axes(ax), _array(value(points.flatten(0, 1)).view(points.shape[:2]))
    x, y = (_along(ax, axis, model, i, points[..., i]) for axis, i in zip("xy", found, strict=True))
    if any(_discrete(model._inputs.columns[i]) for i in found):
        drawn: Any = ax.pcolormesh(x, y, z, shading="nearest", **style)
    else:
        drawn = ax.contourf(x, y, z, levels=16, **style)
    ax.figure.colorbar(drawn, ax=ax, label=label)
    x, y = (_along(ax, a, model, i, model.train_X[:, i]) for a, i in zip("xy", found, strict=True))
    runs = "runs, wherever their other inputs are" if held else "runs"
    ax.scatter(x, y, s=18, c="white", edgecolors="black", zorder=3, label=runs)
    ax.set_title(held, fontsize="medium")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), frameon=False)
    return ax


@torch.no_grad()
def plot_surface(
    model: Any,
    dims: Sequence[Key] = (0, 1),
    *,
    std: bool = False,
    at: Table | None = None,
    bounds: Table | None = None,
    output: Key = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The prediction, or with ``std`` its standard deviation, over two inputs, under the design.

    The other arguments are those of :func:`plot_slice`.
    """
    model, name = _one_output(model, output)
    label = f"standard deviation of {name}" if std else f"predicted {name}"
    return _map(model, dims, at, bounds, lambda X: model._solved().predict(X)[int(std)], label, ax)


@torch.no_grad()
def plot_rc_value(
    model: Any,
    dims: Sequence[Key] = (0, 1),
    *,
    perturbation: str | None = None,
    at: Table | None = None,
    bounds: Table | None = None,
    output: Key = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rc-value over two inputs: where the model magnifies errors in its data.

    The other arguments are those of :func:`plot_slice`.
    """
    model, name = _one_output(model, output)

    def value(X: Tensor) -> Tensor:
        """Rounded, so that a plateau at the bound does not flicker across a contour."""
        return model.rc_value(X, perturbation).float()

    return _map(model, dims, at, bounds, value, f"rc-value of {name}", ax, cmap="YlOrRd")


@torch.no_grad()
def plot_loo(
    model: Any,
    *,
    standardized: bool = False,
    level: float = 0.95,
    output: Key = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Leave-one-out predictions and their intervals against the observed outputs.

    With ``standardized``, the errors over their standard deviations against the predictions. Runs
    outside their interval are red.
    """
    (model, name), z = _one_output(model, output), half_width(level)
    observed, mean, variance = (_array(t[:, 0]) for t in (model.train_Y, *model.loo()))
    ax, half, band = _axes(ax), z * np.sqrt(variance), f"{100 * level:g}% interval"
    inside = np.abs(observed - mean) <= half
    for rows, colour, where in ((inside, "C0", "inside"), (~inside, "C3", "outside")):
        style = {"color": colour, "ms": 4, "label": f"run {where} its {band}" * bool(rows.any())}
        if standardized:
            ax.plot(mean[rows], (z * (observed - mean) / half)[rows], "o", **style)
        else:
            ax.errorbar(observed[rows], mean[rows], half[rows], fmt="o", lw=1, **style)
    if standardized:
        ax.axhspan(-z, z, color="0.92", zorder=0, label=band)
        ax.set(xlabel=f"leave-one-out prediction of {name}", ylabel="error over its sd")
    else:
        ax.axline((observed[0],) * 2, slope=1, color="0.5", lw=1, zorder=0, label="no error")
        ax.set(xlabel=f"observed {name}", ylabel=f"leave-one-out prediction of {name}")
    ax.set_title(f"{inside.sum()} of {len(inside)} runs inside their {band}", fontsize="medium")
    ax.legend()
    return ax


@torch.no_grad()
def plot_sensitivity(
    model: Any,
    bounds: Table | None = None,
    *,
    output: Key = 0,
    top: int = 8,
    ax: "Sequence[Axes] | Axes | None" = None,
) -> Any:
    """Sobol indices, and beside them each input's main effect: see :func:`sensitivity`.

    Args:
        model: A fitted model or ``KrigingRegressor``.
        bounds: As for :func:`sensitivity`.
        output: Which output to show, by position or name.
        top: How many of the most important inputs to show.
        ax: Two axes; or one, for the indices alone.
    """
    model, name = _one_output(model, output)
    model._fitted = True  # It is a copy, and has said so if it is not.
    found, box = sensitivity(model, bounds), box_of(model, bounds)
    order = found.total[0].argsort(descending=True, stable=True)[:top].tolist()
    ax = _axes(ax, ncols=2, figsize=(10, 4))
    left, *right = np.ravel(ax)  # type: ignore[arg-type]
    rows = np.arange(len(order))
    left.barh(rows - 0.2, _array(found.first_order[0, order]), 0.4, color="0.25", label="alone")
    left.barh(
        rows + 0.2, _array(found.total[0, order]), 0.4, color="0.7", label="with interactions"
    )
    left.set_yticks(rows, [found.inputs[i] for i in order])
    left.set(xlabel=f"share of the variance of {name}", ylim=(len(order) - 0.5, -0.5))
    left.set_title("Sobol indices: first order and total", fontsize="medium")
    left.legend()
    for effects in right[:1]:
        for i in order:
            column = model._inputs.columns[i]
            values = _steps(column, box[:, i], 25)
            x, y = np.linspace(0, 1, len(values)), _array(main_effect(model, box, i, values))[:, 0]
            ends = " to ".join(column.label(end) for end in box[:, i].tolist())
            label = found.inputs[i] + f": {ends}" * (not _discrete(column))
            (drawn,) = effects.plot(x, y, "D" if _discrete(column) else "-", label=label)
            for code, *place in zip(_discrete(column), x, y, strict=False):
                style = {"textcoords": "offset points", "ha": "center", "color": drawn.get_color()}
                effects.annotate(column.label(code), place, (0, 6), fontsize="small", **style)
        effects.set_xticks([0, 1], ["low", "high"])
        effects.set(xlabel="each input, over its range", ylabel=name)
        effects.margins(0.08)
        effects.set_title("Main effects: averaged over the other inputs", fontsize="medium")
        effects.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    return ax
