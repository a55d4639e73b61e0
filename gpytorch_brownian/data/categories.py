"""Categories as a kernel sees them: one column of 0 and 1 for each level."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..common.inputs import Runs
from .columns import Columns


class Indicators(nn.Module):
    """A category keeps its place for its first level, and its others are appended.

    Two levels need only the one column. Levels are ranked by their mean output, so that neither
    their names nor their order can affect a fit.

    Attributes:
        sources: For each column that the kernel sees, the input that it comes from.
        ranked: The inputs, with their codes in that order.
    """

    codes: Tensor

    def __init__(self, inputs: Columns, runs: Runs) -> None:
        super().__init__()
        self.dims, ranked, columns = inputs.categories, [], list(inputs.columns)
        for i in self.dims:
            codes = runs.X.new_tensor(inputs.columns[i].codes)
            member = (runs.X[..., i].reshape(-1, 1) == codes).to(codes)
            codes = codes[
                (runs.Y[..., 0].reshape(-1) @ member / member.sum(0)).argsort(stable=True)
            ]
            columns[i] = replace(columns[i], codes=codes.tolist())
            ranked.append(codes[:1] if len(codes) == 2 else codes)
        self.extra = [i for i, codes in zip(self.dims, ranked, strict=True) for _ in codes[1:]]
        self.ranked = Columns(columns)
        self.sources = [*range(len(inputs.columns)), *self.extra]
        self.register_buffer("codes", torch.cat([c[:1] for c in ranked] + [c[1:] for c in ranked]))

    def forward(self, x: Tensor, raw: Tensor) -> Tensor:
        """``x`` with its categories, whose codes are in ``raw``, replaced."""
        found = torch.isclose(raw[..., self.dims + self.extra], self.codes.to(raw), 3e-7, 0.0)
        found = found.to(x).expand(*x.shape[:-1], -1)
        x = torch.cat([x, found[..., len(self.dims) :]], dim=-1)
        x[..., self.dims] = found[..., : len(self.dims)]
        return x
