"""Ordinary and universal kriging with any GPyTorch kernel."""

import warnings
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..common.devices import on_device
from ..common.inputs import Runs, Table, as_runs
from ..kernels import BIPEXPKernel, GIBFKernel
from ..kriging.fit import Options, fit_process
from ..kriging.predictor import KrigingPredictor, Predictor
from ..kriging.process import Objective, Process
from ..kriging.sites import Sites
from ..kriging.trend import NAMED_TRENDS, TrendSpec
from .base import SurrogateModel
from .data import MAX_SITES
from .design import Design, KnownNoiseLikelihood, separate_known_noise
from .modules import prepare_kernel, prepare_mean
from .results import describe_kernel, parameters_of


def report_failures(failed: Tensor, error: Exception | None) -> None:
    """Raise if no member of the batch could be fitted, and warn if only some could."""
    reason = f"The last error was: {error!r}" if error else "The likelihood was never finite."
    if failed.all():
        raise ModelFittingError(
            f"Every start failed, and the model is unchanged. {reason}"
        ) from error
    if failed.any():
        warnings.warn(
            f"Every start failed for the batch members {failed.nonzero().tolist()}, which keep "
            f"their starting parameters. {reason}",
            OptimizationWarning,
            stacklevel=5,
        )


def _check_plain_field(process: Process, sites: Sites) -> None:
    """Scaling puts sites on the axes, where the plain integrated Brownian field cannot vary."""
    covariance = process.covariance()
    if isinstance(covariance.base, GIBFKernel) and not covariance.base.generalized:
        pinned = covariance.diagonal(sites.x.expand(*sites.batch_shape, -1, -1)) == 0
        high, low = (
            sites.y.where(pinned, -torch.inf).amax(-2),
            sites.y.where(pinned, torch.inf).amin(-2),
        )
        if (high > low).any() and not sites.noisy:
            raise ValueError(
                "The plain integrated Brownian field is 0 wherever an input is at its origin, but "
                "runs with different outputs lie there. Move it, as in origin=-0.05."
            )


class KrigingGP(SurrogateModel):
    """Kriging: a Gaussian process plus a trend whose coefficients have a flat prior.

    Use this for a deterministic simulator when you have a kernel in mind, or want the fastest fit.
    With neither ``train_Yvar`` nor a likelihood, it interpolates.

    Args:
        train_X: ``batch x n x d`` inputs.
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
        objective: ``"reml"`` or ``"ml"``, or ``"map"`` for REML with weak default priors. Priors
            that are registered on the modules count under all three.
        input_transform: By default, the data's range is scaled to the unit cube.
        outcome_transform: By default, the outputs are standardised.
        max_sites: Larger designs are refused.

    Example:
        >>> model = KrigingGP(X, Y).fit()
        >>> posterior = model.posterior(X_new)
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        *,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        likelihood: Likelihood | None = None,
        trend: TrendSpec = "constant",
        objective: Objective = "map",
        input_transform: Any = DEFAULT,
        outcome_transform: Any = DEFAULT,
        max_sites: int = MAX_SITES,
    ) -> None:
        runs = as_runs(train_X, train_Y, train_Yvar)
        with on_device(runs.X.device):
            likelihood, runs = separate_known_noise(likelihood, runs)
            self._start(runs, likelihood, input_transform, outcome_transform, max_sites)
            self._assemble(runs, covar_module, mean_module, trend, objective)

    def _default_kernel(self, x: Tensor) -> Kernel:
        return BIPEXPKernel(ard_num_dims=x.shape[-1])

    def _assemble(
        self,
        runs: Runs,
        kernel: Kernel | None,
        mean: Mean | None,
        trend: TrendSpec,
        objective: Objective,
    ) -> None:
        sites, shape = self._design().sites, self._parameter_batch
        kernel = self._default_kernel(sites.x) if kernel is None else kernel
        self.covar_module = prepare_kernel(kernel, sites.x, shape, runs.X)
        self.mean_module = None if mean is None else prepare_mean(mean, sites.raw, shape, runs.X)
        self.trend, self.objective = trend, objective
        (process,) = self._processes()
        self._check_trend(process)
        _check_plain_field(process, sites)
        # A flat prior absorbs the trend's monomials. Plain likelihood would count them twice.
        base = process.covariance().base
        if objective == "ml" and isinstance(base, GIBFKernel) and trend in NAMED_TRENDS:
            base.trend = base.trend or trend  # type: ignore[assignment]

    def _processes(self) -> list[Process]:
        parts = self.covar_module, self.mean_module, self.likelihood, self.trend, self.objective
        return [Process(*parts)]

    def _solve(self, processes: list[Process], design: Design) -> Predictor:
        return KrigingPredictor(processes[0], design.sites)

    def _fit(self, design: Design, options: Options) -> None:
        self._optimise(design, options)

    def _optimise(self, design: Design, options: Options) -> Tensor:
        (process,) = self._processes()
        result = fit_process(process, design.sites, options)
        report_failures(result.failed, result.error)
        result.write_to(process)
        return result.loss

    def _widen(self, factor: Tensor) -> None:
        """Multiply the amplitude by ``batch x 1`` factors, unless the user has a say in it."""
        if self._processes()[0].amplitude_is_free:
            scale = self.covar_module.outputscale.detach()
            self.covar_module.outputscale = scale * factor.squeeze(-1).to(scale)

    def _describe(self, predictor: Predictor) -> dict[str, Any]:
        assert isinstance(predictor, KrigingPredictor)
        return {
            "kernel": describe_kernel(self.covar_module),
            "trend": getattr(self.trend, "__name__", self.trend),
            "objective": self.objective,
            "parameters": parameters_of(predictor.process, self._own_design().sites),
        }

    def forward(self, x: Tensor) -> MultivariateNormal:
        """A proper prior at ``x`` that stands in for the flat one, on the model's scale.

        The trend gets a variance far above that of any leave-one-out error, so that GPyTorch's
        likelihood is the restricted one and BoTorch's ``loo_cv`` estimates the trend again.
        """
        predictor, design = self._solved()
        simple = type(self.likelihood) is KnownNoiseLikelihood or (
            type(self.likelihood) is GaussianLikelihood and self._runs.Yvar is None
        )
        plain_rows = not self._imagined and (design.replicates == 1).all()
        if not (simple and plain_rows and type(predictor) is KrigingPredictor):
            return super().forward(x)
        points = self._model_points(x).map(lambda tensor: tensor.to(self._runs.X))
        mean, covariance = predictor.diffuse_prior(self._processes()[0], points)
        mean, covariance = mean.to(self._runs.X), covariance.to(self._runs.X)
        return MultivariateNormal(mean.squeeze(-1), DenseLinearOperator(covariance))
