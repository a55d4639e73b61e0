import math

import pytest
import torch

import gpytorch_brownian as gb
from gpytorch_brownian.design.acquisition import CRITERIA
from gpytorch_brownian.design.failures import Failures
from tests.design.simulators import wave
from tests.support import tensor, uniform

SQUARE = tensor([[0.0, 0.0], [1.0, 1.0]])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_criteria_fail_no_more_often_than_random_points(criterion):
    """A fifth of the square fails, so 16 good random points cost 4 failures on average."""

    def simulator(X):
        return math.nan if X[0, 0] > 0.8 else wave(X)

    design = gb.sequential_design(simulator, SQUARE, 16, criterion, on_failure="skip")
    assert len(design.X) == 16 and 1 <= len(design.failed) <= 4
    if criterion == "expected_improvement":
        assert design.Y.max() > 2 - 1e-3
    else:
        X = uniform(200, 2) * tensor([0.8, 1])
        assert (design.model.posterior(X).mean - wave(X)).square().mean().sqrt() < 0.01


def test_an_optimum_beyond_the_edge_leads_to_the_edge():
    def simulator(X):
        return math.nan if X[0, 0] > 80 else (X - tensor([90, 40])).square().sum(-1)

    design = gb.sequential_design(
        simulator, 100 * SQUARE, 16, "expected_improvement", maximize=False, on_failure="skip"
    )
    assert design.Y.min() < 1.2 * 10**2 and len(design.failed) <= 6


def test_the_region_is_found_among_inputs_that_do_not_matter():
    X, new = uniform(50, 6), uniform(400, 6, seed=1)
    chance = Failures(X[X[:, 2] < 0.7], X[X[:, 2] > 0.7]).log_chance(new.unsqueeze(-2)).exp()
    nearest = X[torch.cdist(new, X).argmin(-1), 2] < 0.7
    wrong = [(guess != (new[:, 2] < 0.7)).sum() for guess in (chance > 0.5, nearest)]
    assert wrong[0] < wrong[1] / 2


def test_a_point_may_both_fail_and_finish():
    design, X = gb.SequentialDesign(SQUARE), uniform(8, 2)
    design.tell_failed(X[:1].repeat(2, 1))
    design.tell(X, wave(X))
    assert torch.cdist(design.ask(), X).min() > 0.05
