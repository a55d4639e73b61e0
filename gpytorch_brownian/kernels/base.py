"""The base classes of this package's kernels."""

import sys
from abc import abstractmethod
from copy import deepcopy
from importlib import import_module
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..common.batching import rebatch
from ..common.parameters import ParameterModule, Value, arguments_of


def kernel_arguments(kernel: Kernel, *names: str) -> dict[str, Any]:
    """The arguments that every GPyTorch kernel takes, and those named."""
    found = arguments_of(kernel, "batch_shape", *names)
    found["active_dims"] = None if kernel.active_dims is None else kernel.active_dims.tolist()
    return found if kernel.ard_num_dims is None else found | {"ard_num_dims": kernel.ard_num_dims}


def _meet_botorch() -> None:
    """Register the kernels' random features with BoTorch, but only once the user has imported it.

    A kernel gets into a BoTorch model by being built, converted or unpickled, so each calls this.
    """
    if "botorch" in sys.modules:
        import_module("..models", __package__)


class BaseKernel(ParameterModule, Kernel):
    """A kernel with exact starting values, whose batches index without harm to ``active_dims``.

    For sample paths, a subclass defines ``_random_features(box, count)``: see :mod:`.features`.
    """

    _batched_buffers: tuple[str, ...] = ()

    def __init__(self, lengthscale: Value | None = None, **kwargs: Any) -> None:
        known = {"ard_num_dims", "batch_shape", "active_dims"}
        if self.has_lengthscale:
            known |= {"lengthscale_prior", "lengthscale_constraint"}
        unknown = sorted(set(kwargs) - known)
        if lengthscale is not None and not self.has_lengthscale:
            unknown.append("lengthscale")
        if unknown:
            raise TypeError(f"{type(self).__name__} takes no argument {unknown[0]!r}.")
        if kwargs.get("batch_shape") is not None:
            kwargs["batch_shape"] = torch.Size(kwargs["batch_shape"])
        super().__init__(**kwargs)
        if lengthscale is not None:
            self._set_lengthscale(lengthscale)
        _meet_botorch()

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        _meet_botorch()
        return super()._apply(*args, **kwargs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _meet_botorch()
        super().__setstate__(state)

    @property
    def is_stationary(self) -> bool:
        return False

    def _arguments(self) -> dict[str, Any]:
        return kernel_arguments(self, *self._saved)

    def _variant(self) -> str | None:
        """What a summary shows in brackets after the kernel's name."""
        return None

    def _widen(self, index: list[int]) -> None:
        """Take these inputs, of which some come twice. The lengthscales are seen to already."""
        if hasattr(self, "origin") and self.origin.shape[-1] > 1:
            self.origin: Tensor = self.origin[..., index]

    def _leave_to(self, trend: str) -> None:
        """Drop the terms that this trend has too, where a likelihood would count them twice."""

    def _check_sites(self, x: Tensor, y: Tensor) -> None:
        """Refuse exact outputs that the kernel cannot meet."""

    def _set_lengthscale(self, value: Value) -> None:
        if not self.has_lengthscale:
            raise RuntimeError(f"{type(self).__name__} has no lengthscale.")
        self._assign("lengthscale", value)

    def _declare_origin(self, origin: Value) -> None:
        """Register the point at which the field is pinned, as ``batch x 1 x (1 or d)``."""
        exact = torch.as_tensor(origin, dtype=torch.float64, device="cpu").detach()
        size = exact.shape[-1] if exact.dim() else 1
        if not exact.isfinite().all() or size not in (1, self.ard_num_dims or size):
            raise ValueError(f"origin must be one finite number, or one an input, got {origin}.")
        buffer = torch.empty(*self.batch_shape, 1, size)
        self.register_buffer("origin", buffer.copy_(exact))
        self._batched_buffers = ("origin",)
        self._remember("origin", exact, buffer)

    def __getitem__(self, index: Any) -> Self:
        if not self.batch_shape:
            return self
        index = tuple(index) if isinstance(index, tuple | list) else (index,)
        kernel = deepcopy(self)
        rebatch(kernel, self.batch_shape, lambda tensor: tensor[index])
        return kernel

    def expand_batch(self, *sizes: Any) -> Self:
        kernel = deepcopy(self)
        rebatch(kernel, torch.Size(sizes if isinstance(sizes[0], int) else sizes[0]), lambda t: t)
        return kernel

    def forward(
        self,
        x1: Tensor,
        x2: Tensor,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError("GPyTorch has deprecated last_dim_is_batch; use active_dims.")
        return self._covariance(x1, x2, diag)

    @abstractmethod
    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        """The matrix of covariances between rows, or its diagonal."""


class PairwiseKernel(BaseKernel):
    """A kernel split into features of a pair of points, and the part that has parameters.

    The solver computes the features once for a whole fit, for half of the matrix.
    """

    @abstractmethod
    def _features(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Features ``... x k x a x b``, of two tensors that broadcast to ``... x d x a x b``."""

    @abstractmethod
    def _from_features(self, features: Tensor) -> Tensor:
        """The ``... x N`` covariances, from features whose pairs are flattened: ``... x k x N``."""

    def _covariance(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        if diag:
            return self._from_features(self._paired_features(x1.mT, x2.mT))
        features = self._features(
            x1.mT.contiguous().unsqueeze(-1), x2.mT.contiguous().unsqueeze(-2)
        )
        return self._from_features(features.flatten(-2)).unflatten(-1, features.shape[-2:])

    def _paired_features(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The features of corresponding columns of two ``... x d x N`` tensors."""
        return self._features(x1.unsqueeze(-2), x2.unsqueeze(-2)).squeeze(-2)
