"""A progress bar for long work, shown only on a terminal or in a notebook unless asked for."""

import sys
import time
import warnings
from typing import Any, Self

_DELAY = 2.0


class Progress:
    """A tqdm bar, which is not even made until it is due.

    Args:
        label: What is being done.
        total: The number of steps, if known.
        show: ``True`` always draws and ``False`` never. ``None`` draws on a terminal or in a
            notebook, once the work has taken two seconds.
    """

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self.label, self.total, self.done = label, total, 0
        self._visible = _watched() if show is None else show
        self._due = time.monotonic() + (0.0 if show else _DELAY)
        self._bar: Any = None

    def advance(self, steps: int = 1, note: str = "") -> None:
        self.done += steps
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
        elif self._visible and time.monotonic() >= self._due:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Without ipywidgets, a notebook gets a text bar.
                from tqdm.auto import tqdm
            self._bar = tqdm(
                desc=self.label, total=self.total, initial=self.done, postfix=note, miniters=0
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if self._bar is not None:
            if error is None and self.total:  # To finish early is no failure, as tqdm would show.
                self._bar.total = self.done
            self._bar.close()


def _watched() -> bool:
    """Whether standard error goes to a terminal or to a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return sys.stderr is not None and (hasattr(shell, "kernel") or sys.stderr.isatty())
