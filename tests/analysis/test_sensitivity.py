import math

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import gpytorch_brownian as gb
from benchmarks.common import latin
from tests.support import close, tensor, uniform


def test_ishigami():
    box = tensor([[-math.pi] * 3, [math.pi] * 3])
    X = latin(box, 150, 0)
    y = X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin() ** 2
    alone, second, shared = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * math.pi**8 / 225
    variance, found = alone + second + shared, gb.sensitivity(gb.AutoKrigingGP(X, y).fit(), box)
    assert (found.first_order - tensor([[alone, second, 0]]) / variance).abs().max() < 0.02
    assert (found.total - tensor([[alone + shared, second, shared]]) / variance).abs().max() < 0.02


def linear():
    X = pd.DataFrame(uniform(20, 2).numpy(), columns=["speed", "load"]).assign(
        alloy=["a", "b"] * 10
    )
    wear = X["speed"] + 2 * X["load"] + (X["alloy"] == "b")
    return gb.KrigingRegressor("fbf", trend="linear").fit(
        X, pd.DataFrame({"wear": wear, "flat": 3.0})
    )


def test_named_bounds_categories_and_a_constant_output():
    found = gb.sensitivity(linear(), {"load": (0, 0.5), "speed": (0, 2)})
    for indices in (found.first_order, found.total):
        close(indices, [[4 / 8, 1 / 8, 3 / 8], [0, 0, 0]], 0.01)
    assert [line.split()[0] for line in repr(found).splitlines()[:4]] == [
        "wear",
        "speed",
        "alloy",
        "load",
    ]


def test_the_plot_shows_the_indices_and_the_main_effects():
    box = {"speed": (0, 2), "load": (0, 0.5)}
    left, right = gb.plot_sensitivity(linear(), box, output="wear", ax=Figure().subplots(1, 2))
    close([bar.get_width() for bar in left.patches], [4 / 8, 3 / 8, 1 / 8] * 2, 0.01)
    close(right.lines[0].get_ydata(), 1 + np.linspace(0, 2, 25), 0.01)
    assert [text.get_text() for text in right.texts] == ["a", "b"]


@pytest.mark.parametrize(
    "bounds, variance", [((0, 2), 2 / 3), ([0, 2], 1), ((0.5, 9), 1 / 4), (1, 0)]
)
def test_bounds_choose_a_categorys_levels(bounds, variance):
    X = torch.cat([uniform(12, 1), torch.arange(12.0).view(-1, 1) % 3], dim=-1)
    model = gb.KrigingGP(X, X.sum(-1), cat_dims=[1], trend="linear").fit(1, max_iter=5)
    found = gb.sensitivity(model, {1: bounds, 0: (0, 12**0.5)})
    close(found.total, [[1 / (1 + variance), variance / (1 + variance)]], 0.01)


def test_a_frame_of_bounds_may_have_words_in_it():
    box = pd.DataFrame({"alloy": ["a", "b"], "load": [0, 0.5], "speed": [0, 2]})
    close(gb.sensitivity(linear(), box).total[0], [4 / 8, 1 / 8, 3 / 8], 0.01)


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="one data set"):
        gb.sensitivity(gb.KrigingGP(uniform(2, 6, 1), torch.rand(2, 6, 1)))
