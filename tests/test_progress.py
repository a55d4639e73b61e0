import io
import itertools

import pytest

import gpytorch_brownian as gb
from gpytorch_brownian.common import progress
from tests.support import data


@pytest.mark.parametrize("terminal, slow", itertools.product([False, True], repeat=2))
def test_only_long_fits_on_a_terminal_show_progress(terminal, slow, monkeypatch):
    screen, clock = io.StringIO(), itertools.count(step=float(slow))
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    gb.KrigingGP(*data()).fit()
    assert (
        ("Fitting KrigingGP" in screen.getvalue()) == (terminal and slow) == bool(screen.getvalue())
    )
