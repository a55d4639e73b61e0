"""All the runs that a model holds."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.inputs import Runs
from ..numerics.replicates import group_rows
from ..numerics.safe import column_ranges
from ..numerics.shapes import broadcast_shapes
from .noise import conflicts

#: The usual limit of exact kriging. Time grows with its cube, and memory with its square.
MAX_SITES = 8000


class Dataset(NamedTuple):
    """Runs in the user's units, from which everything else is derived on demand.

    The prior is settled on the ``first`` runs. ``later`` ones are only conditioned on, and each
    block of them may have its own batch shape, variances and gradient.
    """

    first: Runs
    later: tuple[Runs, ...] = ()
    #: ``batch x n x 1``, false on the first runs that a fold of a cross-validation leaves out.
    kept: Tensor | None = None

    @property
    def runs(self) -> Runs:
        return reduce(Runs.extend, self.later, self.first)

    def _tensors(self) -> list[Tensor]:
        return [t for runs in (self.first, *self.later) for t in runs if t is not None]

    @property
    def batch_shape(self) -> torch.Size:
        if not self.later:
            return self.first.X.shape[:-2]
        return broadcast_shapes(*(t.shape[:-2] for t in self._tensors()))

    @property
    def tracked(self) -> bool:
        return torch.is_grad_enabled() and any(t.requires_grad for t in self._tensors())

    def brings_noise(self, runs: Runs) -> bool:
        """Whether the variances of these runs stand in place of the likelihood's noise."""
        return runs.Yvar is not None and self.first.Yvar is None

    def extended(self, runs: Runs) -> "Dataset":
        """Later runs with one kind of noise form one block, however many calls brought them."""
        if self.later and (self.later[-1].Yvar is None) == (runs.Yvar is None):
            return Dataset(self.first, (*self.later[:-1], self.later[-1].extend(runs)))
        return Dataset(self.first, (*self.later, runs))

    def map(self, fn: Callable[[Runs], Runs]) -> "Dataset":
        return Dataset(fn(self.first), tuple(map(fn, self.later)), self.kept)

    def mark(self) -> Tensor:
        """The number of first runs and a digest of their inputs, by which to know them again."""
        X = self.first.X.reshape(-1, *self.first.X.shape[-2:])[0]
        angles = torch.arange(X.numel(), dtype=X.dtype, device=X.device).view_as(X)
        digest = ((X - X[0]) / column_ranges(X)[1] * angles.cos()).sum() / X.numel() ** 0.5
        return torch.stack([torch.full_like(digest, len(X)), digest])

    def divided_at(self, mark: Tensor) -> "Dataset":
        """If the runs begin with those of ``mark``, these are the first and the others later."""
        count, runs, later = int(mark[0]), self.first, self.later
        alike = self.batch_shape == runs.X.shape[:-2] and not any(map(self.brings_noise, later))
        if count > runs.X.shape[-2] and alike:
            runs, later = self.runs.broadcast(), ()
        head, rest = runs.map(lambda t: t[..., :count, :]), runs.map(lambda t: t[..., count:, :])
        if head.X.shape[-2] < count or abs(Dataset(head).mark()[1].item() - mark[1].item()) > 1e-5:
            return self
        return Dataset(head, (rest, *later) if rest.X.shape[-2] else later)

    def count_sites(self, replicated: bool) -> int:
        """At most how many sites the runs make."""
        X = self.runs.X
        return group_rows(X).row.shape[-1] if replicated else X.shape[-2]

    def check(self, replicated: bool, learns_noise: bool, labels: list[int] | None = None) -> None:
        if not (replicated or learns_noise) and (rows := conflicts(self.runs.broadcast(), labels)):
            raise ValueError(
                f"The same input has different outputs in {'; '.join(rows)}, so the model cannot "
                "interpolate. For replicates of a noisy simulator use StochasticKrigingGP."
            )
