"""What ``summary()`` says, and how it prints."""

from contextlib import suppress
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..common.sobol import sobol
from ..data.columns import Columns
from ..data.sites import Sites
from ..numerics.neighbours import shuffled
from ..numerics.safe import positive_or_one
from . import solving
from .posterior import half_width
from .results import LeaveOneOut, explained, plain
from .solution import Solution

_SCORED = 2000  # The runs that are left out in turn, of a design that is solved locally.
if TYPE_CHECKING:
    from .base import SurrogateModel

_SHOWN = 6  # Inputs, members, and entries of a list.
_WIDTH = 88


class Summary(dict[str, Any]):
    """A dictionary of plain numbers and lists, which prints as a short report."""

    def __repr__(self) -> str:
        outputs, count = self.get("output_names") or [], self["inputs"]
        of = ", ".join(outputs) if len(outputs) <= _SHOWN else f"{len(outputs)} outputs"
        lines = [
            f"{self['model']}{' of ' * bool(of)}{of}: "
            f"{self['runs']} runs, {count} input{'s' * (count > 1)}"
        ]
        lines[0] += ", local solver" * (self["solver"] == "local")
        if not self["fitted"]:
            lines.append("NOT FITTED: these are the starting parameters. Call fit().")
        some = f" of {self['loo_runs']} runs" * (self["loo_runs"] < self["runs"])
        lines.append(f"accuracy, by leave-one-out{some}")
        lines += _pairs(self, "loo_q2", "loo_rmse", "loo_coverage_95")
        if self["loo_caution"]:
            lines.append(f"  not to be trusted: {self['loo_caution']}")
        if _largest(self.get("roughness", 0)) > 0:
            lines.append(
                f"  roughness: {brief(self['roughness'])} (the sd of detail too fine to resolve)"
            )
        lines += ["inputs, by weight", *_ranked(self["input_weights"], 0.0, self["levels"])]
        if "members" in self:
            weights = {name: member["weight"] for name, member in self["members"].items()}
            lines += ["members, by weight", *_ranked(weights, 0.01, {})]
        else:
            lines += ["model", *_pairs(self, "kernel", "trend", "objective", "max_rc", "max_mse")]
            lines += _pairs(self["parameters"], *self["parameters"])
        return "\n".join(lines)


def _flat(value: Any) -> list[Any]:
    return [v for entry in value for v in _flat(entry)] if isinstance(value, list) else [value]


def _largest(value: Any) -> float:
    return max(_flat(value))


def _ranked(weights: dict[str, Any], least: float, levels: dict[str, Any]) -> list[str]:
    """A category's levels stand beside it, where a misspelt one is seen."""
    names = sorted(
        (n for n in weights if _largest(weights[n]) >= least), key=lambda n: -_largest(weights[n])
    )
    shown = names if len(names) <= _SHOWN else names[: _SHOWN - 1]
    width, lines = max(map(len, shown), default=0), []
    for name in shown:
        lines.append(f"  {name:<{width}}  {brief(weights[name], '.2f')}")
        if found := levels.get(name):
            listed = shorten(", ".join(map(str, found)), _WIDTH // 2, placeholder=" ...")
            lines[-1] += f"  ({len(found)} level{'s' * (len(found) > 1)}: {listed})"
    if rest := names[len(shown) :]:
        lines.append(f"  {len(rest)} more, each at most {_largest(weights[rest[0]]):.2f}")
    return lines


def _pairs(entries: dict[str, Any], *names: str) -> list[str]:
    """As many on a line as fit."""
    lines: list[str] = []
    for pair in (f"{name}: {brief(entries[name])}" for name in names if name in entries):
        if lines and len(lines[-1]) + len(pair) + 3 <= _WIDTH:
            lines[-1] += f"   {pair}"
        else:
            lines.append(f"  {pair}")
    return lines


def brief(value: Any, style: str = ".4g") -> str:
    """A number or a short list as it is, and a long list by its range, which hides no extreme."""
    if not isinstance(value, list):
        return format(value, style) if isinstance(value, float) else str(value)
    if len(values := _flat(value)) > _SHOWN + 2:
        return f"{brief(min(values), style)} to {brief(max(values), style)}"
    parts = [brief(entry, style) for entry in value]
    return parts[0] if len(parts) == 1 else f"[{', '.join(parts)}]"


def accuracy(solution: Solution, Y: Tensor) -> dict[str, Any]:
    predictor, runs = solution.predictor, torch.arange(Y.shape[-2], device=Y.device)
    if solution.local and len(runs) > 2 * _SCORED:
        runs = shuffled(solution.data.runs.X.flatten(0, -2)[: len(runs)])[:_SCORED]
    loo = LeaveOneOut(*(part[..., runs, :] for part in solution.loo(runs)))
    Y = Y[..., runs, :]
    errors, batch = Y - loo.mean, predictor.sites.batch_shape
    covered = (errors.abs() <= half_width(0.95) * loo.variance.sqrt()).to(Y)
    nugget, rmse = (
        predictor.nugget * predictor.sites.scale.square(),
        errors.square().mean(-2).sqrt(),
    )
    return {
        "loo_q2": plain(explained(rmse, Y), Y.shape[:-2]),
        "loo_rmse": plain(rmse, Y.shape[:-2]),
        "loo_coverage_95": plain(covered.mean(-2), Y.shape[:-2]),
        "loo_runs": len(runs),
        "nugget": plain(nugget.expand(*batch, 1, 1), batch),
    }


def caution(sites: Sites, has_gaps: bool) -> str | None:
    """Why leave-one-out may flatter the model, if there is a reason."""
    if has_gaps:
        return "the runs are a grid or a sweep, and it never tests between their levels"
    if sites.active.sum(-2).min() < 2 * (sites.x.shape[-1] + 2):
        return "there are few runs for each input; use cross_validate"
    return None


def input_weights(solution: Solution, X: Tensor) -> dict[str, Any]:
    """Rough total Sobol indices over the runs' range, scaled to add up to 1."""
    inputs, dim = solution.inputs, X.shape[-1]
    count = max(32, min(256, 4096 // solution.scaling.num_outputs))
    unit = sobol(count, X.new_empty(2 * dim), 0).expand(*X.shape[:-2], -1, -1)
    A, B = (inputs.spread(u, *X.aminmax(dim=-2, keepdim=True)) for u in unit.split(dim, -1))
    moved = [A.where(torch.arange(dim, device=X.device) != i, B) for i in range(dim)]
    with suppress(ValueError):  # A bound on the error may not be met in the whole box.
        means = solution.predict(torch.cat([A, *moved], dim=-2)).mean
        means = means.unflatten(-2, (dim + 1, -1))
        changes = (means[..., 1:, :, :] - means[..., :1, :, :]).square().mean(-2)
        shares = (changes / positive_or_one(changes.sum(-2, keepdim=True))).unbind(-2)
        labels = inputs.labels("input")
        return {
            name: plain(share, X.shape[:-2]) for name, share in zip(labels, shares, strict=True)
        }
    return {}


def summarise(model: "SurrogateModel") -> Summary:
    solution, X, columns = model._solved(), model.train_X, model._inputs.columns
    labels = model._inputs.labels("input")
    return Summary(
        model=type(model).__name__,
        fitted=model._fitted,
        solver=model.solver,
        runs=X.shape[-2],
        inputs=X.shape[-1],
        input_names=model._inputs.names,
        output_names=model._outputs.names,
        levels={
            labels[i]: dict(zip(columns[i].levels, columns[i].codes, strict=True))
            for i in model._inputs.categories
        },
        **accuracy(solution, model.train_Y),
        loo_caution=caution(solution.placement.sites, solving.design_has_gaps(model)),
        input_weights=input_weights(solution, X),
        **model._describe(),
    )


def one_line(model: "SurrogateModel") -> str:
    def listed(columns: Columns, noun: str) -> str:
        count = len(columns.columns)
        short = columns.names and count <= 6
        return ", ".join(columns.labels(noun)) if short else f"{count} {noun}{'s' * (count > 1)}"

    batch = f", batch {tuple(model.batch_shape)}" * bool(model.batch_shape)
    return (
        f"{type(model).__name__}({listed(model._inputs, 'input')} -> "
        f"{listed(model._outputs, 'output')}; {model._data.runs.X.shape[-2]} runs{batch}, "
        f"{'' if model._fitted else 'not '}fitted)"
    )
