"""The boundary-modified Gaussian process."""

import math
import warnings
from collections.abc import Sequence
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
from ..common.inputs import Runs, Table, as_runs, inputs_to_batch
from ..kernels import BoundaryScaleKernel, ProductMaternKernel
from ..kriging.calibration import variance_factor
from ..kriging.fit import Options
from ..kriging.process import Objective
from ..means import BoundaryMean
from .data import MAX_SITES
from .design import Design, separate_known_noise
from .kriging import KrigingGP
from .limit_check import contradicted, taper
from .modules import batched
from .saturate import Saturate
from .scaling import data_bounds, fit_input_transform, standardizer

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
    _implied: Tensor | None = None  # The sites that only repeat a limit.
    _num_starts = 1 + len(_STARTS)

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        *,
        boundaries: Boundary | Sequence[Boundary],
        covar_module: Kernel | None = None,
        likelihood: Likelihood | None = None,
        shared: bool = True,
        form: Literal["power", "cdf"] = "power",
        exact_limits: bool = True,
        objective: Objective = "map",
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        max_sites: int = MAX_SITES,
    ) -> None:
        runs = as_runs(train_X, train_Y, train_Yvar)
        self.boundaries, self.exact_limits = as_boundaries(boundaries), exact_limits
        with on_device(runs.X.device):
            likelihood, runs = separate_known_noise(likelihood, runs)
            diverges = any(b.value == math.inf for b in self.boundaries)
            if diverges and outcome_transform is DEFAULT:
                typical = torch.maximum(runs.Y.abs().mean(), runs.Y.abs().max() / 3).item()
                saturate = Saturate(1 / (typical or 1.0))
                standardize = standardizer(saturate(runs.Y)[0])
                outcome_transform = ChainedOutcomeTransform(
                    saturate=saturate, standardize=standardize
                )
            self._start(runs, likelihood, None, outcome_transform, max_sites)
            X, shape = inputs_to_batch(runs.X, self.num_outputs), self._parameter_batch
            if covar_module is None:
                covar_module = ProductMaternKernel(1.5, ard_num_dims=X.shape[-1])
            kernel = BoundaryScaleKernel(
                batched(covar_module, shape, X),
                self.boundaries,
                X,
                shared=shared,
                form=form,
                base_bounds=self._base_bounds(input_transform, runs),
                batch_shape=shape,
            )
            self._assemble(runs, kernel, self._mean(X, shared), None, objective)
        self._refresh()

    def _base_bounds(self, transform: Any, runs: Runs) -> Tensor | None:
        if transform is None:
            return None
        if transform is DEFAULT:
            return inputs_to_batch(data_bounds(runs.X), self.num_outputs)
        if type(transform) is not Normalize or hasattr(transform, "indices") or transform.reverse:
            raise UnsupportedError(
                "BoundaryGP takes a Normalize of all inputs or None as input_transform, "
                f"got {transform!r}."
            )
        fit_input_transform(transform, runs.X)
        return inputs_to_batch(transform.bounds, self.num_outputs)

    def _mean(self, X: Tensor, shared: bool) -> BoundaryMean:
        warps, sites = self._scaling().warps, self._design().sites
        mean = BoundaryMean(
            self.boundaries,
            X,
            constant=(sites.average(sites.y) * sites.scale + sites.offset)[..., 0, 0],
            shared=shared,
            transform=_Warps(warps) if warps else None,
            batch_shape=self._parameter_batch,
        )
        for boundary in self.boundaries:
            if not mean._value(boundary, X).isfinite().all():
                raise ValueError(
                    f"{boundary} is not finite at the training inputs, once transformed."
                )
        return mean

    def _set_runs(self, runs: Runs) -> None:
        if hasattr(self, "mean_module"):
            self.mean_module.distance.check_inside(runs.X, "X, counted after train_X,")
        super()._set_runs(runs)

    def _refresh(self) -> None:
        super()._refresh()
        if self.exact_limits and hasattr(self, "covar_module"):
            sites = super()._own_design().sites
            self._implied = taper(self.covar_module.base_kernel, self.mean_module, sites)

    def _own_design(self) -> Design:
        design = super()._own_design()
        if self._implied is None:
            return design
        active = design.sites.active * ~self._implied.to(design.sites.active.device)
        return design._replace(sites=design.sites._replace(active=active))

    def _fit(self, design: Design, options: Options) -> None:
        options, sites = options._replace(starts=_STARTS), design.sites
        (process,) = self._processes()
        loss = self._optimise(design, options)
        delta = self.covar_module.base_kernel.delta.max().item()
        suspects = list(self.boundaries) if delta > _SUSPECT_DELTA else []
        # A warm start skips the second fit. A saturated output is too sharply bent for it to judge.
        if options.num_starts > 1 and not any(b.value == math.inf for b in self.boundaries):
            suspects = contradicted(process, loss, sites, options) or suspects
        if self.objective == "map" and not sites.noisy:
            # Without noise the amplitude moves no prediction, only the intervals.
            self._widen(variance_factor(process, sites))
        if suspects:
            warnings.warn(
                f"The fitted delta is {delta:.3g}, and the data seem to contradict a limit: "
                f"delta is above {_SUSPECT_DELTA}, or another value fits far better. "
                f"Check {suspects}.",
                InputDataWarning,
                stacklevel=3,
            )
