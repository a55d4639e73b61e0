"""A progress bar for long work, shown only on a terminal unless asked for."""

import sys
import time
from typing import Self

_DELAY = 2.0
_WIDTH = 24


class Progress:
    """A one-line bar on standard error.

    Args:
        label: What is being done.
        total: The number of steps, if known.
        show: ``True`` always draws and ``False`` never. ``None`` draws on a terminal, once the work
            has taken two seconds.
    """

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self.label, self.total, self.done = label, total, 0
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._visible = on_terminal if show is None else show
        self._started = time.monotonic()
        self._next = self._started + (0.0 if show else _DELAY)
        self._drawn = 0

    def advance(self, steps: int = 1, note: str = "") -> None:
        self.done += steps
        now = time.monotonic()
        finished = self._drawn > 0 and self.done == self.total
        if not self._visible or (now < self._next and not finished):
            return
        self._next = now + 0.1
        count = f"step {self.done}"
        if self.total:
            filled = min(_WIDTH, _WIDTH * self.done // self.total)
            count = f"[{'#' * filled}{'.' * (_WIDTH - filled)}] {self.done}/{self.total}"
        line = f"{self.label} {count} {now - self._started:.0f}s {note}"
        sys.stderr.write("\r" + line.ljust(self._drawn))
        sys.stderr.flush()
        self._drawn = len(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            sys.stderr.write("\n")
