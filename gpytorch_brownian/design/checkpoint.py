"""Keep a design in a file while it runs, and go on from that file."""

import os
from copy import copy
from typing import TYPE_CHECKING

import torch

from ..saving import load, save
from .running import PATIENCE

if TYPE_CHECKING:
    from .sequential import SequentialDesign

Path = str | os.PathLike[str]


def write(design: "SequentialDesign", path: Path) -> None:
    """Of the model, only its parameters are kept: that is quick, and needs no code to read."""
    light = copy(design)
    light._model, light._warm = None, design._last_parameters()
    save(light, path)


def resume(design: "SequentialDesign", path: Path) -> None:
    """Bring the design up to the file, if that is further on. Another design's file is refused."""
    if not os.path.exists(path):
        return
    try:
        saved = load(path, model=design._factory)
    except TypeError as error:
        raise ValueError(f"The checkpoint {path} does not hold a sequential design.") from error
    if not len(saved.X) and len(saved.failed) >= PATIENCE and saved.stop_reason == "error":
        return  # The simulator never worked, which says nothing about those points.
    saved._to(design.bounds.device)
    further = _progress(saved) > _progress(design)
    difference = _other_setting(saved, design) or (
        _other_runs(design, saved) if further else _other_runs(saved, design)
    )
    if difference:
        raise ValueError(
            f"The checkpoint {path} is of another design: {difference}. Give another path. To "
            "build on its runs, load it, and pass its X and Y as initial_X and initial_Y."
        )
    if further:
        design._runs, design.pending, design.failed = saved._runs, saved.pending, saved.failed
        design._names = design._names or saved._names
        design._take_choices(saved)
        same_rule = (saved.interval_width, saved.level) == (design.interval_width, design.level)
        design.stop_reason = "interval" if saved.stop_reason == "interval" and same_rule else None


def _progress(design: "SequentialDesign") -> tuple[int, int, int]:
    return len(design.X), design._sobol_used + design._asked, -len(design.pending)


def _other_setting(saved: "SequentialDesign", design: "SequentialDesign") -> str | None:
    """The model, the budget and the stopping rule may change. These say which study it is."""
    theirs, ours = (
        {"bounds": d.bounds.tolist(), "names": d._names or saved._names or design._names}
        | {name: getattr(d, name) for name in ("criterion", "maximize", "seed")}
        for d in (saved, design)
    )
    changed = (f"{k}={v!r}, not {ours[k]!r}" for k, v in theirs.items() if v != ours[k])
    return next((f"it has {change}" for change in changed), None)


def _other_runs(earlier: "SequentialDesign", later: "SequentialDesign") -> str | None:
    """Whether one design cannot have grown out of the other."""
    size = len(earlier.X)
    same = not size or all(
        torch.equal(ours, theirs[:size])
        for ours, theirs in ((earlier.X, later.X), (earlier.Y, later.Y))
    )
    if same and not _progress(earlier)[1]:  # Its pending points are then the user's own.
        known = torch.cat([later.X, later.failed, later.pending])
        same = all((known == x).all(-1).any() for x in earlier.pending)
    return None if same else "it began with other runs"
