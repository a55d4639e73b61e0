"""Keep a design's runs in flight, and record each the moment that it finishes.

The caller's thread fits models, chooses points and submits them. Results are recorded by the
futures' callbacks, so none waits for a fit. The design changes only under the lock, and points
are chosen outside it, on a shallow copy.
"""

import logging
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..common.inputs import as_tensor
from ..common.progress import Progress
from .worker import simulate

if TYPE_CHECKING:
    from .sequential import SequentialDesign

#: So many failures in a row end a design, or twice as many once a run has succeeded.
PATIENCE = 12

_log = logging.getLogger(__name__)


class _Job(NamedTuple):
    """One call of the simulator, with the intervals that were predicted for its points."""

    number: int
    X: Tensor
    interval: Tensor | None


class Runner:
    """One call of :meth:`SequentialDesign.run`. ``keep`` writes the checkpoint."""

    def __init__(
        self,
        design: "SequentialDesign",
        simulator: Callable[[Tensor], Any],
        executor: Executor | None,
        skip: bool,
        keep: Callable[[], None],
    ) -> None:
        self.design, self.simulator, self.executor = design, simulator, executor
        self.skip, self.keep = skip, keep
        self._changed = threading.Condition()
        self._waiting = design.pending  # Asked for before this call, and not started.
        self._suspects: list[Tensor] = []  # Of a batch that raised, to be run one at a time.
        self._flying: dict[int, tuple[_Job, Future]] = {}
        self._failures: dict[int, int] = {}  # By job, where it gave no result at all.
        self._errors: list[BaseException] = []
        self._started = 0
        self._interrupted = self._closed = False

    def run(self, budget: int, batch_size: int, workers: int, bar: Progress) -> None:
        """Return, or raise the first error, once nothing is in flight."""
        try:
            try:
                while count := self._next_count(budget, batch_size, workers, bar):
                    self._start(count)
            except Exception as error:
                self._errors.append(error)
            self._land()
        except KeyboardInterrupt:
            self._interrupted = True
            for _, future in self._flying.copy().values():
                future.cancel()
            self._land()
            raise
        finally:
            with self._changed:
                self._closed = True
        bar.advance(len(self.design.X) - bar.done)
        if self._errors:
            raise self._errors[0]

    def _next_count(self, budget: int, batch_size: int, workers: int, bar: Progress) -> int:
        """Wait for a free worker, and say how many points it gets: 0 if the design is over."""
        design = self.design
        with self._changed:
            while True:
                note = f"{len(design.failed)} failed" if len(design.failed) else ""
                bar.advance(len(design.X) - bar.done, note)
                if self._errors or design.stop_reason or len(design.X) >= budget:
                    return 0
                expected = len(design.X) + sum(len(job.X) for job, _ in self._flying.values())
                if len(self._flying) < workers and expected < budget:
                    stage = design.num_initial if expected < design.num_initial else budget
                    return min(batch_size, min(stage, budget) - expected)
                self._changed.wait(1.0)  # On Windows, an endless wait cannot be interrupted.

    def _land(self) -> None:
        """Wait for the runs under way, which are too dear to throw away."""
        with self._changed:
            if self._flying and (self._errors or self._interrupted):
                reason = repr(self._errors[0]) if self._errors else "an interrupt"
                _log.warning(
                    "Stopping after %s, once %d runs under way have finished. Interrupt to leave "
                    "them pending.",
                    *(reason, len(self._flying)),
                )
            while self._flying:
                self._changed.wait(1.0)
                for job, future in list(self._flying.values()):
                    if future.done():  # An interrupt may have come before its callback was added.
                        self._collect(job, future)

    def _start(self, count: int) -> None:
        design = self.design
        with self._changed:
            view = copy(design)
        if self._suspects:
            X = self._suspects.pop(0)
        elif len(self._waiting):
            X, self._waiting = self._waiting[:count], self._waiting[count:]
        else:
            X = view.ask(count)
            with self._changed:
                design._take_choices(view)
                design.pending = torch.cat([design.pending, X])
                self.keep()
        if self._errors or design.stop_reason:  # That came while the point was being chosen.
            return
        job = _Job(self._started, X, view._interval(X))
        self._started += 1
        points = X.to(design._dtype, copy=True)
        if self.executor is None:
            self._finish(job, partial(self.simulator, points))
            return
        arguments = points.cpu().numpy(), points.device, self.skip, uuid.uuid4().hex
        future = self.executor.submit(simulate, self.simulator, *arguments)
        with self._changed:
            self._flying[job.number] = job, future
        future.add_done_callback(partial(self._collect, job))

    def _collect(self, job: _Job, future: Future) -> None:
        """Called in any thread, and perhaps twice."""
        with self._changed:
            if not self._closed and job.number in self._flying:
                del self._flying[job.number]
                self._finish(job, future.result)
                self._changed.notify()

    def _finish(self, job: _Job, result: Callable[[], Any]) -> None:
        """Errors are kept for the caller's thread to raise."""
        try:
            try:
                value = result()
            except BaseException as error:
                self._record_error(job, error)
            else:
                self._record(job, value)
        except BaseException as error:
            self._errors.append(error)

    def _record(self, job: _Job, value: Any) -> None:
        design, X = self.design, job.X
        Y = as_tensor(value, "The simulator's result", design.bounds)
        Y = Y.reshape(len(X), -1) if Y.dim() < 2 and len(X) in (1, Y.numel()) else Y
        if Y.dim() != 2 or len(Y) != len(X):
            raise ValueError(
                f"The simulator must return a row for each of {len(X)} points, "
                f"got shape {tuple(Y.shape)}."
            )
        finite = Y.isfinite().all(-1)
        if finite.any():
            design._add(X[finite], Y[finite])
            if job.interval is not None:
                design._apply_rule(job.interval[:, finite], Y[finite])
        if finite.all():
            self.keep()
        else:
            error = ValueError(f"The simulator returned NaN or infinity at {X[~finite].tolist()}.")
            self._fail(job, X[~finite], error)

    def _record_error(self, job: _Job, error: BaseException) -> None:
        if isinstance(error, BrokenExecutor):
            error.add_note(f"The run at {job.X.tolist()} is still pending. Use a new executor.")
        blameless = self._interrupted or isinstance(error, BrokenExecutor | CancelledError)
        if blameless or not self.skip or not isinstance(error, Exception):
            raise error
        if len(job.X) == 1:
            self._fail(job, job.X, error)
        else:
            self._failures[job.number] = 0
            self._suspects.extend(job.X.split(1))

    def _fail(self, job: _Job, X: Tensor, error: Exception) -> None:
        self.design.tell_failed(X)
        self.keep()
        if not self.skip:
            raise error
        _log.warning("Skipping the run at %s: %r", X.tolist(), error)
        if len(X) == len(job.X):
            self._failures[job.number] = len(X)
        # In the order of starting, since failures tend to finish first.
        first = last = job.number
        while first - 1 in self._failures:
            first -= 1
        while last + 1 in self._failures:
            last += 1
        streak = sum(self._failures.get(number, 0) for number in range(first, last + 1))
        if streak >= PATIENCE * (2 if len(self.design.X) else 1):
            raise RuntimeError(
                f"The simulator failed {streak} times in a row, so the design gives up. The last "
                f"failure was {error!r}"
            ) from error
