"""What a model remembers of its table's columns, by which it reads every later table."""

import itertools
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from ..common.inputs import Table, as_table, describe_row
from .cells import Cells, as_date, as_number, columns_of, misread_as

_RULES = {
    "number": "numbers. Correct the cell, or read the file with decimal=, thousands=, na_values= "
    "or skiprows=.",
    "boolean": "True or False.",
    "date": "dates. Write them as 2024-01-31, or convert the column, as with pandas.to_datetime.",
    "duration": "durations. Convert the column, as with pandas.to_timedelta.",
}


def _codes(levels: Sequence[str]) -> list[float]:
    """0, 1 and so on. A level that reads as a number is its own code, so that 1 never means "2"."""
    codes: dict[str, float] = {}
    for level in levels:
        number = as_number(level)
        if number is not None and math.isfinite(number) and number not in codes.values():
            codes[level] = number
    free = (float(k) for k in itertools.count() if k not in codes.values())
    return [codes[level] if level in codes else next(free) for level in levels]


def _time_unit(values: np.ndarray) -> tuple[np.ndarray, str]:
    unit = np.datetime_data(values.dtype)[0]
    unit = "D" if unit in ("Y", "M", "generic") else unit
    return values.astype(f"{values.dtype.kind}8[{unit}]"), unit


@dataclass(frozen=True)
class Column:
    """How the cells of one column become numbers.

    Attributes:
        unit: The tick in which dates since 1970, or durations, are counted.
        levels: The levels of a category that the runs have, and ``codes`` the number for each.
    """

    name: str | None = None
    kind: Literal["number", "boolean", "date", "duration", "category"] = "number"
    unit: str = ""
    levels: Sequence[Any] = ()
    codes: Sequence[float] = ()

    @classmethod
    def of(cls, cells: Cells, declared: bool, words: bool) -> "Column":
        """``declared`` makes it a category. With ``words``, so does text."""
        name, values, stated = cells
        if values.dtype.kind in "mM":
            if declared:
                raise ValueError(f"To make a category of the times {name!r}, convert them to text.")
            kind: Any = "date" if values.dtype.kind == "M" else "duration"
            return cls(name, kind, _time_unit(values)[1])
        declared = declared or (words and stated is not None)
        if values.dtype != object and not declared:
            return cls(name, "boolean" if values.dtype == bool else "number")
        present = [cell for cell in values.tolist() if cell is not None and cell == cell]
        if declared and not any(
            isinstance(cell, str) or as_number(cell) is None for cell in present
        ):
            levels = sorted(set(present))
            return cls(name, "category", levels=levels, codes=[float(level) for level in levels])
        if (
            words
            and not declared
            and 2 * sum(as_date(c) is not None for c in present) > len(present)
        ):
            return cls(name, "date", "us")
        text = any(isinstance(cell, str) and as_number(cell) is None for cell in present)
        if declared or (words and text and not misread_as(values)):
            levels = [str(level) for level in stated or sorted({str(cell) for cell in present})]
            return cls(name, "category", levels=levels, codes=_codes(levels))
        return cls(name, "boolean" if {type(cell) for cell in present} == {bool} else "number")

    def numbers(self, cells: Cells, refuse: Any) -> np.ndarray:
        """NaN where a cell is empty. ``refuse(row, cell, rule)`` raises.

        Only a column without a name may hold the model's own codes and ticks.
        """
        values, coded = cells.values, cells.name is None
        if values.dtype.kind in "mM":
            kind = "date" if values.dtype.kind == "M" else "duration"
            if len(values) and self.kind != kind and (self.name or self.kind != "number"):
                refuse(0, str(values[0]), self.rule())
            return self._ticks(values)
        worded = any(isinstance(level, str) for level in self.levels)
        if values.dtype != object and not worded and (coded or not self.unit):
            return values.astype(np.float64)
        codes = dict(zip(map(str, self.levels), self.codes, strict=True))

        def number(cell: Any) -> float | None:
            if worded and str(cell) in codes and cell is not None:
                return codes[str(cell)]
            if self.kind == "date" and (date := as_date(cell)) is not None:
                return self._ticks(np.array(date)).item()
            found = as_number(cell)
            if not (worded or self.unit) or found is None or math.isnan(found):
                return found
            own = found in self.codes and found in map(as_number, self.levels)
            return found if own or (coded and not isinstance(cell, str)) else None

        given = list(values) if values.dtype == object else values.tolist()
        if None in (found := [number(cell) for cell in given]):
            row, rule = found.index(None), self.rule()
            if self.kind == "number" and misread_as(values) == "dates":
                rule = _RULES[
                    "date" if not re.match(r"\d+(:| day)", str(given[row])) else "duration"
                ]
            refuse(row, given[row], rule)
        return np.array(found, dtype=np.float64)

    def _ticks(self, values: np.ndarray) -> np.ndarray:
        values, unit = _time_unit(values)
        ticks = np.timedelta64(1, unit) / np.timedelta64(1, self.unit or unit)  # type: ignore[call-overload]
        return np.where(np.isnat(values), np.nan, values.astype(np.int64) * ticks)

    def rule(self) -> str:
        """What the column must hold."""
        if self.kind != "category":
            return _RULES[self.kind]
        shown = ", ".join(map(repr, self.levels[:20])) + ", ..." * (len(self.levels) > 20)
        return f"one of the levels that the runs have: {shown}."

    def label(self, value: float) -> str:
        """A number of this column in the user's own terms."""
        if self.kind == "category" and value in self.codes:
            return str(self.levels[list(self.codes).index(value)])
        if self.unit:
            return str(self.times(np.array(value)).item()).removesuffix(" 00:00:00")
        return str(bool(value)) if self.kind == "boolean" and value in (0, 1) else f"{value:.4g}"

    def times(self, values: np.ndarray) -> np.ndarray:
        ticks = np.timedelta64(1, self.unit) / np.timedelta64(1, "us")  # type: ignore[call-overload]
        return (values * ticks).round().astype(np.int64).astype(f"{'mM'[self.kind == 'date']}8[us]")


@dataclass(frozen=True)
class Columns:
    """The inputs, or the outputs, of a model."""

    columns: Sequence[Column]

    @classmethod
    def plain(cls, count: int) -> "Columns":
        return cls([Column()] * count)

    @property
    def names(self) -> list[str] | None:
        names = [column.name for column in self.columns if column.name is not None]
        return names if len(set(names)) == len(self.columns) else None

    def labels(self, noun: str) -> list[str]:
        """The names, or else ``input 0`` and so on."""
        count = len(self.columns)
        return self.names or [
            noun if noun == "output" and count == 1 else f"{noun} {i}" for i in range(count)
        ]

    @property
    def categories(self) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.kind == "category"]

    def index(self, key: int | str, what: str = "input") -> int:
        """The position of a column that is given by name or by number."""
        count = len(self.columns)
        if isinstance(key, Integral) and -count <= int(key) < count:
            return int(key) % count
        if key in (self.names or ()):
            return (self.names or []).index(str(key))
        known = self.names or f"0 to {count - 1}"
        raise ValueError(f"There is no {what} {key!r}: the model has {what}s {known}.")

    def subset(self, indices: Sequence[int]) -> "Columns":
        return Columns([self.columns[i] for i in indices])

    def named(self, names: Sequence[str]) -> "Columns":
        return Columns([replace(c, name=str(n)) for c, n in zip(self.columns, names, strict=True)])

    def _matched(self, found: list[Cells], name: str) -> list[Cells]:
        names, given = self.names, [cells.name for cells in found]
        if names and all(given.count(wanted) == 1 for wanted in names):
            return [found[given.index(wanted)] for wanted in names]
        if names and any(given):
            moved = any(a != b and a in names for a, b in zip(given, names, strict=False))
            if moved or len(given) != len(names):
                lacking = [wanted for wanted in names if given.count(wanted) != 1]
                raise ValueError(
                    f"{name} must have each of the columns {lacking} once, got {given}."
                )
            warnings.warn(
                f"{name} has the columns {given}, which are read by position as {names}.",
                InputDataWarning,
                stacklevel=5,
            )
        return found

    def convert(self, found: list[Cells], name: str, hint: str = "") -> Tensor:
        """Columns that are in this order already, with NaN for the empty cells."""
        if len({len(cells.values) for cells in found} - {1}) > 1 or not found:
            raise ValueError(f"{name} must be a rectangular table, with a column or more.")
        parts = []
        for i, cells in enumerate(found):

            def refuse(row: int, cell: Any, rule: str, i: int = i) -> None:
                raise ValueError(
                    f"{name} has {cell!r} in row {row}, column {self.title(i)}, "
                    f"which must hold {rule}{hint}"
                )

            column = self.columns[i] if len(found) == len(self.columns) else Column()
            parts.append(column.numbers(cells, refuse))
        return torch.from_numpy(np.stack(np.broadcast_arrays(*parts), axis=-1))

    def title(self, i: int) -> str:
        name = self.columns[i].name if i < len(self.columns) else None
        return str(i) if name is None else repr(name)

    def require(self, good: Tensor, table: Tensor, name: str, hint: str = "") -> None:
        if not good.all():
            *row, i = index = (~good).nonzero()[0].tolist()
            raise ValueError(
                f"{name} must be finite (no NaN or inf), but has {table[tuple(index)].item():g} in "
                f"{describe_row(row)}, column {self.title(i)}.{hint}"
            )

    def numeric(self, table: Table, name: str) -> Table:
        """A table of numbers in the model's order, which is not checked yet."""
        found = columns_of(table, len(self.columns))
        return table if found is None else self.convert(self._matched(found, name), name)

    def read(self, table: Table, name: str, like: Tensor) -> Tensor:
        """A finite ``... x n x columns`` tensor, whose categories have known levels."""
        table = as_table(self.numeric(table, name), name, like, len(self.columns), finite=False)
        self.require(table.isfinite(), table, name)
        for i in self.categories:
            column = self.columns[i]
            known = torch.isclose(table[..., i, None], table.new_tensor(column.codes), 3e-7, 0.0)
            if not known.any(-1).all():
                row = (~known.any(-1)).nonzero()[0].tolist()
                raise ValueError(
                    f"{name} has {table[(*row, i)].item():g} in {describe_row(row)}, column "
                    f"{self.title(i)}, which must hold {column.rule()}"
                )
        return table

    def spread(self, unit: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Points of the unit cube, put into a box. Each level of a category gets an equal share."""
        points = low + (high - low) * unit
        for i, column in enumerate(self.columns):
            if column.kind == "category":
                codes = points.new_tensor(column.codes)
                points[..., i] = codes[(unit[..., i] * len(codes)).long().clamp(0, len(codes) - 1)]
            elif column.kind == "boolean":
                points[..., i] = points[..., i].clamp(0, 1).round()
        return points
