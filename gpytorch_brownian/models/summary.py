"""What ``summary()`` says, and how it prints."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..common.sobol import sobol
from ..data.sites import Sites
from ..numerics.neighbours import shuffled
from ..numerics.safe import positive_or_one
from .posterior import half_width
from .results import LeaveOneOut, explained, plain
from .solution import Solution

_SCORED = 2000  # The runs that are left out in turn, of a design that is solved locally.
_SHOWN = 5  # Inputs, members, and entries of a list.


class Summary(dict[str, Any]):
    """A dictionary of plain numbers and lists, which prints as a short report."""

    def __repr__(self) -> str:
        outputs = self.get("output_names")
        of = f" of {_format(outputs).strip('[]')}" if outputs else ""
        lines = [f"{self['model']}{of}: {self['runs']} runs, {self['inputs']} inputs"]
        lines[0] += ", local solver" * (self["solver"] == "local")
        lines += ["NOT FITTED: these are the starting parameters. Call fit()."] * (
            not self["fitted"]
        )
        lines += [
            "accuracy, by leave-one-out"
            + f" of {self['loo_runs']} runs" * (self["loo_runs"] < self["runs"]),
            _pairs(self, "loo_q2", "loo_rmse", "loo_coverage_95"),
        ]
        if self["loo_caution"]:
            lines.append(f"  not to be trusted: {self['loo_caution']}")
        if _largest(self.get("roughness", 0)) > 0:
            lines.append(
                _pairs(self, "roughness") + " (the sd of what no design this size resolves)"
            )
        lines += ["inputs, by weight", *_ranked(self["input_weights"], 0.0)]
        if "members" in self:
            weights = {name: member["weight"] for name, member in self["members"].items()}
            lines += ["members, by weight", *_ranked(weights, 0.01)]
        else:
            lines += ["model", _pairs(self, "kernel", "trend", "objective", "max_rc", "max_mse")]
            names = list(self["parameters"])
            lines += [
                _pairs(self["parameters"], *names[k : k + 2]) for k in range(0, len(names), 2)
            ]
        return "\n".join(lines)


def _largest(value: Any) -> float:
    return max(map(_largest, value)) if isinstance(value, list) else value


def _ranked(weights: dict[str, Any], least: float) -> list[str]:
    names = sorted(
        (n for n in weights if _largest(weights[n]) >= least), key=lambda n: -_largest(weights[n])
    )
    shown = names if len(names) <= _SHOWN + 1 else names[:_SHOWN]
    width = max(map(len, shown), default=0)
    lines = [f"  {name:<{width}}  {_format(weights[name], '.2f')}" for name in shown]
    if rest := names[len(shown) :]:
        lines.append(f"  {len(rest)} more, each at most {_largest(weights[rest[0]]):.2f}")
    return lines


def _pairs(entries: dict[str, Any], *names: str) -> str:
    return "  " + "   ".join(
        f"{name}: {_format(entries[name])}" for name in names if name in entries
    )


def _format(value: Any, style: str = ".4g") -> str:
    if isinstance(value, list):
        parts = [_format(entry, style) for entry in value[: _SHOWN + 1]]
        return f"[{', '.join(parts + ['...'] * (len(value) > _SHOWN + 1))}]"
    return format(value, style) if isinstance(value, float) else str(value)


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
