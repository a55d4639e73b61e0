"""Public simulator runs. Their licences vary, so they are read from the folder given by --data."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

#: Folder: number of inputs, who made the data, and where a copy is published.
SOURCES = {
    "heat_exchanger": (
        4,
        "Qian, Seepersad, Joseph, Allen and Wu (2006)",
        "cbdAmgen/bcgp and heojunoh/Multi-fidelity on GitHub",
    ),
    "nilson_kuusk": (5, "Bastos and O'Hagan (2009)", "agarbuno/paims_codes on GitHub"),
    "piston_slap": (
        6,
        "Hoffman, Sudjianto, Du and Stout (2003)",
        "Table 4 of arXiv:2511.18111 and INFORMSJoC/2023.0257 on GitHub",
    ),
    "humanity": (13, "Overstall and Woods (2016)", "the R package RobustGaSP"),
    "ato": (8, "Binois, Gramacy, Ludkovski and others (2018)", "the R package hetGP"),
    "mcycle": (1, "Silverman (1985)", "the R package MASS"),
}


def credit(name: str) -> str:
    _, makers, copy = SOURCES[name]
    return f"{name}: data by {makers}, from {copy}."


def read(folder: Path | None, name: str, part: str, output: str) -> tuple[Tensor, Tensor]:
    """The inputs and one output of ``folder/name/part.csv``, without the rows that lack it."""
    path = Path(folder or "DIR") / name / f"{part}.csv"
    if folder is None or not path.is_file():
        raise SystemExit(
            f"Expected {path}: a CSV file with a header, inputs first. Pass --data DIR.\n"
            f"{credit(name)}"
        )
    rows = np.genfromtxt(path, delimiter=",", names=True, encoding="utf-8-sig")
    rows = rows[np.isfinite(rows[output])]
    inputs = np.column_stack([rows[column] for column in rows.dtype.names[: SOURCES[name][0]]])
    return torch.tensor(inputs), torch.tensor(np.array(rows[output]))
