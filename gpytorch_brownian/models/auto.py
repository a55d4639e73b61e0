"""Fit several kernels, and combine them by their out-of-sample error."""

import math
import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, Literal

import torch
from botorch.exceptions import OptimizationWarning
from botorch.utils.types import DEFAULT
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from torch import Tensor, nn

from ..common.boundary import Boundary, as_boundaries
from ..common.boundary_distance import BoundaryDistance
from ..common.devices import on_device
from ..common.inputs import Runs, Table
from ..data.dataset import Dataset
from ..data.noise import are_replicates, noise_level
from ..data.placement import Placement, place
from ..data.reader import CatDims, Missing, read_runs
from ..data.sites import Points, Sites
from ..fitting import blending
from ..fitting.fit import Options, report_failures
from ..kriging.adjusted import PinnedPredictor
from ..kriging.limited import Limit, LimitedPredictor
from ..kriging.member import ADDITIONS, MemberPredictor
from ..kriging.mixture import MixturePredictor
from ..kriging.process import Objective, Process
from ..kriging.trend import TrendSpec
from . import lineup, solving, training
from .base import SurrogateModel
from .modules import prepare_kernel, widened
from .results import parameters_of, plain
from .solvers import SolverName

_PROBES = 256
_MARGIN = 0.25  # The probes reach this share of each input's range beyond the data.
_TOLERANCE = 1e-3  # A default member stops when a step gains fewer nats than this for each site.


class _Blend(Module):
    """A ``Verdict`` as part of the model's state."""

    weights: Tensor
    scores: Tensor
    errors: Tensor
    factor: Tensor
    _batched_buffers = blending.Verdict._fields
    by_output = True  # Even where the outputs share the members.

    def __init__(self, batch_shape: torch.Size, count: int, like: Tensor) -> None:
        super().__init__()
        self.batch_shape = batch_shape
        self.register_buffer("weights", like.new_full((*batch_shape, count), 1 / count))
        # Before a fit, and for a member that failed, these are infinite.
        self.register_buffer("scores", torch.full_like(self.weights, torch.inf))
        self.register_buffer("errors", torch.full_like(self.weights, torch.inf))
        self.register_buffer("factor", like.new_ones(*batch_shape, 1))

    def take(self, verdict: blending.Verdict) -> None:
        for name, value in verdict._asdict().items():
            setattr(self, name, value.to(self.weights))


class AutoKrigingGP(SurrogateModel):
    """A weighted average of kriging models with different kernels. Use this if in doubt.

    Four of the default members also learn the simulator's roughness, and warps of the output and of
    the inputs. Members are weighted by their leave-one-out errors, and the covariance includes
    their disagreement. The posterior is a joint Gaussian in the user's units, whatever the warps.

    The model returns each run at its own input, unless it is given ``train_Yvar`` or a likelihood,
    or rows repeat an input with different outputs. Those are taken as replicates, as in
    :class:`StochasticKrigingGP`.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x m`` outputs. Each output and each data set has its own weights.
        train_Yvar: Known noise variances.
        likelihood: Pass ``GaussianLikelihood()`` to learn the noise. Each member learns its own.
        candidates: Kernels, or a mapping from names to kernels, in place of the default members.
            They are copied, and get neither roughness nor warps.
        warps: ``False`` keeps the scales of the inputs and of the output as they are.
        boundaries: Known limits of finite value, which the prediction then meets exactly.

    The other arguments are those of :class:`KrigingGP`, and hold for every member.
    """

    #: The default members' additions, if the user gave no candidates. See ``migration``.
    _defaults: lineup.Additions | None = None
    _members_solved = 3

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
        warps: bool = True,
        boundaries: Boundary | Sequence[Boundary] | None = None,
        trend: TrendSpec = "constant",
        objective: Objective = "map",
        outputs: Literal["independent", "shared"] = "independent",
        solver: SolverName = "auto",
        max_sites: int | None = None,
        missing: Missing = "raise",
        cat_dims: CatDims = None,
    ) -> None:
        table = read_runs(train_X, train_Y, train_Yvar, deepcopy(likelihood), missing, cat_dims)
        method = "smoothed" if are_replicates(table.runs, likelihood) else None
        without = set() if warps else {"input_warp", "output_warp"}
        if method or table.likelihood is not None:  # The noise stands for it.
            without.add("roughness")
        if trend in ("linear", "quadratic"):  # It is stated in the inputs as they are.
            without.add("input_warp")
        cusps = not isinstance(table.likelihood, GaussianLikelihood)
        additions = lineup.default_additions(without, cusps) if candidates is None else None
        prior = {"candidates": candidates, "additions": additions, "boundaries": boundaries}
        settings = dict(
            prior,
            trend=trend,
            objective=objective,
            method=method,
            outputs=outputs,
            solver=str(solver),
            max_sites=max_sites,
        )
        self._start(table, input_transform, outcome_transform, settings)
        self._defaults = additions
        self._check_limits(table.runs, "train_X")

    def _assemble(self, data: Dataset, **settings: Any) -> None:
        names = "candidates", "additions", "boundaries", "trend", "objective"
        candidates, additions, boundaries, *prior = map(settings.pop, names)
        super()._assemble(data, **settings)
        self.trend, self.objective = prior
        self.boundaries = as_boundaries(boundaries, self._inputs.names) if boundaries else ()
        self._set_members(list(additions) if candidates is None else None, candidates, additions)
        # The model's own likelihood says what kind of noise there is. The members learn its size.
        self.likelihood.requires_grad_(False)

    def _set_members(
        self, names: Sequence[str] | None, candidates: Any, additions: lineup.Additions | None
    ) -> None:
        """New members: the default kernels of these ``names``, or else the ``candidates``."""
        like, shape, indicators = (
            self._data.first.X,
            self._parameter_batch,
            self._scaling().indicators,
        )
        sites, members = self._first().sites, []
        noise = self._modules.get("members", [self])[0].likelihood  # type: ignore[index]
        noise = None if noise_level(noise) is None else noise
        if names is not None:
            candidates = lineup.default_kernels(names, sites.x, shape, indicators)
        candidates = lineup.named(candidates if names is not None else deepcopy(candidates))
        for name, kernel in candidates.items():
            kernel = prepare_kernel(widened(kernel, indicators), sites.x, shape, like)
            member = Process(kernel, None, deepcopy(noise), self.trend, self.objective)
            member.shared = self._shared
            for addition in (additions or {}).get(name, ()):
                setattr(member, addition, ADDITIONS[addition](member.view(sites)).to(like))
            members.append(member)
        self._names, self._additions = list(candidates), additions
        self.members, self.blend = (
            nn.ModuleList(members),
            _Blend(self._output_batch, len(members), like),
        )

    def _settings(self) -> dict[str, Any]:
        found = super()._settings() | {"additions": self._additions}
        if found["likelihood"] is not None:  # The model's own is frozen; a member's is as given.
            found["likelihood"] = self._processes()[0].likelihood
        names = "candidates", "boundaries", "trend", "objective"
        return found | {name: getattr(self, name) for name in names}

    def _check_limits(self, runs: Runs, name: str) -> None:
        if not self.boundaries:
            return
        BoundaryDistance(
            self.boundaries, self._data.first.X, self._data.first.X.shape[:-2]
        ).check_inside(runs.X, name)
        sites = place(runs.broadcast(), self._scaling(), self.likelihood, name == "train_X").sites
        for boundary in self.boundaries:
            if set(boundary.at) & set(self._inputs.categories):
                raise ValueError(f"A category has no limit, but {boundary} states one.")
            if not callable(boundary.value) and math.isinf(boundary.value):
                raise ValueError(f"A Gaussian cannot meet {boundary}. Use BoundaryGP for it.")
            limit = Limit(boundary, sites, self._scaling())
            on_it = (limit.distance(sites.raw) == 0) & (sites.known + sites.gain == 0)
            differs = limit.gaps.abs() > 1e-5 * self._first().sites.spread()
            if not limit.infinite and (on_it & differs).any():
                raise ValueError(f"{name} has a run on {boundary}, whose output contradicts it.")

    def _check_later(self, runs: Runs) -> None:
        super()._check_later(runs)
        self._check_limits(runs, "X")

    @property
    def candidates(self) -> dict[str, Kernel]:
        """Each member's covariance, by name. Under warps, it is that of the warped runs."""
        return {n: p.covar_module for n, p in zip(self._names, self._processes(), strict=True)}

    def _processes(self) -> list[Process]:
        return list(self.members)  # type: ignore[arg-type]

    def _used(self) -> list[int]:
        return [k for k, weights in enumerate(self.blend.weights.unbind(-1)) if weights.any()]

    def _solve(self, placement: Placement) -> MixturePredictor:
        sites, processes = placement.sites, self._frozen()
        weights = self.blend.weights.to(sites.y).unsqueeze(-2)
        shares = (weights / weights.sum(-1, keepdim=True)).split(1, dim=-1)
        used = self._used()
        first = self._first().sites
        members = [MemberPredictor(processes[k], sites, self._solver, first) for k in used]
        factor = self.blend.factor.to(sites.y, copy=True).unsqueeze(-1)
        return MixturePredictor(members, [shares[k] for k in used], factor)

    def _adjustments(self) -> list[Any]:
        found = super()._adjustments()
        if self.boundaries:
            found.append(lambda base: LimitedPredictor(base, self.boundaries, self._scaling()))
        return found + [PinnedPredictor] * (self._format > 1)

    @property
    def _num_starts(self) -> int:  # type: ignore[override]
        return 4 if self._additions is None and self._defaults is None else 2

    def _fit(self, sites: Sites, options: Options) -> None:
        model = self._copy()
        if options.num_starts > 1 and self._additions is None and self._defaults is not None:
            with on_device(sites.y.device):
                model._set_members(list(self._defaults), None, self._defaults)
        afresh = model._additions is not None and options.num_starts > 1
        if model._additions is not None:
            # More starts gain nothing here, so the first replaces the current parameters.
            options = options._replace(num_starts=options.num_starts - afresh, tolerance=_TOLERANCE)
        members = model._processes()
        verdict, results = blending.fit_members(
            members, sites, self._first().sites, self._probes(), options, afresh
        )
        failed = torch.stack([result.failed for result in results], dim=-1)
        report_failures(failed.all(-1), next((r.error for r in results if r.error), None))
        if model._names == self._names:
            self.members.load_state_dict(model.members.state_dict())
        else:
            self.members, self.blend = model.members, model.blend
            self._names, self._additions = model._names, model._additions
        self.blend.take(verdict)
        for name, result in zip(self._names, results, strict=True):
            if result.failed.any():
                where = f" for batch members {result.failed.nonzero().tolist()}"
                warnings.warn(
                    f"The candidate {name} failed to fit{where * bool(result.failed.dim())}, and "
                    f"is dropped. The last error was: {result.error!r}",
                    OptimizationWarning,
                    stacklevel=4,
                )

    def _after_optimizer(self) -> None:
        members, sites = self._processes(), training.sample(self, self._first().sites)
        for member in members:
            blending.settle_roughness(member, sites)
        losses = blending.losses_of(members, sites, self._solver)
        self.blend.take(blending.weigh(members, losses, sites, self._probes(), self._solver))

    def _probes(self) -> Points:
        return solving.probes(self, _PROBES, _MARGIN)

    def _describe(self) -> dict[str, Any]:
        sites, blend, batch = self._first().sites, self.blend, self._output_batch
        members = {
            name: {
                "weight": plain(blend.weights[..., k], batch),
                "score": plain(blend.scores[..., k] * sites.scale[..., 0, 0], batch),
                "loo_mae": plain(blend.errors[..., k] * sites.scale[..., 0, 0], batch),
                "parameters": parameters_of(process, sites),
            }
            for k, (name, process) in enumerate(zip(self._names, self._frozen(), strict=True))
        }
        return {
            "roughness": plain(self._solve(self._first()).roughness().sqrt() * sites.scale, batch),
            "members": members,
            "variance_factor": plain(blend.factor, batch),
        }
