"""What ``loo()`` and ``summary()`` return."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.sites import Sites
from ..kriging.covariance import inputs_seen
from ..kriging.process import Process
from ..kriging.solver import Predictor
from ..numerics.safe import column_ranges
from .posterior import half_width


class LeaveOneOut(NamedTuple):
    """Each training output as predicted without its site. Both are shaped like ``train_Y``."""

    mean: Tensor
    variance: Tensor


class Summary(dict[str, Any]):
    """A dictionary of plain numbers and lists, which prints as a report."""

    def __repr__(self) -> str:
        return "\n".join(_lines(self, ""))


def _lines(entries: dict[str, Any], indent: str) -> list[str]:
    width = max(map(len, entries), default=0)
    lines = []
    for name, value in entries.items():
        if isinstance(value, dict):
            lines += [f"{indent}{name}:", *_lines(value, indent + "  ")]
        else:
            lines.append(f"{indent}{name + ':':<{width + 1}} {_format(value)}")
    return lines


def _format(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_format, value)) + "]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def plain(values: Tensor, batch: torch.Size) -> Any:
    """A number for each member of the batch, or a list for each if there are several."""
    return values.detach().reshape(*batch, -1).squeeze(-1).tolist()


def scores(predictor: Predictor, loo: LeaveOneOut, Y: Tensor) -> dict[str, Any]:
    errors, batch = Y - loo.mean, predictor.sites.batch_shape
    covered = (errors.abs() <= half_width(0.95) * loo.variance.sqrt()).to(Y)
    nugget = predictor.nugget * predictor.sites.scale.square()
    return {
        "nugget": plain(nugget.expand(*batch, 1, 1), batch),
        "loo_rmse": plain(errors.square().mean(-2).sqrt(), Y.shape[:-2]),
        "loo_coverage_95": plain(covered.mean(-2), Y.shape[:-2]),
    }


def describe_kernel(kernel: Any) -> str:
    """A short name, such as ``BIPEXP`` or ``GIBF(1)``."""
    name = type(kernel).__name__.removesuffix("Kernel")
    inner = [describe_kernel(k) for k in getattr(kernel, "kernels", [])]
    if hasattr(kernel, "base_kernel"):
        inner = [describe_kernel(kernel.base_kernel)]
    if name == "Scale":
        return inner[0]
    if hasattr(kernel, "_variant") and kernel._variant():
        inner = [kernel._variant()]
    if isinstance(nu := getattr(kernel, "nu", None), float):
        inner = [str(nu)]
    return f"{name}({', '.join(inner)})" if inner else name


@torch.no_grad()
def parameters_of(process: Process, sites: Sites) -> dict[str, Any]:
    """The fitted parameters. Lengthscales, amplitude and noise are in the user's units."""
    batch, kernel = process.covar_module.batch_shape, process.covar_module
    stretch = {}
    if sites.x.shape[-1] == sites.raw.shape[-1]:
        for part, seen, columns in inputs_seen(kernel, sites.x):
            stretch[part] = column_ranges(sites.raw[..., columns])[1] / column_ranges(seen)[1]
    found: dict[str, Any] = {}
    for module in process.modules():
        for raw_name, value in module.named_parameters(recurse=False):
            constraint = getattr(module, f"{raw_name}_constraint", None)
            value = value if constraint is None else constraint.transform(value)
            name = raw_name.removeprefix("raw_")
            if name == "lengthscale" and module in stretch:
                value = value * stretch[module]
            elif (name == "outputscale" and module is kernel) or name == "noise":
                value = value.reshape(*batch, 1, 1) * sites.scale.square()
            elif name == "fallback_noise" and not sites.gain.any():
                continue
            count = sum(key.partition(" ")[0] == name for key in found)
            found[f"{name} {count + 1}" if count else name] = plain(value, batch)
    return found
