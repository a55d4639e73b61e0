"""From a user's runs to the solver's sites: scaled, grouped where rows repeat, and with noise."""

from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from torch import Tensor

from ..common.inputs import (
    Runs,
    as_variances,
    describe_row,
    inputs_to_batch,
    join_rows,
    outputs_from_batch,
)
from ..kriging.sites import Sites
from ..likelihoods import RobustNuggetLikelihood, StochasticKrigingLikelihood
from ..numerics.replicates import first_equal_row, group_rows, take_rows
from .scaling import Scaling


class KnownNoiseLikelihood(FixedNoiseGaussianLikelihood):
    """What BoTorch sees of a model that learns no noise: its scaled ``train_Yvar``, or none."""

    def __init__(self) -> None:
        super().__init__(torch.ones(1))

    def show(self, variances: Tensor) -> None:
        # Not through the setter, which has a floor. Torch's Normal refuses a scale of exactly 0.
        self.noise_covar.noise = variances.clamp_min(torch.finfo(variances.dtype).tiny)


def separate_known_noise(likelihood: Likelihood | None, runs: Runs) -> tuple[Likelihood, Runs]:
    """Move the variances that a user's likelihood carries into the runs."""
    if isinstance(likelihood, KnownNoiseLikelihood):
        likelihood = None
    if isinstance(likelihood, FixedNoiseGaussianLikelihood | StochasticKrigingLikelihood):
        if runs.Yvar is not None:
            raise ValueError(f"Give train_Yvar or a {type(likelihood).__name__}, not both.")
        fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
        if not fixed:
            sites, X = likelihood.sites.to(runs.X), inputs_to_batch(runs.X, runs.Y.shape[-1])
            if sites.shape[-2:] != X.shape[-2:] or not torch.allclose(sites, X):
                raise ValueError(
                    "With a StochasticKrigingLikelihood, train_X must be its sites, in their "
                    "order. For raw replicates, use StochasticKrigingGP."
                )
        noise = (likelihood.noise_covar if fixed else likelihood).noise.detach().unsqueeze(-1)
        noise = as_variances(
            outputs_from_batch(noise, runs.Y.shape[-1]), "likelihood.noise", runs.Y
        )
        runs = runs._replace(Yvar=noise.expand_as(runs.Y).clone())
        learned, likelihood = likelihood.second_noise_covar if fixed else None, None
        if learned is not None:
            likelihood = GaussianLikelihood()
            likelihood.noise_covar = learned
    if likelihood is None:
        return KnownNoiseLikelihood(), runs
    if type(likelihood) not in (GaussianLikelihood, RobustNuggetLikelihood):
        raise UnsupportedError(
            f"likelihood cannot be a {type(likelihood).__name__}. Use GaussianLikelihood, "
            "FixedNoiseGaussianLikelihood, RobustNuggetLikelihood or StochasticKrigingLikelihood."
        )
    return likelihood, runs


def run_noise(
    likelihood: Likelihood, raw: Tensor, y: Tensor, scaling: Scaling
) -> tuple[Tensor, Tensor]:
    """The likelihood's noise in single runs, as ``known + gain * level`` on the model's scale."""
    zero = torch.zeros_like(raw[..., :1])
    if isinstance(likelihood, StochasticKrigingLikelihood):
        known, gain = likelihood._run_parts(raw.to(likelihood.sites.dtype))
        return known / scaling.scale.square(), gain / scaling.scale.square()
    if isinstance(likelihood, RobustNuggetLikelihood):
        if likelihood.perturbation == "multiplicative":
            return zero, (y + scaling.offset / scaling.scale).square()
        return zero, zero + scaling.scale.pow(-2)
    return zero, zero + float(isinstance(likelihood, GaussianLikelihood))


def conflicts(runs: Runs) -> list[str]:
    """Rows without noise that repeat an input but not its output."""
    X, Y = runs.X.detach(), runs.Y.detach()
    first = first_equal_row(X)
    if (first == torch.arange(X.shape[-2], device=X.device)).all():
        return []
    tolerance = 1e-9 * (Y.amax(-2, keepdim=True) - Y.amin(-2, keepdim=True))
    tolerance = tolerance + 4 * torch.finfo(Y.dtype).eps * Y.abs()
    found = []
    for k in range(Y.shape[-1]):
        y = Y[..., k : k + 1]
        if runs.Yvar is not None:  # A noisy row is marked so that it equals no other.
            marks = torch.arange(1, X.shape[-2] + 1, dtype=X.dtype, device=X.device).unsqueeze(-1)
            first = first_equal_row(torch.cat([X, marks * (runs.Yvar[..., k : k + 1] > 0)], -1))
        differs = (y - take_rows(y, first)).abs() > tolerance[..., k : k + 1]
        for index in differs.squeeze(-1).nonzero()[:3].tolist():
            found.append(f"row {int(first[tuple(index)])} and {describe_row(index)}")
    return list(dict.fromkeys(found))[:3]


def are_replicates(runs: Runs, likelihood: Likelihood | None) -> bool:
    """Whether rows repeat an input with different outputs, and no stated noise explains it."""
    return likelihood is None and runs.Yvar is None and bool(conflicts(runs))


class Design(NamedTuple):
    """The sites, and how the user's rows map to them."""

    sites: Sites
    site: Tensor  #: ``batch x rows x 1``: each row's site.
    replicates: Tensor  #: ``batch x sites x 1``: each site's number of rows, at least 1.

    def by_row(self, values: Tensor) -> Tensor:
        """``... x sites x k`` as ``... x rows x k``."""
        return take_rows(values, self.site.squeeze(-1))

    def extend(self, other: "Design") -> "Design":
        site = join_rows(self.site, other.site + self.sites.size)
        return Design(
            self.sites.extend(other.sites), site, join_rows(self.replicates, other.replicates)
        )


def ungrouped(runs: Runs, scaling: Scaling, likelihood: Likelihood | None) -> Design:
    """One site for each row. The likelihood's noise, if there is one, adds to the runs' own."""
    x, raw = scaling.points(runs.X, training=True)
    y, variances = scaling.warped(runs)
    y = (y - scaling.offset) / scaling.scale
    known, gain = run_noise(likelihood, raw, y, scaling)
    if variances is not None:
        known = known + variances / scaling.scale.square()
    ones = torch.ones_like(x[..., :1])
    sites = Sites(x, raw, y, known, gain, ones, scaling.offset, scaling.scale)
    return Design(sites, ones.long().cumsum(-2) - 1, ones)


def build_design(runs: Runs, scaling: Scaling, likelihood: Likelihood) -> Design:
    """Rows share a site if they are replicates, or if the model interpolates."""
    replicated = isinstance(likelihood, StochasticKrigingLikelihood)
    design = ungrouped(runs, scaling, None if replicated else likelihood)
    rows = design.sites
    if not replicated and rows.noisy:
        return design
    groups = group_rows(rows.raw)
    x, raw, known, gain = (
        take_rows(t, groups.row) for t in (rows.x, rows.raw, rows.known, rows.gain)
    )
    if replicated:
        known, gain = (part / scaling.scale.square() for part in likelihood._site_parts())
    active = (groups.count > 0).to(x)
    sites = Sites(x, raw, groups.mean(rows.y), known, gain, active, rows.offset, rows.scale)
    return Design(sites, groups.site.unsqueeze(-1), groups.count.clamp_min(1).to(x))
