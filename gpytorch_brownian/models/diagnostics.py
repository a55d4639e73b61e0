"""The part of every model that reports on itself."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from torch import Tensor

from ..common.inputs import Table
from ..kriging.predictor import Moments, Predictor
from ..kriging.sites import Points
from ..likelihoods.robust_nugget import check_perturbation
from ..numerics.safe import positive_or_one
from .design import Design
from .posterior import half_width, normal
from .prediction import PredictiveModel
from .results import LeaveOneOut, Summary, plain


class DiagnosedModel(PredictiveModel):
    """Weights, robustness, leave-one-out errors and the summary."""

    @abstractmethod
    def _describe(self, predictor: Predictor) -> dict[str, Any]:
        """The entries of :meth:`summary` that differ between models."""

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
        posterior: Any = GPyTorchPosterior(marginals)
        for warp in reversed(scaling.warps):
            posterior = warp.untransform_posterior(
                posterior, X=scaling.training_inputs(self.train_X)
            )
        return LeaveOneOut(posterior.mean, posterior.variance)

    def summary(self) -> Summary:
        """The fitted parameters, the leave-one-out scores and the nugget, as a printable dict."""
        (predictor, _), loo, Y = self._solved(), self.loo(), self.train_Y
        errors = Y - loo.mean
        covered = (errors.abs() <= half_width(0.95) * loo.variance.sqrt()).to(Y)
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
