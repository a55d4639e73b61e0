"""Ordinary and universal kriging with any GPyTorch kernel."""

from typing import Any, Literal

from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..common.inputs import Table
from ..data.dataset import Dataset
from ..data.noise import KnownNoiseLikelihood
from ..data.placement import Placement
from ..data.reader import CatDims, Missing, read_runs
from ..data.sites import Sites
from ..fitting.calibration import variance_factor
from ..fitting.fit import Options, fit_process, report_failures
from ..kernels import BIPEXPKernel
from ..kernels.base import BaseKernel
from ..kriging.predictor import KrigingPredictor
from ..kriging.process import Objective, Process
from ..kriging.shared import SharedPredictor
from ..kriging.solver import Predictor
from ..kriging.trend import NAMED_TRENDS, TrendSpec
from . import protocol
from .base import SurrogateModel
from .modules import prepare_kernel, prepare_mean, widened
from .results import describe_kernel, parameters_of
from .solvers import SolverName


class KrigingGP(SurrogateModel):
    """Kriging: a Gaussian process plus a trend whose coefficients have a flat prior.

    Use this for a deterministic simulator when you have a kernel in mind, or want the fastest fit.
    With neither ``train_Yvar`` nor a likelihood, it interpolates.

    Args:
        train_X: ``batch x n x d`` inputs, or a data frame, whose names the model remembers.
        train_Y: ``batch x n x m`` outputs. Each output and each data set has its own parameters.
        train_Yvar: Known noise variances, shaped like ``train_Y``, or one number.
        covar_module: Any GPyTorch kernel; by default BIPEXP with a lengthscale for each input. It
            sees the scaled inputs, and is wrapped in a ``ScaleKernel`` if it has no amplitude.
            It is fitted in place, unless it has to be copied for a batch. Under ``"ml"``, a GIBF
            kernel also takes on the model's ``trend``.
        mean_module: A mean that is added to the trend. It sees and gives the user's units.
        likelihood: A ``GaussianLikelihood`` to learn the noise, on the scale of the transformed
            outputs; or a fixed-noise, robust or stochastic kriging likelihood in the user's units.
            Of the last, only the sites' noise is used, as ``train_Yvar``.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, ``None``, or a function from
            ``N x d`` inputs in the user's units to an ``N x q`` basis.
        objective: ``"reml"`` or ``"ml"``, or ``"map"`` for REML with default priors, and intervals
            that allow for fitted parameters and for the gaps of a grid. Priors that are registered
            on the modules count under all three.
        input_transform: By default, the data's range is scaled to the unit cube.
        outcome_transform: By default, the outputs are standardised.
        solver: ``"exact"``; or ``"local"``, whose cost grows at most in proportion to the runs.
            ``"auto"`` is exact up to 8,000 sites, or up to ``max_sites``, if memory allows.
        max_sites: Larger designs are refused.
        outputs: ``"shared"`` is for curves and fields: all outputs have one kernel and one
            factorisation, and each its own trend and amplitude.
        missing: ``"drop"`` leaves out, with a warning, the rows that have an empty cell.
        cat_dims: The positions or names of inputs that are categories. Words, and a data frame's
            categorical columns, need not be listed.

    Example:
        >>> model = KrigingGP(X, Y).fit()
        >>> posterior = model.posterior(X_new)
    """

    # Ax looks for the modules among the arguments that are not keyword-only.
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
        mean_module: Mean | None = None,
        trend: TrendSpec = "constant",
        objective: Objective = "map",
        outputs: Literal["independent", "shared"] = "independent",
        solver: SolverName = "auto",
        max_sites: int | None = None,
        missing: Missing = "raise",
        cat_dims: CatDims = None,
    ) -> None:
        prior = {
            "covar_module": covar_module,
            "mean_module": mean_module,
            "trend": trend,
            "outputs": outputs,
        }
        settings = dict(prior, objective=objective, solver=str(solver), max_sites=max_sites)
        table = read_runs(train_X, train_Y, train_Yvar, likelihood, missing, cat_dims)
        self._start(table, input_transform, outcome_transform, settings)

    def _default_kernel(self, x: Tensor) -> Kernel:
        return BIPEXPKernel(1.5, ard_num_dims=x.shape[-1])

    def _assemble(self, data: Dataset, **settings: Any) -> None:
        prior = [
            settings.pop(name) for name in ("covar_module", "mean_module", "trend", "objective")
        ]
        super()._assemble(data, **settings)
        self._set_prior(*prior)

    def _set_prior(
        self, kernel: Kernel | None, mean: Mean | None, trend: TrendSpec, objective: Objective
    ) -> None:
        sites, shape, like = self._first().sites, self._parameter_batch, self._data.first.X
        kernel = self._default_kernel(sites.x) if kernel is None else kernel
        kernel = widened(kernel, self._scaling().indicators)
        self.covar_module = prepare_kernel(kernel, sites.x, shape, like)
        self.mean_module = None if mean is None else prepare_mean(mean, sites.raw, shape, like)
        self.trend, self.objective = trend, objective
        covariance = self._processes()[0].covariance()
        if isinstance(covariance.base, BaseKernel):
            if not sites.noisy:
                covariance.base._check_sites(covariance.select(sites.x), sites.y)
            if objective == "ml" and trend in NAMED_TRENDS:
                covariance.base._leave_to(str(trend))

    def _settings(self) -> dict[str, Any]:
        names = "covar_module", "mean_module", "trend", "objective"
        return super()._settings() | {name: getattr(self, name) for name in names}

    def _processes(self) -> list[Process]:
        parts = self.covar_module, self.mean_module, self.likelihood, self.trend, self.objective
        process = Process(*parts)
        process.shared = self._shared
        return [process]

    def _solve(self, placement: Placement) -> Predictor:
        (process,), sites = self._frozen(), placement.sites
        if self._shared:
            return SharedPredictor(process, sites, self._judged(sites)[0].widening)
        return self._solver.predictor(process, sites)

    def _fit(self, sites: Sites, options: Options) -> None:
        self._optimise(sites, options)
        self._widen_for_parameters(sites)

    def _widen_for_parameters(self, sites: Sites) -> None:
        if (widening := self._judged(sites)[0].widening) is not None:
            self._widen(widening.squeeze(-1))

    def _judged(self, sites: Sites) -> list[Process]:
        """Fitted parameters are not known ones, so ``"map"`` widens the intervals for them.

        Without noise the amplitude moves no prediction. With learned noise it smooths a bit less.
        """
        (process,) = self._processes()
        plain = not sites.noisy or type(self.likelihood) is GaussianLikelihood
        if self.objective == "map" and process.amplitude_is_free and plain:
            process.widening = variance_factor(process, sites).unsqueeze(-1)
        return [process]

    def _optimise(self, sites: Sites, options: Options) -> Tensor:
        (process,) = self._processes()
        result = fit_process(process, sites, options)
        report_failures(result.failed, result.error)
        result.write_to(process)
        return result.loss

    def _widen(self, factor: Tensor) -> None:
        """Multiply the amplitude by ``batch x 1`` factors, unless the user has a say in it."""
        if self._processes()[0].amplitude_is_free:
            scale = self.covar_module.outputscale.detach()
            self.covar_module.outputscale = scale * factor.squeeze(-1).to(scale)

    def _describe(self) -> dict[str, Any]:
        return {
            "kernel": describe_kernel(self.covar_module),
            "trend": getattr(self.trend, "__name__", self.trend),
            "objective": self.objective,
            "parameters": parameters_of(self._frozen()[0], self._first().sites),
        }

    def forward(self, x: Tensor) -> MultivariateNormal:
        """A proper prior at ``x`` that stands in for the flat one, on the model's scale.

        The trend gets a variance far above that of any leave-one-out error, so that GPyTorch's
        likelihood is the restricted one and BoTorch's ``loo_cv`` estimates the trend again.
        """
        predictor, placement, _, data, *_ = self._solved()
        if self._adjustments():  # What a design cannot tell is no part of the prior.
            predictor = self._solve(placement)
        simple = type(self.likelihood) is KnownNoiseLikelihood or (
            type(self.likelihood) is GaussianLikelihood and data.runs.Yvar is None
        )
        plain = data.batch_shape == data.first.X.shape[:-2] and (placement.replicates == 1).all()
        if not (simple and plain and type(predictor) is KrigingPredictor):
            return super().forward(x)
        points = protocol.points_of(self, x).map(lambda tensor: tensor.to(data.first.X))
        mean, covariance = predictor.diffuse_prior(self._processes()[0], points)
        mean, covariance = mean.to(data.first.X), covariance.to(data.first.X)
        return MultivariateNormal(mean.squeeze(-1), DenseLinearOperator(covariance))
