"""Fit several kernels, and combine them by their out-of-sample error."""

import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import torch
from botorch.exceptions import OptimizationWarning
from botorch.utils.types import DEFAULT
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from ..common.inputs import Table
from ..common.sobol import sobol
from ..data.dataset import MAX_SITES, Dataset
from ..data.noise import are_replicates, noise_level
from ..data.placement import Placement
from ..data.reader import CatDims, Missing, read_runs
from ..data.sites import Points, Sites
from ..fitting.calibration import variance_factor
from ..fitting.fit import Options, fit_process, report_failures
from ..kernels import BIPEXPKernel, FBFKernel, PowerExponentialKernel
from ..kriging import mixture
from ..kriging.process import Objective, Process
from ..kriging.solver import Predictor
from ..kriging.trend import TrendSpec
from ..kriging.update import UpdatedPredictor
from .base import SurrogateModel
from .modules import centred_gibf, prepare_kernel, widened
from .results import describe_kernel, parameters_of, plain

_PROBES = 256
_MARGIN = 0.1  # The probes reach this share of each input's range beyond the data.


def _default_candidates(x: Tensor, shape: torch.Size, indicators: Any) -> list[Kernel]:
    dim = x.shape[-1]
    return [
        FBFKernel(ard_num_dims=dim),
        BIPEXPKernel(ard_num_dims=dim),
        PowerExponentialKernel(ard_num_dims=dim),
        *(centred_gibf(order, x, shape, indicators) for order in (1, 2, 4)),
    ]


def _named(candidates: Sequence[Kernel] | Mapping[str, Kernel]) -> dict[str, Kernel]:
    if isinstance(candidates, Kernel) or not candidates:
        raise ValueError(f"candidates must be a list of one kernel or more, got {candidates!r}.")
    if isinstance(candidates, Mapping):
        return {str(name): kernel for name, kernel in candidates.items()}
    names = [describe_kernel(kernel) for kernel in candidates]
    return {
        f"{name} #{k + 1}" if names.count(name) > 1 else name: kernel
        for k, (name, kernel) in enumerate(zip(names, candidates, strict=True))
    }


class _Blend(Module):
    """How the members are combined. Each tensor is ``batch x members``, or ``batch x 1``."""

    weights: Tensor
    scores: Tensor
    errors: Tensor
    factor: Tensor
    _batched_buffers = ("weights", "scores", "errors", "factor")

    def __init__(self, batch_shape: torch.Size, count: int, like: Tensor) -> None:
        super().__init__()
        self.batch_shape = batch_shape
        self.register_buffer("weights", like.new_full((*batch_shape, count), 1 / count))
        # Before a fit, and for a member that failed, these are infinite.
        self.register_buffer("scores", torch.full_like(self.weights, torch.inf))
        self.register_buffer("errors", torch.full_like(self.weights, torch.inf))
        self.register_buffer("factor", like.new_ones(*batch_shape, 1))


class AutoKrigingGP(SurrogateModel):
    """A weighted average of kriging models with different kernels. Use this if in doubt.

    Each member is fitted on its own, and scored by the geometric mean of two errors: its mean
    absolute leave-one-out error, and the error that it expects over the data's box, widened by a
    tenth on each side. Weights go with the score to the power -16. The covariance is the mixture's,
    so it includes the members' disagreement, times ``1 + 3 parameters / sites``.

    The model interpolates, unless it is given ``train_Yvar`` or a likelihood, or rows repeat an
    input with different outputs. Those are taken as replicates, as in :class:`StochasticKrigingGP`.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x m`` outputs. Each output and each data set has its own weights.
        train_Yvar: Known noise variances.
        candidates: Kernels, or a mapping from names to kernels. They are copied. The default is
            FBF, BIPEXP, the power exponential, and GIBF of orders 1, 2 and 4 about the data's
            centre.
        likelihood: Pass ``GaussianLikelihood()`` to learn the noise. Each member learns its own.

    The other arguments are those of :class:`KrigingGP`, and hold for every member.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        likelihood: Likelihood | None = None,
        *,
        candidates: Sequence[Kernel] | Mapping[str, Kernel] | None = None,
        trend: TrendSpec = "constant",
        objective: Objective = "map",
        max_sites: int = MAX_SITES,
        missing: Missing = "raise",
        cat_dims: CatDims = None,
    ) -> None:
        table = read_runs(train_X, train_Y, train_Yvar, deepcopy(likelihood), missing, cat_dims)
        method = "smoothed" if are_replicates(table.runs, likelihood) else None
        prior = {"candidates": candidates, "trend": trend, "objective": objective}
        settings = dict(prior, method=method, max_sites=max_sites)
        self._start(table, input_transform, outcome_transform, settings)

    def _assemble(self, data: Dataset, **settings: Any) -> None:
        candidates, trend, objective = map(settings.pop, ("candidates", "trend", "objective"))
        super()._assemble(data, **settings)
        x, shape, like = self._first().sites.x, self._parameter_batch, data.first.X
        indicators = self._scaling().indicators
        named = _named(
            _default_candidates(x, shape, indicators)
            if candidates is None
            else deepcopy(candidates)
        )
        kernels = [prepare_kernel(widened(k, indicators), x, shape, like) for k in named.values()]
        self._names, self.trend, self.objective = list(named), trend, objective
        own = None if noise_level(self.likelihood) is None else self.likelihood
        self.members = nn.ModuleList(
            Process(k, None, deepcopy(own), trend, objective) for k in kernels
        )
        # The model's own likelihood says what kind of noise there is. The members learn its size.
        self.likelihood.requires_grad_(False)
        self.blend = _Blend(shape, len(kernels), like)

    def _settings(self) -> dict[str, Any]:
        found = super()._settings()
        if found["likelihood"] is not None:  # The model's own is frozen; a member's is as given.
            found["likelihood"] = self._processes()[0].likelihood
        return found | {name: getattr(self, name) for name in ("candidates", "trend", "objective")}

    @property
    def candidates(self) -> dict[str, Kernel]:
        """Each member's covariance, by name."""
        return {n: p.covar_module for n, p in zip(self._names, self._processes(), strict=True)}

    def _processes(self) -> list[Process]:
        return list(self.members)  # type: ignore[arg-type]

    def _mixture(self, sites: Sites) -> Predictor:
        weights, processes = self.blend.weights.to(sites.y).unsqueeze(-2), self._frozen()
        shares = (weights / weights.sum(-1, keepdim=True)).split(1, dim=-1)
        used = [k for k, share in enumerate(shares) if share.any()]
        members = [self._solver.predictor(processes[k], sites) for k in used]
        factor = self.blend.factor.to(sites.y, copy=True).unsqueeze(-1)
        return mixture.MixturePredictor(members, [shares[k] for k in used], factor)

    def _solve(self, placement: Placement) -> Predictor:
        """The blend as a whole is conditioned: its members would each pull their own way."""
        sites, first = placement.sites, self._first().sites
        if self._format == 1:
            return self._mixture(sites)
        base = self._cache.value("first solved", [self], lambda: self._mixture(first))
        if sites.size == first.size:
            return base
        later = Sites._make([*(t[..., first.size :, :] for t in sites[:-2]), *sites[-2:]])
        return UpdatedPredictor(base, later, lambda: self._mixture(sites))

    def _fit(self, sites: Sites, options: Options) -> None:
        results = [fit_process(process, sites, options) for process in self._processes()]
        failed = torch.stack([result.failed for result in results], dim=-1)
        report_failures(failed.all(-1), next((r.error for r in results if r.error), None))
        for name, process, result in zip(self._names, self._processes(), results, strict=True):
            result.write_to(process)
            if result.failed.any():
                where = f" for batch members {result.failed.nonzero().tolist()}" * bool(
                    result.failed.dim()
                )
                warnings.warn(
                    f"The candidate {name} failed to fit{where}, and is dropped. "
                    f"The last error was: {result.error!r}",
                    OptimizationWarning,
                    stacklevel=3,
                )
        self._weigh(sites, failed)

    def _after_optimizer(self) -> None:
        self._weigh(self._first().sites, torch.zeros_like(self.blend.weights).bool())

    def _probes(self, sites: Sites) -> Points:
        low, high = self._data.first.X.aminmax(dim=-2, keepdim=True)
        unit = sobol(_PROBES, self._data.first.X, seed=0)
        unit = (unit * (1 + 2 * _MARGIN) - _MARGIN).expand(*low.shape[:-2], -1, -1)
        scaling = self._scaling()
        inputs = self._inputs if scaling.indicators is None else scaling.indicators.ranked
        points = scaling.points(inputs.spread(unit, low, high), training=True)
        # Where the margin leaves a transform's domain, a site stands in.
        valid = points.x.isfinite().all(-1, keepdim=True)
        return Points(
            points.x.where(valid, sites.x[..., :1, :]),
            points.raw.where(valid, sites.raw[..., :1, :]),
        )

    @torch.no_grad()
    def _weigh(self, sites: Sites, failed: Tensor) -> None:
        blend, probes = self.blend, self._probes(sites)
        errors, scores = (torch.full_like(failed, torch.inf, dtype=sites.y.dtype) for _ in range(2))
        for k, process in enumerate(self._frozen()):
            if not failed[..., k].all():
                predictor = self._solver.predictor(process, sites)
                both = mixture.score(predictor, probes, sites.average(predictor.noise()))
                errors[..., k], scores[..., k] = (value[..., 0, 0] for value in both)
        errors, scores = (t.masked_fill(failed | t.isnan(), torch.inf) for t in (errors, scores))
        weights = mixture.weights_from(scores).nan_to_num(1 / len(self.members))
        factors = torch.cat([variance_factor(p, sites) for p in self._processes()], dim=-1)
        factor = (weights * factors).sum(-1, keepdim=True)
        found = (t.to(blend.weights) for t in (weights, errors, scores, factor))
        blend.weights, blend.errors, blend.scores, blend.factor = found

    def _describe(self) -> dict[str, Any]:
        sites, blend, batch = self._first().sites, self.blend, self._parameter_batch
        members = {
            name: {
                "weight": plain(blend.weights[..., k], batch),
                "score": plain(blend.scores[..., k] * sites.scale[..., 0, 0], batch),
                "loo_mae": plain(blend.errors[..., k] * sites.scale[..., 0, 0], batch),
                "parameters": parameters_of(process, sites),
            }
            for k, (name, process) in enumerate(zip(self._names, self._frozen(), strict=True))
        }
        return {"members": members, "variance_factor": plain(blend.factor, batch)}
