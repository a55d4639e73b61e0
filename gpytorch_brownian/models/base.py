"""The base class of all models, which adds fitting to their data, predictions and diagnostics."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from ..common.progress import Progress
from ..kriging.fit import Options
from ..kriging.objective import LiveLoss
from ..kriging.process import Process
from ..kriging.trend import Trend
from .design import Design
from .diagnostics import DiagnosedModel


class SurrogateModel(DiagnosedModel):
    """The interface that all models of this package share."""

    _num_starts = 4

    @abstractmethod
    def _fit(self, design: Design, options: Options) -> None:
        """Find the parameters, and change none of them unless that succeeds."""

    def _check_trend(self, process: Process) -> None:
        sites = self._design().sites
        size = sites.active.sum(-2, keepdim=True)
        if (size <= Trend(process.trend, sites).rank).any():
            name = getattr(process.trend, "__name__", process.trend)
            raise ValueError(
                f"Too few points for the trend: train_X has {int(size.min())} distinct row(s), and "
                f"trend={name!r} needs more than it has terms. Add runs or use a simpler trend."
            )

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
        if type(mll) is not ExactMarginalLogLikelihood:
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
