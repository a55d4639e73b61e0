"""The part of every model that predicts."""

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
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.sampling import MCSampler
from torch import Tensor

from ..common.inputs import Runs, Table, as_table, as_variances, outputs_from_batch
from ..kriging.predictor import Moments, Predictor
from ..kriging.process import Process
from ..kriging.sites import Points
from .data import DataModel
from .design import Design, run_noise
from .posterior import half_width, normal, without_floor
from .scaling import Scaling

_EAGER_ENTRIES = 2**21  # Larger covariances are computed only if they are asked for.
_EAGER_POINTS = 512


class PredictiveModel(DataModel, FantasizeMixin):
    """A posterior is differentiable in its inputs and in fantasy points, not in the parameters."""

    @abstractmethod
    def _processes(self) -> list[Process]:
        """The model's own modules, as the solver takes them."""

    @abstractmethod
    def _solve(self, processes: list[Process], design: Design) -> Predictor:
        """Factorise, given frozen copies of the processes."""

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
    ) -> GPyTorchPosterior | TransformedPosterior:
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
        posterior: Any = GPyTorchPosterior(normal(moments, self.num_outputs, deferred))
        x = points.x if self.num_outputs == 1 else points.x.squeeze(-3)
        for warp in reversed(scaling.warps):
            posterior = warp.untransform_posterior(posterior, X=x)
        if posterior_transform is None:
            return posterior
        return without_floor(posterior_transform(posterior, X=x))

    @torch.no_grad()
    def _interval(self, X: Tensor, level: float, noise: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The prediction, and the ends of its central interval of probability ``level``."""
        z = half_width(level)
        posterior = self.posterior(X, observation_noise=noise)
        inner: Any = posterior
        warps: list[Callable[[Tensor], Tensor]] = []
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
        """As for ``ExactGP``: the prior in training mode, else the posterior; both scaled."""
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
