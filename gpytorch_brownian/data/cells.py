"""Take a table apart into columns of cells, and tell what they are, without importing pandas."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch

# Digits with any separators, signs or a unit; a spreadsheet's error; or a date or a time.
_NUMBER_LIKE = re.compile(
    r"\W{0,3}\d[\d\s.,'’_]*([eEdD][-+−]?\d+)?\W{0,3}"
    r"|[-+−]?\d+([.,]\d+\s*|\s+)[^\W\d]\S{0,7}"
    r"|#[A-Z/0]+[!?]?"
)
_DATE_LIKE = re.compile(
    r"\d{1,4}([-/.]\d{1,2}[-/.]|[- ][A-Za-z]{3,9}[- ])\d{1,4}([T ].*)?"
    r"|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}.*|\d{4}-\d\d|(\d+ days? )?\d+:\d\d(:[\d.]+)?"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:.*)?")
_WITH_UNIT = re.compile(r"[-+−]?\d+([^\W\d]\S{0,7})")


class Cells(NamedTuple):
    """One column: numbers, booleans, dates, durations or objects. Empty is NaN, NaT or ``None``."""

    name: str | None
    values: np.ndarray
    #: The levels in their stated order, if the column calls itself categorical.
    categories: list[Any] | None = None


def _cell(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        return unicodedata.normalize("NFC", str(value)).strip() or None
    if type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | datetime.timedelta):
        return (np.datetime64 if isinstance(value, datetime.date) else np.timedelta64)(value)
    if isinstance(value, np.number | np.bool_ | torch.Tensor) and not _is_time(value):
        value = value.item()
    return None if isinstance(value, float) and value != value else value


def _is_time(value: Any) -> bool:
    return isinstance(value, np.datetime64 | np.timedelta64)


def _cells(name: Any, column: Any) -> Cells:
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    if torch.is_tensor(column):
        column = column.detach().cpu()
    values: Any = np.atleast_1d(np.asarray(column, dtype=object if dtype is None else None))
    if values.ndim > 1:
        raise ValueError(f"The column {name!r} has {values.ndim} dimensions, not one.")
    hidden = np.ma.getmaskarray(column if np.ma.isMaskedArray(column) else values).ravel()
    if values.dtype.kind in "mM":
        values = np.where(hidden, np.array("NaT", values.dtype), values)
    elif values.dtype.kind not in "biuf" or hidden.any():
        found = [None if hide else _cell(cell) for cell, hide in zip(values, hidden, strict=True)]
        values = np.fromiter(found, dtype=object, count=len(found))
        kinds = {type(cell) for cell in found if cell is not None}
        if kinds in ({np.datetime64}, {np.timedelta64}):
            values = np.array([[*kinds][0]("NaT") if cell is None else cell for cell in found])
    categories = getattr(dtype, "categories", None)
    levels = None if categories is None else [_cell(level) for level in categories]
    return Cells(None if name is None else str(name), values, levels)


def columns_of(table: Any, width: int = 0) -> list[Cells] | None:
    """The columns, or ``None`` for a plain array of numbers.

    A vector is one column, or else one row if it has ``width`` cells.
    """
    if torch.is_tensor(table) or hasattr(table, "toarray"):
        return None
    if hasattr(table, "columns"):
        names = list(table.columns)
        parts = table.items() if hasattr(table, "items") else ((n, table[n]) for n in names)
        unnamed = names == list(range(len(names)))
        return [_cells(None if unnamed else name, column) for name, column in parts]
    if isinstance(table, Mapping):
        return [_cells(name, column) for name, column in table.items()]
    if hasattr(table, "iloc"):  # A series.
        if width > 1 and all(isinstance(label, str) for label in table.index):
            return columns_of(dict(table.items()))
        if not 1 < width == len(table):
            return [_cells(table.name if isinstance(table.name, str) else None, table)]
    if getattr(getattr(table, "dtype", None), "names", None):
        return [_cells(name, table[name]) for name in table.dtype.names]
    if isinstance(table, list | tuple) and table and torch.is_tensor(table[0]):
        return None
    if isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        names = list(dict.fromkeys(name for row in table for name in row))
        return [_cells(name, [row.get(name) for row in table]) for name in names]
    try:
        array = np.asanyarray(table)
    except ValueError:
        return None
    if array.dtype.kind in "iufc" or array.ndim > 2:
        return None
    array = np.array(table, dtype=object) if isinstance(table, list | tuple) else array
    if array.ndim < 2:
        array = array.reshape((1, -1) if array.size == width else (-1, 1))
    return [_cells(None, column) for column in array.T]


def as_number(cell: Any) -> float | None:
    """NaN for an empty cell, and ``None`` for one that is no number."""
    try:
        return float("nan" if cell is None else cell)
    except (TypeError, ValueError):
        return None


def as_date(cell: Any) -> np.datetime64 | None:
    """NaT for an empty cell, and ``None`` for one that is no date. Text must be ISO 8601."""
    if cell is None or isinstance(cell, np.datetime64):
        return np.datetime64("NaT", "us") if cell is None else cell
    if isinstance(cell, str) and _ISO_DATE.fullmatch(cell):
        with suppress(ValueError):
            return _cell(datetime.datetime.fromisoformat(cell))
    return None


def misread_as(values: np.ndarray) -> str | None:
    """Whether text is really ``"numbers"`` or ``"dates"``, as at least half of it seems."""
    cells = [str(cell) for cell in values if cell is not None]
    distinct = set(cells)
    for kind, pattern in (("dates", _DATE_LIKE), ("numbers", _NUMBER_LIKE)):
        alike = {cell for cell in distinct if pattern.fullmatch(cell)}
        if alike and (
            2 * len(alike) >= len(distinct) or 2 * sum(c in alike for c in cells) >= len(cells)
        ):
            return kind
    # "12mm" looks like the grade "304L", until many values share its ending.
    units = Counter(found[1] for cell in distinct if (found := _WITH_UNIT.fullmatch(cell)))
    return "numbers" if max(units.values(), default=0) >= max(5, len(distinct) / 2) else None
