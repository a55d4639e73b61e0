"""Prepare a user's GPyTorch modules for a model's data."""

from collections.abc import Callable
from copy import deepcopy
from typing import TypeVar

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor, nn

from ..common.batching import has_batch_shape, rebatch
from ..fitting.objective import NUMERICAL_ERRORS
from ..kernels import GIBFKernel
from ..kriging.covariance import Covariance, inputs_seen, with_amplitude

M = TypeVar("M", bound=nn.Module)


def batched(module: M, shape: torch.Size, like: Tensor) -> M:
    """The module itself if it has this batch shape; else a copy with parameters for each member."""
    if has_batch_shape(module, shape):
        return module.to(like)
    module = deepcopy(module).to(like)
    rebatch(module, shape, lambda tensor: tensor)
    return module


def _check_shape(module: nn.Module, call: Callable[[], Tensor], expected: tuple[int, ...]) -> None:
    try:
        with torch.no_grad():
            if torch.broadcast_shapes(call().shape, expected) == expected:
                return
        cause = None
    except NUMERICAL_ERRORS as error:
        cause = error
    raise ValueError(
        f"{type(module).__name__} does not work with batch shape {expected[:-2]}, which the data's "
        "batches and outputs give. Build it with that batch_shape, or fit one model for each."
    ) from cause


def _probe(x: Tensor, shape: torch.Size) -> Tensor:
    """Some rows, in a number that no batch dimension can be mistaken for."""
    count = next(k for k in range(2, len(shape) + 3) if k not in shape)
    return x[..., :1, :].expand(*shape, count, -1)


def prepare_kernel(kernel: Kernel, x: Tensor, shape: torch.Size, like: Tensor) -> Kernel:
    """The kernel with an amplitude, and with its own parameters for each member of the batch."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"Expected an instance of a GPyTorch kernel, got {kernel!r}.")
    expanded = not has_batch_shape(kernel, shape)
    kernel = batched(with_amplitude(batched(kernel, shape, like)), shape, like)
    for part in kernel.modules():
        dims = getattr(part, "active_dims", None)
        if dims is not None and dims.max() >= x.shape[-1]:
            raise ValueError(f"active_dims is {dims.tolist()}, but there are {x.shape[-1]} inputs.")
    for part, seen, _ in inputs_seen(kernel, x.to(like)):
        if part.ard_num_dims not in (None, seen.shape[-1]):
            raise ValueError(
                f"{type(part).__name__} was built for {part.ard_num_dims} inputs, "
                f"but train_X gives it {seen.shape[-1]}."
            )
    if expanded:
        probe = _probe(x.to(like), shape)
        expected = (*probe.shape[:-1], probe.shape[-2])
        _check_shape(kernel, lambda: Covariance(kernel, False).gram(probe), expected)
    return kernel


def prepare_mean(mean: Mean, raw: Tensor, shape: torch.Size, like: Tensor) -> Mean:
    prepared = batched(mean, shape, like)
    if prepared is not mean:
        probe = _probe(raw.to(like), shape)
        _check_shape(mean, lambda: prepared(probe).unsqueeze(-1), (*probe.shape[:-1], 1))
    return prepared


def centred_gibf(order: int, x: Tensor, shape: torch.Size) -> GIBFKernel:
    """With its origin amid the data, the field favours neither end of any input."""
    centre = (x.amin(-2, keepdim=True) + x.amax(-2, keepdim=True)) / 2
    return GIBFKernel(order, ard_num_dims=x.shape[-1], origin=centre, batch_shape=shape)
