import numpy as np
import pandas as pd
import pytest
import torch

from gpytorch_brownian.data.bounds import read_bounds
from tests.support import tensor

pytestmark = pytest.mark.filterwarnings("error")
NAMES, BOX = ("speed", "load"), [[0, 10], [1, 20]]


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (10, 20)],
        [(-5, 10), (0, 15)],
        [[0, 1], [10, 20]],
        [[0, 1], [0, 5]],
        np.array([[-1, 1], [-1, 1]]),
        tensor([[0, 1], [0, 1]]),
    ],
)
def test_likely_pairs_keep_their_meaning_and_warn(bounds):
    with pytest.warns(UserWarning, match="pairs"):
        box, names = read_bounds(bounds)
    assert box.tolist() == np.asarray(bounds).tolist() and names is None


@pytest.mark.parametrize(
    "bounds",
    [
        [[0, 0], [1, 1]],
        [(0, 0), (1, 1)],
        [[-5, 0], [10, 15]],
        [[0.1, 0], [1, 1]],
        [[0, 0.5], [1, 0.5]],
        [(0, 1, 2), (10, 20, 30)],
        BOX,
        tensor([[0, 1], [10, 20]]),
        pd.DataFrame(BOX),
    ],
)
def test_rows_of_bounds_are_read_in_silence(bounds):
    box, names = read_bounds(bounds)
    assert box.tolist() == np.asarray(bounds).tolist() and names is None


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_names_give_the_order(kind):
    box, names = read_bounds(kind({"speed": (0, 1), "load": (10, 20)}))
    assert box.tolist() == BOX and names == NAMES and box.dtype == torch.float64
    box, names = read_bounds(kind({"load": (10, 20), "speed": (0, 1)}), list(NAMES))
    assert box.tolist() == BOX and names == NAMES
    box, _ = read_bounds(kind({"load": (12, 13)}), NAMES, tensor(BOX).float())
    assert box.tolist() == [[0, 12], [1, 13]] and box.dtype == torch.float32


def test_a_frame_may_have_further_or_other_columns():
    frame = pd.DataFrame({"load": (10, 20), "note": ("low", "high"), "speed": (0, 1)})
    assert read_bounds(frame, NAMES)[0].tolist() == BOX
    with pytest.warns(UserWarning, match="by position"):
        assert read_bounds(pd.DataFrame(BOX, columns=["b", "a"]), NAMES)[0].tolist() == BOX


@pytest.mark.parametrize(
    "bounds, names, message",
    [
        ([(0, 1), (0, 1), (5, 6)], None, "Transpose"),
        ([(10, 20), (0, 1)], None, "Transpose"),
        ([[0], [1]], NAMES, "2 inputs"),
        ({}, None, "no input"),
        ({"speed": (1, 0)}, None, "'speed'.*low, high"),
        ({"speed": (0, np.inf)}, None, "'speed'.*finite"),
        ({"speed": 1}, None, "'speed'.*pair"),
        ({"speed": (0, 1)}, NAMES, "no range for 'load'"),
        ({"sped": (0, 1)}, NAMES, "'sped'"),
    ],
)
def test_errors_say_what_is_wrong(bounds, names, message):
    with pytest.raises(ValueError, match=message):
        read_bounds(bounds, names)
