"""The one reader of the runs that a model is built on."""

import warnings
from collections.abc import Sequence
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
CatDims = Sequence[int | str] | None


class Training(NamedTuple):
    """Checked runs, the noise that is left to learn, and what the columns were."""

    runs: Runs
    likelihood: Likelihood | None
    inputs: Columns
    outputs: Columns


def _learn(table: Table, name: str, cat_dims: CatDims, words: bool) -> tuple[Table, Columns | None]:
    found = columns_of(table)
    if found is None and not len(() if cat_dims is None else cat_dims):
        return table, None
    cells = found
    if cells is None:
        table = as_table(table, name, finite=False)
        cells = [Cells(None, c) for c in table.detach().cpu().flatten(0, -2).numpy().T]
    header = Columns([Column(column.name) for column in cells])
    declared = [header.index(key) for key in (() if cat_dims is None else cat_dims)]
    header = Columns([Column.of(column, i in declared, words) for i, column in enumerate(cells)])
    return table if found is None else header.convert(cells, name), header


def read_variances(Yvar: Table | None, name: str, outputs: Columns) -> Table | None:
    """Variances need not have the outputs' names, but follow them if they do."""
    if Yvar is None or (found := columns_of(Yvar)) is None:
        return Yvar
    if sorted(str(cells.name) for cells in found) == sorted(outputs.names or ()):
        found.sort(key=lambda cells: outputs.index(str(cells.name)))
    table = Columns([Column(cells.name) for cells in found]).convert(found, name)
    return table if hasattr(Yvar, "columns") or np.ndim(Yvar) > 1 else table.squeeze()


def _without_empty_rows(runs: Runs) -> Runs:
    empty = torch.cat([t.isnan() for t in runs if t is not None], dim=-1).any(-1)
    empty = empty.reshape(-1, empty.shape[-1]).any(0)
    if empty.all():
        raise ValueError("Every row has an empty cell, so there is no data.")
    if empty.any():
        rows = empty.nonzero()[:, 0].tolist()
        warnings.warn(
            f"Left out {len(rows)} of {len(empty)} runs, which have an empty cell: "
            f"row{'s' * (len(rows) > 1)} {str(rows[:10])[1:-1]}{', ...' * (len(rows) > 10)}.",
            InputDataWarning,
            stacklevel=4,
        )
    return runs.map(lambda tensor: tensor[..., ~empty, :])


def _seen(column: Column, values: Tensor) -> Column:
    """Without the levels that no run has."""
    if column.kind != "category":
        return column
    kept = torch.isin(values.new_tensor(column.codes), values).nonzero()[:, 0].tolist()
    if len(kept) == values.numel() > 8:
        warnings.warn(
            f"The category {column.name or ''!r} has another level in every row, so it can predict "
            "nothing. If it only labels the runs, leave it out.",
            InputDataWarning,
            stacklevel=4,
        )
    levels, codes = [column.levels[k] for k in kept], [column.codes[k] for k in kept]
    return replace(column, levels=levels, codes=codes)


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
    (X, inputs), (Y, outputs) = (
        _learn(X, names[0], cat_dims, True),
        _learn(Y, names[1], None, False),
    )
    runs = as_runs(
        X, Y, read_variances(Yvar, names[2], outputs or Columns([])), names, finite=False
    )
    inputs, outputs = (
        inputs or Columns.plain(runs.X.shape[-1]),
        outputs or Columns.plain(runs.Y.shape[-1]),
    )
    if len(outputs.columns) != runs.Y.shape[-1]:  # A batch of vectors.
        outputs = Columns.plain(runs.Y.shape[-1])
    hint = " To leave out the rows that have an empty cell, pass missing='drop'."
    for header, table, name in zip((inputs, outputs, outputs), runs, names, strict=True):
        if table is not None:
            header.require(~table.isinf(), table, name)
            header.require(~table.isnan() | (missing == "drop"), table, name, hint=hint)
    likelihood, runs = separate_known_noise(likelihood, runs)
    runs = _without_empty_rows(runs) if missing == "drop" else runs
    inputs = Columns([_seen(column, runs.X[..., i]) for i, column in enumerate(inputs.columns)])
    return Training(runs._replace(X=snap(runs.X)), likelihood, inputs, outputs)
