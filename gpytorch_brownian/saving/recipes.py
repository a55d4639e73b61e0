"""Describe a model's arguments as plain data, and build them again.

A *recipe* is ``{"class": name, "arguments": {...}}``, for a class in the table below and for no
other. It gives a module its structure, and the model's ``state_dict`` then fills in the numbers.
The names in this table are part of the file format.
"""

import math
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.models import transforms
from botorch.models.transforms import input as input_transforms
from gpytorch import constraints, kernels, likelihoods, means, priors
from torch import Tensor, nn

from .. import kernels as our_kernels
from ..common.boundary import Boundary
from ..common.constraints import ClosedInterval
from ..kernels.gibf import DROP_IN_PRIOR
from ..likelihoods import RobustNuggetLikelihood
from ..means import BoundaryMean
from ..models.saturate import Saturate


class Foreign(Exception):
    """Something of the user's own, which a file cannot hold. The argument is its name."""


Arguments = Callable[[Any], dict[str, Any]]


def _attributes(*names: str, **renamed: str) -> Arguments:
    sources = {name: name for name in names} | renamed
    return lambda source: {name: getattr(source, field) for name, field in sources.items()}


def _parameters(module: nn.Module) -> dict[str, Any]:
    """The constraints and priors of a module's parameters, as its constructor takes them."""
    found = {}
    for name, child in module.named_children():
        if isinstance(child, constraints.Interval | priors.Prior) and name != DROP_IN_PRIOR:
            name = "constant_prior" if name == "mean_prior" else name
            found[name.removeprefix("raw_")] = child
    return found


def _kernel(*names: str, extra: Arguments = lambda _: {}) -> Arguments:
    def arguments(kernel: kernels.Kernel) -> dict[str, Any]:
        dims = None if kernel.active_dims is None else kernel.active_dims.tolist()
        common = {"batch_shape": kernel.batch_shape, "active_dims": dims}
        if kernel.ard_num_dims is not None:
            common["ard_num_dims"] = kernel.ard_num_dims
        return common | _with_parameters(*names)(kernel) | extra(kernel)

    return arguments


def _with_parameters(*names: str) -> Arguments:
    return lambda module: _attributes(*names)(module) | _parameters(module)


def _limits(module: Any, shared: Tensor) -> dict[str, Any]:
    """A design with the same signs gives the same domains; the state restores its scale."""
    distance = module.distance
    design = distance.unit.new_zeros(1, max(distance.inputs) + 1)
    for i in distance.inputs:
        low, high = distance._domain(i)
        design[0, i] = low if math.isfinite(low) else min(high, -1.0)
    return {"boundaries": distance.boundaries, "train_X": design, "shared": shared.shape[-1] == 1}


def _boundary_kernel(kernel: Any) -> dict[str, Any]:
    if kernel.active_dims is not None:
        raise Foreign("BoundaryScaleKernel with active_dims")
    return _limits(kernel, kernel.raw_eta) | {"exact_limits": kernel.reach is not None}


def _gibf(kernel: Any) -> dict[str, Any]:
    found = {"order": kernel.order if kernel.ard_num_dims else kernel.order[0]}
    return found | ({"theta_constraint": None} if hasattr(kernel, DROP_IN_PRIOR) else {})


def _constraint(*ends: str) -> Arguments:
    def arguments(constraint: constraints.Interval) -> dict[str, Any]:
        found = {end: getattr(constraint, end).cpu() for end in ends}
        transform = constraint._transform
        default = torch.sigmoid if type(constraint) is constraints.Interval else None
        if transform is None:
            return found | {"transform": None}
        if transform is default or (default is None and isinstance(transform, nn.Softplus)):
            return found
        raise Foreign(f"{type(constraint).__name__} with its own transform")

    return arguments


def _prior(*names: str) -> Arguments:
    def arguments(prior: priors.Prior) -> dict[str, Any]:
        if prior._transform is not None:
            raise Foreign(f"{type(prior).__name__} with its own transform")
        return _attributes(*names)(prior)

    return arguments


_WHEN = ("transform_on_train", "transform_on_eval", "transform_on_fantasize")
_INTRINSIC = ("constant", "origin")


def _indices(transform: Any) -> dict[str, Any]:
    return {"indices": transform.indices.tolist() if hasattr(transform, "indices") else None}


_TABLE: dict[type, Arguments] = {
    Boundary: _attributes("at", "value", "domain"),
    ClosedInterval: lambda c: dict(zip(("lower_bound", "upper_bound"), c.ends, strict=True)),
    constraints.Interval: _constraint("lower_bound", "upper_bound"),
    constraints.GreaterThan: _constraint("lower_bound"),
    constraints.LessThan: _constraint("upper_bound"),
    constraints.Positive: _constraint(),
    priors.NormalPrior: _prior("loc", "scale"),
    priors.LogNormalPrior: _prior("loc", "scale"),
    priors.GammaPrior: _prior("concentration", "rate"),
    our_kernels.FBFKernel: _kernel(*_INTRINSIC),
    our_kernels.BIPEXPKernel: _kernel(*_INTRINSIC, "method"),
    our_kernels.BIMaternKernel: _kernel(*_INTRINSIC, "method"),
    our_kernels.GIBFKernel: _kernel(
        "generalized",
        "origin",
        "trend",
        extra=_gibf,
    ),
    our_kernels.PowerExponentialKernel: _kernel(),
    our_kernels.ProductMaternKernel: _kernel("nu"),
    our_kernels.BoundaryScaleKernel: _kernel(
        "base_kernel", "form", "base_bounds", extra=_boundary_kernel
    ),
    kernels.ScaleKernel: _kernel("base_kernel"),
    kernels.RBFKernel: _kernel(),
    kernels.MaternKernel: _kernel("nu"),
    kernels.RQKernel: _kernel(),
    kernels.PeriodicKernel: _kernel(),
    kernels.LinearKernel: _kernel(),
    kernels.AdditiveKernel: lambda kernel: {"*": list(kernel.kernels)},
    kernels.ProductKernel: lambda kernel: {"*": list(kernel.kernels)},
    means.ZeroMean: _attributes("batch_shape"),
    means.ConstantMean: _with_parameters("batch_shape"),
    means.LinearMean: lambda mean: {
        "input_size": mean.weights.shape[-2],
        "batch_shape": mean.weights.shape[:-2],
        "bias": mean.bias is not None,
    },
    BoundaryMean: lambda m: (
        _with_parameters("batch_shape", "transform")(m) | _limits(m, m.raw_alpha)
    ),
    likelihoods.GaussianLikelihood: lambda likelihood: (
        {"batch_shape": likelihood.raw_noise.shape[:-1]} | _parameters(likelihood.noise_covar)
    ),
    RobustNuggetLikelihood: _with_parameters("perturbation", "batch_shape"),
    transforms.Normalize: lambda t: (
        _attributes("bounds", "reverse", *_WHEN, d="_d")(t) | _indices(t)
    ),
    input_transforms.InputStandardize: lambda t: (
        _attributes("batch_shape", "reverse", *_WHEN, d="_d")(t) | _indices(t)
    ),
    input_transforms.Log10: lambda t: _attributes("reverse", *_WHEN)(t) | _indices(t),
    transforms.ChainedInputTransform: lambda chain: dict(chain.items()),
    transforms.Standardize: _attributes(
        m="_m", outputs="_outputs", batch_shape="_batch_shape", min_stdv="_min_stdv"
    ),
    transforms.Log: _attributes(outputs="_outputs"),
    transforms.Bilog: _attributes(outputs="_outputs"),
    transforms.ChainedOutcomeTransform: lambda chain: dict(chain.items()),
    Saturate: _attributes("rate"),
}
_BY_NAME = {cls.__name__: cls for cls in _TABLE}


def describe(value: Any) -> Any:
    """Plain data from which :func:`build` makes the value again. Raises :class:`Foreign`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, torch.Size):
        return {"shape": list(value)}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {"items": [describe(item) for item in value.items()]}
    if isinstance(value, np.generic):
        return describe(value.item())
    if type(value) not in _TABLE:
        raise Foreign(getattr(value, "__name__", type(value).__name__))
    arguments = {name: describe(item) for name, item in _TABLE[type(value)](value).items()}
    return {"class": type(value).__name__, "arguments": arguments}


def build(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return [build(item) for item in recipe]
    if not isinstance(recipe, dict):
        return recipe
    if "shape" in recipe:
        return torch.Size(recipe["shape"])
    if "items" in recipe:
        return dict(build(recipe["items"]))
    arguments = {name: build(item) for name, item in recipe["arguments"].items()}
    return _BY_NAME[recipe["class"]](*arguments.pop("*", ()), **arguments)


def faithful(value: Any) -> Any:
    """:func:`describe`, checked by building the value again.

    A known class can still have been given a prior or a parameter that its constructor cannot.
    """
    recipe = describe(value)
    originals = list(value.values()) if isinstance(value, dict) else [value]
    try:
        rebuilt = build(recipe)
        copies = list(rebuilt.values()) if isinstance(value, dict) else [rebuilt]
        same = all(map(_same_structure, originals, copies))
    except (TypeError, ValueError, RuntimeError):
        same = False
    if not same:
        raise Foreign(f"a {type(value).__name__} that was changed after it was built")
    return recipe


def _same_structure(original: Any, copy: Any) -> bool:
    if not isinstance(original, gpytorch.Module):
        return True
    copy.to(next(original.parameters(), torch.empty(0)).dtype).load_state_dict(
        original.state_dict()
    )
    first, second = (
        {name: read(module).cpu() for name, module, _, read, _ in whole.named_priors()}
        for whole in (original, copy)
    )
    return first.keys() == second.keys() and all(torch.allclose(first[k], second[k]) for k in first)
