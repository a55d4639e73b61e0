"""The one reader of the runs that a model is built on."""

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..common.inputs import Runs, Table, as_runs, as_table
from ..numerics.rounding import snap
from .cells import Cells, columns_of
from .columns import Column, Columns
from .noise import separate_known_noise

Missing = Literal["raise", "drop"]
CatDims = Sequence[int | str] | str | None


class Training(NamedTuple):
    """Checked runs, the noise that is left to learn, and what the columns were."""

    runs: Runs
    likelihood: Likelihood | None
    inputs: Columns
    outputs: Columns
    rows: list[int] | None  #: Each run's row in the user's table, if some were left out.


def _learn(table: Table, name: str, cat_dims: CatDims, words: bool) -> tuple[Table, Columns | None]:
    found = columns_of(table)
    keys = [cat_dims] if isinstance(cat_dims, str) else [] if cat_dims is None else list(cat_dims)
    if found is None and not keys:
        return table, None
    cells = found
    if cells is None:
        table = as_table(table, name, finite=False)
        cells = [Cells(None, c) for c in table.detach().cpu().flatten(0, -2).numpy().T]
    header = Columns([Column(column.name) for column in cells])
    declared = [header.index(key) for key in keys]
    header = Columns([Column.of(column, i in declared, words) for i, column in enumerate(cells)])
    hint = " If its cells are the levels of a category, list the column in cat_dims." * words
    return table if found is None else header.convert(cells, name, hint), header


def read_variances(Yvar: Table | None, name: str, outputs: Columns) -> Table | None:
    """Variances need not have the outputs' names, but follow them if they do."""
    if Yvar is None or (found := columns_of(Yvar)) is None:
        return Yvar
    if sorted(str(cells.name) for cells in found) == sorted(outputs.names or ()):
        found.sort(key=lambda cells: outputs.index(str(cells.name)))
    table = Columns([Column(cells.name) for cells in found]).convert(found, name)
    return table if hasattr(Yvar, "columns") or np.ndim(Yvar) > 1 else table.squeeze()


def _without_empty_rows(runs: Runs, titles: list[str]) -> tuple[Runs, list[int] | None]:
    cells = torch.cat([t.isnan() for t in runs if t is not None], dim=-1)
    cells = cells.reshape(-1, *cells.shape[-2:]).any(0)
    empty = cells.any(-1)
    if not empty.any():
        return runs, None
    worst = cells.sum(0).argsort(descending=True, stable=True)[: int(cells.any(0).sum())]
    where = _listed(list(dict.fromkeys(titles[i] for i in worst)), 3)
    if empty.all():
        raise ValueError(f"Every row has an empty cell, so there is no data. See {where}.")
    rows = empty.nonzero()[:, 0].tolist()
    warnings.warn(
        f"Left out {len(rows)} of {len(empty)} runs, for an empty cell in {where}: "
        f"row{'s' * (len(rows) > 1)} {_listed(rows, 10)}.",
        InputDataWarning,
        stacklevel=4,
    )
    return runs.map(lambda tensor: tensor[..., ~empty, :]), (~empty).nonzero()[:, 0].tolist()


def _listed(items: list, most: int) -> str:
    return ", ".join(map(str, items[:most])) + f" and {len(items) - most} more" * (
        len(items) > most
    )


def _seen(column: Column, values: Tensor) -> Column:
    """Without the levels that no run has."""
    if column.kind != "category":
        return column
    kept = torch.isin(values.new_tensor(column.codes), values).nonzero()[:, 0].tolist()
    levels, codes = [column.levels[k] for k in kept], [column.codes[k] for k in kept]
    return replace(column, levels=levels, codes=codes)


def _doubts(X: Table, Y: Table, table: Training) -> Iterator[str]:
    """What can be fitted, but is likely a slip."""
    first, second = (list(t.index) if hasattr(t, "iloc") else [] for t in (X, Y))
    if first != second and set(first) == set(second):
        yield (
            "The inputs and the outputs have the same index in another order, but rows are paired "
            "by position. To pair them by index, use Y.loc[X.index]."
        )
    for i, column in enumerate(table.inputs.columns):
        title, values = table.inputs.title(i), table.runs.X[..., i]
        if column.name in (names := table.outputs.names or []) and torch.equal(
            values, table.runs.Y[..., names.index(column.name)]
        ):
            yield f"The output {title} is among the inputs too. Leave it out of them."
        if re.fullmatch(r"Unnamed: \d+", column.name or ""):
            yield f"The input {title} had no header. If it numbers the rows, use index_col=0."
        if len(column.levels) == values.numel() > 8:
            yield (
                f"The category {title} has another level in every row, so it can predict nothing. "
                "If it only labels the runs, leave it out."
            )
        spellings: dict[str, str] = {}
        for level in (level for level in column.levels if isinstance(level, str)):
            key = re.sub(r"[\s_]|\.$", "", unicodedata.normalize("NFKC", level).casefold())
            if (other := spellings.setdefault(key, level)) != level:
                yield f"The category {title} has both {other!r} and {level!r}, as two levels."


def read_runs(
    X: Table,
    Y: Table,
    Yvar: Table | None = None,
    likelihood: Likelihood | None = None,
    missing: Missing = "raise",
    cat_dims: CatDims = None,
    names: tuple[str, str, str] = ("train_X", "train_Y", "train_Yvar"),
) -> Training:
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', got {missing!r}.")
    x, inputs = _learn(X, names[0], cat_dims, True)
    y, outputs = _learn(Y, names[1], None, False)
    Yvar = read_variances(Yvar, names[2], outputs or Columns([]))
    runs = as_runs(x, y, Yvar, names, finite=False)
    inputs, outputs = (
        inputs or Columns.plain(runs.X.shape[-1]),
        outputs or Columns.plain(runs.Y.shape[-1]),
    )
    if len(outputs.columns) != runs.Y.shape[-1]:  # A batch of vectors.
        outputs = Columns.plain(runs.Y.shape[-1])
    hint = " To leave out the rows that have an empty cell, pass missing='drop'."
    titles = []
    for header, part, name in zip((inputs, outputs, outputs), runs, names, strict=True):
        titles += [
            f"{name}[{header.title(i)}]" if header.names else name
            for i in range(len(header.columns))
        ]
        if part is not None:
            header.require(~part.isinf(), part, name)
            header.require(~part.isnan() | (missing == "drop"), part, name, hint=hint)
    likelihood, runs = separate_known_noise(likelihood, runs)
    runs, rows = _without_empty_rows(runs, titles) if missing == "drop" else (runs, None)
    inputs = Columns([_seen(column, runs.X[..., i]) for i, column in enumerate(inputs.columns)])
    table = Training(runs._replace(X=snap(runs.X)), likelihood, inputs, outputs, rows)
    for doubt in _doubts(X, Y, table):
        warnings.warn(doubt, InputDataWarning, stacklevel=3)
    return table
