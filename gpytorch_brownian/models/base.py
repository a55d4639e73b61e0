"""What every model does: fit, predict, and report on itself."""

from abc import abstractmethod
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.models.utils import fantasize as fantasize_flag
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from botorch.sampling import MCSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from ..common.inputs import Runs, Table, as_table, as_variances, outputs_from_batch
from ..common.progress import Progress
from ..kriging.fit import Options
from ..kriging.objective import LiveLoss
from ..kriging.predictor import Moments, Predictor
from ..kriging.process import Process
from ..kriging.sites import Points
from ..kriging.trend import Trend
from ..likelihoods.robust_nugget import check_perturbation
from ..numerics.safe import positive_or_one
from .data import DataModel
from .design import Design, run_noise
from .posterior import normal
from .results import LeaveOneOut, Summary, plain
from .scaling import Scaling

_EAGER_ENTRIES = 2**21  # Larger covariances are computed only if they are asked for.
_EAGER_POINTS = 512
_Z95 = 1.959963984540054


class SurrogateModel(DataModel, FantasizeMixin):
    """The interface that all models of this package share.

    A posterior is differentiable in its inputs and in fantasy points, but not in the parameters.
    """

    _num_starts = 4

    @abstractmethod
    def _processes(self) -> list[Process]:
        """The model's own modules, as the solver takes them."""

    @abstractmethod
    def _solve(self, processes: list[Process], design: Design) -> Predictor:
        """Factorise, given frozen copies of the processes."""

    @abstractmethod
    def _fit(self, design: Design, options: Options) -> None:
        """Find the parameters, and change none of them unless that succeeds."""

    @abstractmethod
    def _describe(self, predictor: Predictor) -> dict[str, Any]:
        """The entries of :meth:`summary` that differ between models."""

    def _check_trend(self, process: Process) -> None:
        sites = self._design().sites
        size = sites.active.sum(-2, keepdim=True)
        if (size <= Trend(process.trend, sites).rank).any():
            name = getattr(process.trend, "__name__", process.trend)
            raise ValueError(
                f"Too few points for the trend: train_X has {int(size.min())} distinct row(s), and "
                f"trend={name!r} needs more than it has terms. Add runs or use a simpler trend."
            )

    # Fitting.

    def fit(
        self,
        num_starts: int | None = None,
        *,
        max_iter: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Self:
        """Estimate the parameters, each data set and output on its own, and return the model.

        The fit is reproducible, and does not touch the global random state.

        Args:
            num_starts: How many starts to optimise from. The first is the current parameters, so
                1 is a warm start.
            max_iter: The most iterations for each start.
            seed: Chooses the other starts.
            progress: Whether to show progress. By default, for long fits on a terminal.

        Raises:
            ModelFittingError: If every start fails. The model is then as it was.
        """
        num_starts = self._num_starts if num_starts is None else num_starts
        if num_starts < 1 or max_iter < 1:
            raise ValueError(
                f"num_starts and max_iter must be 1 or more: {num_starts}, {max_iter}."
            )
        self._join_imagined()
        with (
            torch.inference_mode(False),
            Progress(f"Fitting {type(self).__name__}", show=progress) as bar,
        ):
            self._fit(self._design(), Options(num_starts, max_iter, seed, bar))
        return self.eval()

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Callable | None = None,
        optimizer: Callable | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: :meth:`fit`, or the optimiser that was passed to it."""
        if not isinstance(mll, ExactMarginalLogLikelihood):
            raise UnsupportedError(
                f"{type(self).__name__} cannot be fitted by {type(mll).__name__}. Use "
                "ExactMarginalLogLikelihood, and the model's own objective argument."
            )
        settings = dict(optimizer_kwargs or {})
        if optimizer is not None:
            optimizer(mll.train(), closure=closure, **settings)
            self._after_optimizer()
            return mll.eval()
        options = dict(settings.pop("options", None) or {})
        arguments = {
            k: kwargs[k] for k in ("num_starts", "max_iter", "seed", "progress") if k in kwargs
        }
        if "maxiter" in options:
            arguments["max_iter"] = options.pop("maxiter")
        if closure is not None or closure_kwargs or settings or options:
            raise UnsupportedError(
                "The model's own fit takes no closure, and of optimizer_kwargs only "
                "options={'maxiter': ...}. Pass optimizer= as well to use one of BoTorch's."
            )
        self.fit(**arguments)
        return mll.eval()

    def _after_optimizer(self) -> None:
        """Finish a fit that another optimiser has run."""

    def compute_custom_loss(
        self, mll: MarginalLogLikelihood | None = None, **kwargs: Any
    ) -> Tensor:
        """What :meth:`fit` minimises, for each site: the loss of BoTorch's ``get_loss_closure``."""
        self._join_imagined()
        # Fixing or replacing a parameter changes which priors count.
        learned = tuple(id(p) for p in self.parameters() if p.requires_grad)

        def build() -> list[LiveLoss]:
            return [LiveLoss(process, self._design().sites) for process in self._processes()]

        losses = [loss() for loss in self._cached("loss", self._transforms(), build, learned)]
        return sum(losses[1:], losses[0])

    # Predicting.

    def _frozen(self) -> list[Process]:
        """Copies of the processes in the solver's precision, which later changes do not reach."""

        def freeze() -> list[Process]:
            dtype = self._scaling().dtype
            return [deepcopy(p).to(dtype).requires_grad_(False).eval() for p in self._processes()]

        return self._cached("frozen", [self], freeze)

    def _solved(self) -> tuple[Predictor, Design]:
        def solve() -> tuple[Predictor, Design]:
            design = self._design()
            return self._solve(self._frozen(), design), design

        tracked = any(t is not None and t.requires_grad for runs in self._imagined for t in runs)
        if tracked and torch.is_grad_enabled():
            return solve()
        return self._cached("solved", [self], solve)

    def _points(self, X: Table, scaling: Scaling) -> Points:
        X = as_table(X, "X", self._runs.X, self._runs.X.shape[-1])
        batch = self.batch_shape
        if batch:
            try:
                torch.broadcast_shapes(X.shape[:-2], batch)
            except RuntimeError:
                raise ValueError(
                    f"X has shape {tuple(X.shape)}, which does not fit the model's batch shape "
                    f"{tuple(batch)}."
                ) from None
        return scaling.points(X[(None,) * (len(batch) + 2 - X.dim())])

    def _new_run_noise(self, predictor: Predictor, points: Points, mean: Tensor) -> Tensor:
        known, gain = run_noise(self.likelihood, points.raw, mean, self._scaling())
        if self._runs.Yvar is not None:
            known = known + predictor.sites.known[..., : self._runs.Y.shape[-2], :].mean(-2, True)
        return known if predictor.level is None else known + gain * predictor.level

    def posterior(  # type: ignore[override]
        self,
        X: Table,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at ``batch x q x d`` inputs, the trend's uncertainty included.

        Args:
            X: The inputs. For many points, the covariance is computed only if it is asked for.
            output_indices: The outputs wanted; by default all.
            observation_noise: ``True`` adds the noise of one new run. With ``train_Yvar``, that
                is its mean. A tensor gives the variances to add, in the user's units.
            posterior_transform: A BoTorch posterior transform.
        """
        if self.training:
            self.eval()
        if output_indices is not None and list(output_indices) != list(range(self.num_outputs)):
            if (
                torch.is_tensor(observation_noise)
                and observation_noise.shape[-1] == self.num_outputs
            ):
                observation_noise = observation_noise[..., output_indices]
            subset = partial(self.subset_output, list(output_indices))
            part = (
                subset() if self._imagined else self._cached(f"of {output_indices}", [self], subset)
            )
            return part.posterior(X, None, observation_noise, posterior_transform)
        scaling, (predictor, _) = self._scaling(), self._solved()
        points, dtype = self._points(X, scaling), self._runs.Y.dtype
        count = points.x.shape[-2]
        entries = (
            count**2
            * torch.broadcast_shapes(points.x.shape[:-2], predictor.sites.batch_shape).numel()
        )
        joint = 1 < count <= _EAGER_POINTS and entries <= _EAGER_ENTRIES
        mean, spread = predictor.predict(points, True) if joint else predictor.marginals(points)

        noise: Tensor | None = None
        if torch.is_tensor(observation_noise):
            noise = as_variances(
                observation_noise, "observation_noise", outputs_from_batch(mean, self.num_outputs)
            )
            noise = scaling.outputs(noise) / scaling.scale.square()
        elif observation_noise:
            noise = self._new_run_noise(predictor, points, mean)

        def finish(spread: Tensor, is_matrix: bool) -> Tensor:
            if noise is not None:
                spread = spread + (torch.diag_embed(noise.squeeze(-1)) if is_matrix else noise)
            return (spread * scaling.scale.square()).to(dtype)

        tracked = torch.is_grad_enabled()

        def covariance() -> Tensor:
            with torch.set_grad_enabled(tracked):
                return finish(predictor.predict(points, True).spread, True)

        moments = Moments((mean * scaling.scale + scaling.offset).to(dtype), finish(spread, joint))
        deferred = None if joint or count == 1 else covariance
        posterior: Posterior = GPyTorchPosterior(normal(moments, self.num_outputs, deferred))
        x = points.x if self.num_outputs == 1 else points.x.squeeze(-3)
        for warp in reversed(scaling.warps):
            posterior = warp.untransform_posterior(posterior, X=x)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=x)

    @torch.no_grad()
    def _interval(self, X: Tensor, z: float, noise: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The prediction, and the quantiles ``z`` standard deviations either side of the Gaussian."""
        posterior: Any = self.posterior(X, observation_noise=noise)
        inner, warps = posterior, []
        while isinstance(inner, TransformedPosterior):
            inner, warps = inner._posterior, [inner.sample_transform, *warps]
        ends = [inner.mean + sign * z * inner.variance.sqrt() for sign in (-1, 1)]
        for warp in warps:
            ends = [warp(end) for end in ends]
        return posterior.mean, torch.minimum(*ends), torch.maximum(*ends)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A batch of models, each conditioned on one sample of new runs at ``X``."""
        if observation_noise is not None and not torch.is_tensor(observation_noise):
            raise TypeError(f"observation_noise must be a tensor or None, got {observation_noise}.")
        X = as_table(X, "X", self._runs.X, self._runs.X.shape[-1])
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], self.batch_shape), -1, -1)
        noise, rows = observation_noise, (*X.shape[:-1], self.num_outputs)
        if X.shape[-2] == 0:
            return self._imagine(Runs(X, X.new_empty(*sampler.sample_shape, *rows)))
        if noise is not None and self._scaling().warps:
            raise UnsupportedError("observation_noise needs an affine outcome transform.")
        with fantasize_flag():
            Y = sampler(self.posterior(X, observation_noise=True if noise is None else noise))
        variances = self._typical_variances(X) if noise is None else noise.to(Y).expand(rows)
        return self._imagine(Runs(X, Y, variances))

    def _typical_variances(self, X: Tensor) -> Tensor | None:
        """The mean of ``train_Yvar``, for each row of ``X``."""
        known = self._runs.Yvar
        return None if known is None else known.mean(-2, True).expand(*X.shape[:-1], -1)

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> Any:
        """As for ``ExactGP``: the prior in training mode, else the posterior on the model's scale."""
        if self.training:
            return super().__call__(*inputs, **kwargs)
        moments = self._solved()[0].predict(self._model_points(inputs[0]), True)
        return normal(Moments(*(part.to(self._runs.Y) for part in moments)), 1)

    def _model_points(self, x: Tensor) -> Points:
        """Points from inputs that are laid out and transformed like ``train_inputs``."""
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        x = x[(None,) * (len(self._parameter_batch) + 2 - x.dim())]
        other = x
        if hasattr(self, "input_transform"):
            move = (
                self.input_transform.preprocess_transform
                if self.training
                else self.input_transform.untransform
            )
            other = move(x) if self.num_outputs == 1 else move(x.movedim(-3, 0)).movedim(0, -3)
        points = Points(other, x) if self.training else Points(x, other)
        return points.map(lambda tensor: tensor.to(self._scaling().dtype))

    def forward(self, x: Tensor) -> Any:
        raise UnsupportedError(
            f"This {type(self).__name__} has no prior that GPyTorch could use alone. Fit it with "
            "fit() or fit_gpytorch_mll, and cross-validate it with loo()."
        )

    # Diagnostics.

    def _pointwise(self, X: Table, fn: Callable[[Tensor, Design], Tensor]) -> Tensor:
        predictor, design = self._solved()
        points = self._points(X, self._scaling())

        def on_rows(block: Points) -> Tensor:
            by_site = predictor.weights(block).mT / design.replicates
            return fn(design.by_row(by_site).mT, design)

        return predictor.in_blocks(on_rows, points).to(self._runs.Y.dtype)

    def weights(self, X: Table) -> Tensor:
        """The weight of each training row in the prediction at each row of ``X``.

        Returns:
            ``len(X) x n`` for one output, and ``m x len(X) x n`` for several, after any batch.
        """
        return self._pointwise(X, lambda weights, _: weights)

    @property
    def _perturbation(self) -> str:
        return getattr(self.likelihood, "perturbation", "additive")

    def _error_sizes(self, design: Design, perturbation: str) -> Tensor:
        """How large an error of unit size is at each site."""
        check_perturbation(perturbation)
        sites = design.sites
        return (
            sites.y * sites.scale + sites.offset
            if perturbation != "additive"
            else torch.ones_like(sites.active)
        )

    def _penalty(self, design: Design, perturbation: str) -> Tensor:
        """What a site's squared weight adds to the squared rc-value."""
        return self._error_sizes(design, perturbation).square() / design.replicates

    def rc_value(self, X: Table, perturbation: str | None = None, relative: bool = False) -> Tensor:
        """How much the prediction magnifies errors in the outputs: Siem and den Hertog's rc-value.

        Errors of Euclidean norm ``nu`` move the prediction by at most ``nu`` times this value.

        Args:
            X: The inputs.
            perturbation: ``"additive"`` gives ``|c|``, the norm of the weights.
                ``"multiplicative"`` gives ``|y c|``. By default, the model's own kind.
            relative: Give the paper's relative value ``|c|^2 / max |c_i|``: the same worst move,
                over the largest single error that causes it.

        Returns:
            One value for each row of ``X``, laid out like :meth:`weights`.
        """

        def norm(weights: Tensor, design: Design) -> Tensor:
            sizes = self._error_sizes(design, perturbation or self._perturbation)
            weights = weights * design.by_row(sizes).mT
            value = weights.norm(dim=-1, keepdim=True)
            return (
                value.square() / positive_or_one(weights.abs().amax(-1, True))
                if relative
                else value
            )

        return self._pointwise(X, norm).squeeze(-1)

    @torch.no_grad()
    def loo(self) -> LeaveOneOut:
        """Predict each training row from the other sites, at the current parameters.

        The trend is estimated again for each. The variance includes the row's own noise, so
        ``(train_Y - mean) / variance.sqrt()`` should look standard normal.
        """
        (predictor, design), scaling = self._solved(), self._scaling()
        mean, variance = predictor.loo()
        variance = variance + predictor.noise() * (design.replicates - 1)
        parts = mean * scaling.scale + scaling.offset, variance * scaling.scale.square()
        mean, variance = (design.by_row(part).to(self._runs.Y) for part in parts)
        marginals = normal(
            Moments(mean, variance), self.num_outputs, lambda: variance.squeeze(-1).diag_embed()
        )
        posterior: Posterior = GPyTorchPosterior(marginals)
        for warp in reversed(scaling.warps):
            posterior = warp.untransform_posterior(
                posterior, X=scaling.training_inputs(self.train_X)
            )
        return LeaveOneOut(posterior.mean, posterior.variance)

    def summary(self) -> Summary:
        """The fitted parameters, the leave-one-out scores and the nugget, as a printable dict."""
        (predictor, _), loo, Y = self._solved(), self.loo(), self.train_Y
        errors = Y - loo.mean
        covered = (errors.abs() <= _Z95 * loo.variance.sqrt()).to(Y)
        nugget = predictor.nugget * predictor.sites.scale.square()
        batch = predictor.sites.batch_shape
        return Summary(
            model=type(self).__name__,
            runs=Y.shape[-2],
            inputs=self._runs.X.shape[-1],
            **self._describe(predictor),
            nugget=plain(nugget.expand(*batch, 1, 1), batch),
            loo_rmse=plain(errors.square().mean(-2).sqrt(), self.batch_shape),
            loo_coverage_95=plain(covered.mean(-2), self.batch_shape),
        )
