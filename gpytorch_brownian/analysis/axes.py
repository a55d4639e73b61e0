"""Matplotlib's axes, labelled in the user's own terms."""

from typing import Any

import numpy as np
from torch import Tensor

from ..data.columns import Columns
from .region import Region, choices, stated

_DURATIONS = {"D": "days", "h": "hours", "m": "minutes", "s": "seconds"}


def axes_or_new(ax: Any, **layout: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained", **layout)[1]


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def along(ax: Any, axis: str, region: Region, dim: int, values: Tensor) -> np.ndarray:
    """Label an axis for an input, and return its values as that axis shows them."""
    column, numbers = region.inputs.columns[dim], array(values)
    ticks, name = getattr(ax, f"{axis}axis"), region.inputs.labels("input")[dim]
    ticks.set_label_text(name)
    if codes := choices(column):
        labels = [column.label(code) for code in codes]
        crowded = axis == "x" and len(labels) * max(map(len, labels)) > _characters(ax)
        style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        ticks.set_ticks(range(len(codes)), labels, **style)
        ax.set(**{f"{axis}lim": (-0.5, len(codes) - 0.5)})
        return np.abs(numbers[..., None] - np.array(codes)).argmin(-1)
    if column.kind == "duration":
        longest = np.abs(column.times(array(region.box[:, dim]))).max()
        unit: Any = next((u for u in _DURATIONS if longest >= np.timedelta64(3, u)), "s")  # type: ignore[call-overload]
        ticks.set_label_text(f"{name}, in {_DURATIONS[unit]}")
        return column.times(numbers) / np.timedelta64(1, unit)
    if column.kind == "date":
        from matplotlib import dates

        # The concise form puts the year at the axis's end, where a y axis has the title.
        formatter = dates.ConciseDateFormatter if axis == "x" else dates.AutoDateFormatter
        ticks.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ticks.set_major_formatter(formatter(locator))
        return dates.date2num(column.times(numbers))
    return numbers


def _characters(ax: Any) -> int:
    """Roughly how many fit across the axes."""
    return max(24, int(12 * ax.bbox.width / ax.figure.dpi))


def say_held(ax: Any, inputs: Columns, point: Tensor, varied: list[int]) -> None:
    ax.set_title(stated(inputs, point, varied, _characters(ax)), fontsize="medium")


def legend_below(ax: Any, **options: Any) -> None:
    """Under the axis's label, whatever the size of the axes."""
    from matplotlib.transforms import ScaledTranslation

    slanted = any(label.get_rotation() for label in ax.get_xticklabels())
    shift = ScaledTranslation(0, -1.1 if slanted else -0.45, ax.figure.dpi_scale_trans)
    place = {"bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + shift}
    ax.legend(loc="upper center", frameon=False, **place, **options)


def name_points(ax: Any, x: float, y: np.ndarray, names: list[str], colour: Any) -> None:
    """Names to the right of a column of points, moved apart where they would overlap."""
    low, high = ax.get_ylim()
    gap, order = min(0.06, 1 / len(y)) * (high - low), np.argsort(y)
    steps = gap * np.arange(len(y))
    heights = np.maximum.accumulate(y[order] - steps) + steps
    heights = np.minimum(heights, high - gap / 2 - steps[::-1])
    for name, height in zip(names, heights[np.argsort(order)], strict=True):
        style = {"textcoords": "offset points", "va": "center", "fontsize": "small"}
        ax.annotate(name, (x, height), (7, 0), color=colour, **style)
