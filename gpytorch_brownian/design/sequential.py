"""Run a simulator where the surrogate asks for it."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from ..common.inputs import Runs, Table, as_runs, as_table, as_tensor
from ..common.progress import Progress
from ..data.noise import noise_level
from ..models.base import SurrogateModel
from ..models.kriging import KrigingGP
from ..numerics.safe import positive_or_one, solve_dtype
from .acquisition import CRITERIA, Criterion, next_point, space_filling

#: A model class, or any function from ``train_X, train_Y`` to an unfitted model.
ModelFactory = Callable[[Tensor, Tensor], SurrogateModel]

_ROUNDING = 1e-3  # Of each input's range.
_GROWTH = 1.2  # A fit from many starts is due when the design has grown by this factor.


class SequentialDesign:
    """A design that grows run by run: :meth:`ask` for points, and :meth:`tell` their results.

    Use it directly when the simulator runs elsewhere, and :func:`sequential_design` otherwise.
    Each refit starts from the last parameters, with a full search whenever the design has grown by
    a fifth.

    Args:
        bounds: ``2 x d`` lower and upper bounds.
        criterion: ``"variance"`` picks the least certain point. ``"integrated_variance"`` picks the
            one that lowers the mean variance over the bounds most. ``"expected_improvement"``
            looks for the optimum.
        model: A model class or a function of ``train_X, train_Y``, such as
            ``functools.partial(BoundaryGP, boundaries=...)``.
        num_initial: The size of the Sobol design that comes first; by default ``2 d + 2``, and at
            least 5. Runs told before the first :meth:`ask` count toward it.
        maximize: Whether expected improvement looks for the largest output, as in BoTorch.
        interval_width: Tan's rule: stop once a new run falls inside its prediction interval, and
            that interval, before the run, was no wider than this.
        level: The probability of that interval.
        seed: Chooses the initial design and the optimisers' starts.

    Attributes:
        pending: Points that were asked for and not told yet. Later asks take them into account.
        failed: Points given to :meth:`tell_failed`, and those at which :meth:`run` got NaN or
            infinity. They are not asked for again.
        stop_reason: ``"interval"`` once the rule is met. :func:`sequential_design` also sets
            ``"budget"``, ``"interrupt"`` and ``"error"``.
    """

    def __init__(
        self,
        bounds: Table,
        criterion: Criterion = "variance",
        *,
        model: ModelFactory = KrigingGP,
        num_initial: int | None = None,
        maximize: bool = True,
        interval_width: float | None = None,
        level: float = 0.98,
        seed: int = 0,
    ) -> None:
        given = as_table(bounds, "bounds").detach()
        # Points are asked for in the bounds' precision, but nothing that is told gets rounded.
        self._dtype, self.bounds = given.dtype, given.to(solve_dtype(given.device), copy=True)
        if self.bounds.dim() != 2 or len(self.bounds) != 2 or (self.bounds.diff(dim=0) < 0).any():
            raise ValueError(f"bounds must be 2 x d, lower then upper, got {self.bounds.tolist()}.")
        if criterion not in CRITERIA:
            raise ValueError(f"criterion must be one of {CRITERIA}, got {criterion!r}.")
        cls = getattr(model, "func", model)
        foreign = isinstance(cls, type) and not issubclass(cls, SurrogateModel)
        if foreign or isinstance(model, torch.nn.Module):
            raise TypeError(
                "model must be one of this package's model classes, or a function that builds such "
                f"a model, got {getattr(cls, '__name__', 'an instance')}."
            )
        self.num_initial = (
            max(5, 2 * self.bounds.shape[-1] + 2) if num_initial is None else num_initial
        )
        if self.num_initial < 2 or not 0 < level < 1:
            raise ValueError(
                f"num_initial must be 2 or more and level in (0, 1): {num_initial}, {level}."
            )
        self.criterion, self.maximize, self.seed = criterion, maximize, seed
        self.interval_width, self.level = interval_width, level
        self.pending = self.failed = self.bounds[:0]
        self.stop_reason: Literal["interval", "budget", "interrupt", "error"] | None = None
        self._factory = model
        self._runs = Runs(self.bounds[:0], self.bounds[:0, :1])
        self._model: SurrogateModel | None = None
        self._fitted_size = self._searched_size = self._sobol_used = self._asked = 0

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any], SurrogateModel | None]:
        """The constructor's arguments, the other attributes, and the model."""
        names = "criterion", "num_initial", "maximize", "interval_width", "level", "seed"
        arguments = {name: getattr(self, name) for name in names}
        arguments |= {"bounds": self.bounds, "model": self._factory}
        names = "pending", "failed", "stop_reason", "_dtype", "_runs"  # type: ignore[assignment]
        counts = "_fitted_size", "_searched_size", "_sobol_used", "_asked"
        return arguments, {name: getattr(self, name) for name in names + counts}, self._model

    def _restore(self, load_model: Callable[[Callable], SurrogateModel | None]) -> None:
        """The factory supplies whatever code of the user's the model needs."""
        self._runs = Runs(*self._runs)
        self._model = load_model(lambda: self._factory(self.X, self.Y)._settings())

    @property
    def X(self) -> Tensor:
        """The inputs of all finished runs: ``n x d``."""
        return self._runs.X

    @property
    def Y(self) -> Tensor:
        """Their outputs: ``n x m``."""
        return self._runs.Y

    @property
    @torch.inference_mode(False)
    def model(self) -> SurrogateModel:
        """The surrogate, fitted to all finished runs."""
        size = len(self.X)
        if self._model is None or size != self._fitted_size:
            try:
                model = self._factory(self.X, self.Y)._copy()
            except ValueError as error:
                error.add_note("To go on with another model, tell a new design this one's X and Y.")
                raise
            search = size >= _GROWTH * self._searched_size
            if self._model is not None:
                _warm_start(model, self._model)
            self._model = model.fit(None if search else 1, seed=self.seed + size, progress=False)
            self._fitted_size, self._searched_size = size, size if search else self._searched_size
        return self._model

    def ask(self, count: int = 1) -> Tensor:
        """The next ``count x d`` points, each chosen as if the others had met their predictions."""
        if count < 1:
            raise ValueError(f"count must be 1 or more, got {count}.")
        if len(self.X) < self.num_initial:
            points = space_filling(self.bounds, self._sobol_used + count, self.seed)[-count:]
            self._sobol_used += count
        else:
            points = self.bounds[:0]
            for _ in range(count):
                points = torch.cat(
                    [points, self._choose(torch.cat([self.failed, self.pending, points]))]
                )
        points = points.to(self._dtype)
        self.pending = torch.cat([self.pending, points])
        return points

    @torch.inference_mode(False)
    def _choose(self, pending: Tensor) -> Tensor:
        model = self.model
        if len(pending):
            with torch.no_grad():
                model = model._believing(pending, lambda gaussian: gaussian.mean, None)
        repeats = noise_level(model.likelihood) is not None or model.train_Yvar is not None
        self._asked += 1
        known, seed = torch.cat([self.X, pending]), self.seed + self._asked
        return next_point(model, self.criterion, self.bounds, known, self.maximize, repeats, seed)

    def tell(self, X: Table, Y: Table) -> None:
        """Record finished runs, in any order, whether they were asked for or not."""
        X = as_table(X, "X", self.bounds, self.bounds.shape[-1])
        Y = as_tensor(Y, "Y", self.bounds)
        Y = Y.reshape(1, -1) if len(X) == 1 and Y.dim() < 2 else Y
        runs = as_runs(X, Y, names=("X", "Y", "Yvar"), like=self._runs if len(self.X) else None)
        if runs.X.dim() > 2 or runs.Y.dim() > 2:
            raise ValueError(f"X and Y must be tables, got {tuple(X.shape)} and {tuple(Y.shape)}.")
        runs = runs.map(Tensor.detach)
        self._runs = self._runs.extend(runs) if len(self.X) else runs
        asked = self._settle(runs.X)
        if (
            asked
            and self.interval_width is not None
            and self._model is not None
            and self._meets_rule(runs)
        ):
            self.stop_reason = "interval"

    def tell_failed(self, X: Table) -> None:
        """Give up on points that the simulator cannot run. They do not count toward a budget."""
        X = as_table(X, "X", self.bounds, self.bounds.shape[-1]).detach()
        self.failed = torch.cat([self.failed, X])
        self._settle(X)

    def _settle(self, X: Tensor) -> bool:
        """Take points off the pending list, and say whether they were all on it."""
        expected = len(self.pending) - len(X)
        for x in X:
            # Points may have been rounded on their way through a file.
            gaps = ((self.pending - x).abs() / positive_or_one(self.bounds.diff(dim=0))).amax(-1)
            if len(gaps) and gaps.min() <= _ROUNDING:
                k = int(gaps.argmin())
                self.pending = torch.cat([self.pending[:k], self.pending[k + 1 :]])
        return len(self.pending) == expected

    def _meets_rule(self, runs: Runs) -> bool:
        assert self._model is not None and self.interval_width is not None
        *_, low, high = self._model._solved().predict(runs.X, self.level, True)
        return bool(
            ((low <= runs.Y) & (high >= runs.Y) & (high - low <= self.interval_width)).all()
        )

    def run(
        self,
        simulator: Callable[[Tensor], Any],
        budget: int,
        *,
        batch_size: int = 1,
        progress: bool | None = None,
    ) -> "SequentialDesign":
        """Ask, simulate and tell until there are ``budget`` runs. See :func:`sequential_design`.

        Call it again to go on after an error or an interrupt. It starts with the pending points,
        so pass one that keeps raising to :meth:`tell_failed`.
        """
        if batch_size < 1 or budget < max(2, len(self.X)):
            raise ValueError(
                f"batch_size must be 1 or more, and budget, which counts all runs, at least "
                f"{max(2, len(self.X))}. Got {batch_size} and {budget}."
            )
        self.stop_reason = None
        try:
            with Progress("Sequential design", budget, progress) as bar:
                bar.advance(len(self.X))
                while len(self.X) < budget and self.stop_reason is None:
                    stage = self.num_initial if len(self.X) < self.num_initial else budget
                    count = min(batch_size, min(stage, budget) - len(self.X))
                    self._simulate(
                        simulator, self.pending[:count] if len(self.pending) else self.ask(count)
                    )
                    bar.advance(len(self.X) - bar.done)
            self.model  # noqa: B018
            self.stop_reason = self.stop_reason or "budget"
        except BaseException as error:
            self.stop_reason = "error" if isinstance(error, Exception) else "interrupt"
            error.design = self  # type: ignore[attr-defined]
            error.add_note(f"The {len(self.X)} finished runs are in this exception's .design.")
            raise
        return self

    def _simulate(self, simulator: Callable[[Tensor], Any], X: Tensor) -> None:
        Y = as_tensor(
            simulator(X.to(self._dtype, copy=True)), "The simulator's result", self.bounds
        )
        Y = Y.reshape(len(X), -1) if Y.dim() < 2 and len(X) in (1, Y.numel()) else Y
        if Y.dim() != 2 or len(Y) != len(X):
            raise ValueError(
                f"The simulator must return a row for each of {len(X)} points, "
                f"got shape {tuple(Y.shape)}."
            )
        finite = Y.isfinite().all(-1)
        if finite.any():
            self.tell(X[finite], Y[finite])
        if not finite.all():
            self.tell_failed(X[~finite])
            raise ValueError(f"The simulator returned NaN or infinity at {X[~finite].tolist()}.")


def _warm_start(model: SurrogateModel, previous: SurrogateModel) -> None:
    """Copy the learned parameters. The transforms stay those of the new, larger data."""
    old = dict(previous.named_parameters())
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and name in old and old[name].shape == parameter.shape:
            parameter.data.copy_(old[name])


def sequential_design(
    simulator: Callable[[Tensor], Any],
    bounds: Table,
    budget: int,
    criterion: Criterion = "variance",
    *,
    initial_X: Table | None = None,
    initial_Y: Table | None = None,
    batch_size: int = 1,
    progress: bool | None = None,
    **kwargs: Any,
) -> SequentialDesign:
    """Build a design, and its surrogate, by running the simulator where the criterion says.

    No finished run is lost. An interrupt returns the design so far, with ``stop_reason`` set to
    ``"interrupt"``. An error is raised again, with the design as its ``design`` attribute.

    Args:
        simulator: A function from a ``q x d`` tensor to ``q`` outputs, or ``q x m``.
        bounds: ``2 x d`` lower and upper bounds.
        budget: The most runs in all, the initial ones included.
        criterion: ``"variance"``, ``"integrated_variance"`` or ``"expected_improvement"``.
        initial_X: An initial design, in place of the Sobol one.
        initial_Y: Its outputs, if it has been run already.
        batch_size: How many points the simulator gets at a time.
        progress: Whether to show progress. By default, for long runs on a terminal.
        **kwargs: ``model``, ``maximize``, ``interval_width`` and the other arguments of
            :class:`SequentialDesign`.

    Returns:
        The design, with ``X``, ``Y``, the fitted ``model`` and ``stop_reason``.
    """
    design = SequentialDesign(bounds, criterion, **kwargs)
    if initial_X is not None:
        X = as_table(initial_X, "initial_X", design.bounds, design.bounds.shape[-1]).detach()
        design.num_initial = max(2, len(X), kwargs.get("num_initial") or 0)
        if initial_Y is None:
            design.pending = X
        else:
            design.tell(X, initial_Y)
    elif initial_Y is not None:
        raise ValueError("initial_Y needs initial_X.")
    try:
        return design.run(simulator, budget, batch_size=batch_size, progress=progress)
    except KeyboardInterrupt:
        warnings.warn(f"Interrupted; returning the {len(design.X)} finished runs.", stacklevel=2)
        return design
