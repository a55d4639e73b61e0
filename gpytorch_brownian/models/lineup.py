"""The members that ``AutoKrigingGP`` has by default, and those that it had in format 1."""

from collections.abc import Callable, Mapping, Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..common.constraints import ClosedInterval
from ..data.categories import Indicators
from ..kernels import BIPEXPKernel, FBFKernel, PowerExponentialKernel
from .modules import centred_gibf
from .results import describe_kernel

#: The names of the members that have additions, and which: see ``kriging/member.py``.
Additions = Mapping[str, Sequence[str]]

_KERNELS: dict[str, Callable[..., Kernel]] = {
    "FBF": FBFKernel,
    "BIPEXP": BIPEXPKernel,
    "PowerExponential": PowerExponentialKernel,
    "NearlyGaussian": lambda **options: PowerExponentialKernel(
        1.95, nu_constraint=ClosedInterval(1.9, 2.0), **options
    ),
}
_PLAIN = ("FBF", "BIPEXP", "PowerExponential", "GIBF(2)", "GIBF(4)")
_BOTH = ("output_warp", "input_warp", "roughness")
_FLEXIBLE = {
    "FBF": ("output_warp", "roughness"),
    "BIPEXP": _BOTH,
    "GIBF(1)": _BOTH,
    "GIBF(2)": _BOTH,
}

FORMAT_1 = ("FBF", "BIPEXP", "PowerExponential", "GIBF(1)", "GIBF(2)", "GIBF(4)")


def default_additions(without: set[str], cusps: bool) -> dict[str, list[str]]:
    """Every default member by name. One that is left with no addition is only there once.

    Without ``cusps``, no kernel is rough. A cusp takes unknown noise for a peak at the
    luckiest run, and an optimiser then creeps about that run.
    """
    found = {}
    for kernel, additions in _FLEXIBLE.items():
        kept = [name for name in additions if name not in without]
        words = ["rough"] * ("roughness" in kept) + ["warped"] * any(
            "warp" in name for name in kept
        )
        found[", ".join([kernel, *words])] = kept
    found |= {name: [] for name in _PLAIN}
    if cusps:
        return found
    return {
        "NearlyGaussian" if name == "PowerExponential" else name: kept
        for name, kept in found.items()
        if not name.startswith("FBF")
    }


def default_kernels(
    names: Sequence[str], x: Tensor, shape: torch.Size, indicators: Indicators | None
) -> dict[str, Kernel]:
    def kernel(name: str) -> Kernel:
        if name in _KERNELS:
            return _KERNELS[name](lengthscale=0.7, ard_num_dims=x.shape[-1])
        return centred_gibf(int(name.strip("GIBF()")), x, shape, indicators)

    return {name: kernel(name.partition(",")[0]) for name in names}


def named(candidates: Sequence[Kernel] | Mapping[str, Kernel]) -> dict[str, Kernel]:
    if isinstance(candidates, Kernel) or not candidates:
        raise ValueError(f"candidates must be a list of one kernel or more, got {candidates!r}.")
    if isinstance(candidates, Mapping):
        return {str(name): kernel for name, kernel in candidates.items()}
    names = [describe_kernel(kernel) for kernel in candidates]
    return {
        f"{name} #{k + 1}" if names.count(name) > 1 else name: kernel
        for k, (name, kernel) in enumerate(zip(names, candidates, strict=True))
    }
