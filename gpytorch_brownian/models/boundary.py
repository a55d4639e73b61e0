"""The boundary-modified Gaussian process."""

import math
import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Literal

import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms.input import Normalize
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..common.boundary import Boundary, as_boundaries
from ..common.devices import on_device
from ..common.inputs import Runs, Table, inputs_to_batch
from ..data.dataset import MAX_SITES, Dataset
from ..data.placement import Placement
from ..data.reader import CatDims, Missing, read_runs
from ..data.saturate import Saturate
from ..data.scaling import data_bounds, fit_input_transform, standardizer
from ..data.sites import Sites
from ..fitting.fit import PROGRESS_STEPS, Options
from ..fitting.limits import contradicted, exact_reach
from ..kernels import BoundaryScaleKernel, ProductMaternKernel
from ..kriging.process import Objective
from ..kriging.solver import Predictor
from ..means import BoundaryMean
from .base import SurrogateModel
from .kriging import KrigingGP
from .migration import FORMAT
from .modules import batched, widened

_SUSPECT_DELTA = 0.1
# The paper's starting values. Its theta is sqrt(2) lengthscales.
_STARTS = tuple(
    {"eta": eta, "lengthscale": theta / math.sqrt(2)}
    for eta in (1.0, 0.5, 2.0, 3.0)
    for theta in (0.91, 2.55)
)


class _Warps:
    """The outcome transform's warps, for the boundaries' values."""

    def __init__(self, warps: list[OutcomeTransform]) -> None:
        self.warps = warps

    def __call__(self, values: Tensor) -> Tensor:
        for warp in self.warps:
            values = warp(values)[0]
        return values


def _saturating(Y: Tensor) -> OutcomeTransform:
    saturate = Saturate(1 / (torch.maximum(Y.abs().mean(), Y.abs().max() / 3).item() or 1.0))
    return ChainedOutcomeTransform(saturate=saturate, standardize=standardizer(saturate(Y)[0]))


def _base_bounds(transform: Any, runs: Runs) -> Tensor | None:
    if transform is None:
        return None
    if transform is DEFAULT:
        return inputs_to_batch(data_bounds(runs.X), runs.Y.shape[-1])
    if type(transform) is not Normalize or hasattr(transform, "indices") or transform.reverse:
        raise UnsupportedError(
            "BoundaryGP takes a Normalize of all inputs or None as input_transform, "
            f"got {transform!r}."
        )
    fit_input_transform(transform, runs.X)
    return inputs_to_batch(transform.bounds, runs.Y.shape[-1])


class BoundaryGP(KrigingGP):
    """Tan's boundary-modified Gaussian process, which respects known limits of the output.

    Use this when physics says what the output tends to as some inputs go to zero, to infinity or to
    an end of their range. It joins a :class:`BoundaryMean` and a :class:`BoundaryScaleKernel`. As
    in the paper, the mean's constant is a parameter, so :meth:`loo` is the check of its section
    3.3.

    Args:
        train_X: ``batch x n x d`` inputs.
        train_Y: ``batch x n x m`` outputs. The boundaries hold for each of them.
        train_Yvar: Known noise variances.
        boundaries: The known limits, in the user's units.
        covar_module: The base kernel; by default the paper's product Matern 3/2.
        shared: ``False`` gives each boundary its own ``alpha`` and ``eta``.
        form: ``"power"`` for the variance (3.6), or ``"cdf"`` for its variant (3.9).
        exact_limits: In the paper, ``delta`` lets the prediction miss a limit even where no run
            asks for that. By default the variance therefore falls to 0 at each boundary, over half
            the distance to the nearest run off it. An exact run that lies on a boundary and
            disagrees with it outranks the limit, and that boundary keeps the paper's variance.
        objective: ``"ml"`` is the paper's fit, and its intervals are often far too narrow.
            ``"map"`` adds priors and, without noise, multiplies the fitted amplitude by
            ``1 + 3 parameters / sites``.
        input_transform: The default, a ``Normalize``, or ``None``. It scales the inputs of the base
            kernel alone, because distances to the limits are measured in the user's units.
        outcome_transform: The limits pass through it too. If one of them is infinite, the default
            is :class:`Saturate` at a rate that suits the outputs, and then ``Standardize``.

    The other arguments are those of :class:`KrigingGP`.
    """

    mean_module: BoundaryMean
    _num_starts = 1 + len(_STARTS)

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        covar_module: Kernel | None = None,
        likelihood: Likelihood | None = None,
        *,
        boundaries: Boundary | Sequence[Boundary],
        shared: bool = True,
        form: Literal["power", "cdf"] = "power",
        exact_limits: bool = True,
        objective: Objective = "map",
        max_sites: int = MAX_SITES,
        missing: Missing = "raise",
        cat_dims: CatDims = None,
    ) -> None:
        table = read_runs(train_X, train_Y, train_Yvar, likelihood, missing, cat_dims)
        runs = table.runs
        boundaries = as_boundaries(boundaries, table.inputs.names)
        with on_device(runs.X.device):
            if outcome_transform is DEFAULT and any(b.value == math.inf for b in boundaries):
                outcome_transform = _saturating(runs.Y)
            base_bounds = _base_bounds(input_transform, runs)
        prior = {"covar_module": covar_module, "base_bounds": base_bounds, "boundaries": boundaries}
        settings = dict(prior, objective=objective, max_sites=max_sites)
        options = {"shared": shared, "form": form, "exact_limits": exact_limits}
        self._start(table, None, outcome_transform, settings | options)
        self._check_limits(runs.X, "train_X")

    def _assemble(self, data: Dataset, **settings: Any) -> None:
        kernel, objective, exact = map(settings.pop, ("covar_module", "objective", "exact_limits"))
        options = {name: settings.pop(name) for name in ("shared", "form", "base_bounds")}
        boundaries = as_boundaries(settings.pop("boundaries"), settings["columns"][0].names)
        SurrogateModel._assemble(self, data, **settings)
        self.boundaries, self.exact_limits = boundaries, exact
        X, shape = inputs_to_batch(data.first.X, self.num_outputs), self._parameter_batch
        if (indicators := self._scaling().indicators) is not None:
            X, bounds = indicators(X, X), options["base_bounds"]
            if any(i in indicators.dims for boundary in boundaries for i in boundary.at):
                raise ValueError(f"A category has no limit, but {boundaries} state one.")
            if bounds is not None:
                ends = bounds[..., indicators.sources]
                for k, i in enumerate(indicators.sources):
                    if i in indicators.dims:
                        ends[..., k] = ends.new_tensor([0.0, 1.0])
                options["base_bounds"] = ends
        kernel = ProductMaternKernel(1.5, ard_num_dims=X.shape[-1]) if kernel is None else kernel
        kernel = batched(widened(kernel, indicators), shape, X)
        kernel = BoundaryScaleKernel(kernel, boundaries, X, batch_shape=shape, **options)
        warps, sites = self._scaling().warps, self._first().sites
        mean = BoundaryMean(
            boundaries,
            X,
            constant=(sites.average(sites.y) * sites.scale + sites.offset)[..., 0, 0],
            shared=options["shared"],
            transform=_Warps(warps) if warps else None,
            batch_shape=shape,
        )
        self._set_prior(kernel, mean, None, objective)
        self._settle()

    def _settings(self) -> dict[str, Any]:
        kernel = self.covar_module.base_kernel
        found = {name: getattr(self, name) for name in ("boundaries", "exact_limits", "objective")}
        found |= {name: kernel._arguments()[name] for name in ("shared", "form", "base_bounds")}
        return SurrogateModel._settings(self) | found | {"covar_module": kernel.base_kernel}

    def _settle(self) -> None:
        super()._settle()
        if self.exact_limits:
            kernel, sites = self.covar_module.base_kernel, self._first().sites
            kernel._taper_to(sites.raw.to(kernel.raw_delta))
            kernel.reach = exact_reach(kernel, self.mean_module, sites)[0]
            kernel._slack = self._format > 1

    def _check_limits(self, X: Tensor, name: str) -> None:
        self.mean_module.distance.check_inside(X, name)
        for boundary in self.boundaries:
            values = self.mean_module._value(
                boundary, inputs_to_batch(X.detach(), self.num_outputs)
            )
            if not values.isfinite().all():
                raise ValueError(f"{boundary} is not finite at {name}, once transformed.")

    def _check_later(self, runs: Runs) -> None:
        self._check_limits(runs.X, "X")
        super()._check_later(runs)

    def _conditioned(self, runs: Runs) -> "BoundaryGP":
        model = super()._conditioned(runs)
        kernel, X = model.covar_module.base_kernel, inputs_to_batch(runs.X, self.num_outputs)
        if self._format == 1 and self.exact_limits and (kernel.distance(X) < kernel.reach).any():
            model._format = FORMAT
            model._settle()
        return model

    def _placement(self) -> Placement:
        placement, kernel = super()._placement(), self.covar_module.base_kernel
        if not self.exact_limits:
            return placement
        return placement._replace(sites=exact_reach(kernel, self.mean_module, placement.sites)[1])

    def _adjustments(self) -> list[Any]:
        return []

    def _solve(self, placement: Placement) -> Predictor:
        (process,) = self._frozen()
        if self.exact_limits and self._data.later:  # One of them may outrank a limit.
            kernel = process.covar_module.base_kernel
            reach = exact_reach(kernel, process.mean_module, placement.sites)[0]  # type: ignore[arg-type]
            if (reach != kernel.reach).any():
                process = deepcopy(process)
                process.covar_module.base_kernel.reach = reach
        return self._solver.predictor(process, placement.sites)

    def _fit(self, sites: Sites, options: Options) -> None:
        options = options._replace(starts=_STARTS)
        (process,) = self._processes()
        # A warm start skips the second fit. A saturated output is too bent for it to judge.
        checked = options.num_starts > 1 and not any(b.value == math.inf for b in self.boundaries)
        options.progress.total = PROGRESS_STEPS * (1 + checked)
        loss = self._optimise(sites, options)
        delta = self.covar_module.base_kernel.delta.max().item()
        suspects = list(self.boundaries) if delta > _SUSPECT_DELTA else []
        if checked:
            suspects = contradicted(process, loss, sites, options) or suspects
        self._widen_for_parameters(sites)
        if suspects:
            warnings.warn(
                f"The fitted delta is {delta:.3g}, and the data seem to contradict a limit: "
                f"delta is above {_SUSPECT_DELTA}, or another value fits far better. "
                f"Check {suspects}.",
                InputDataWarning,
                stacklevel=4,
            )
