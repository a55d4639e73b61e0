import pytest
import torch

from gpytorch_brownian.fitting import fit
from gpytorch_brownian.fitting.objective import Evaluator, is_trusted
from tests.support import MODELS, close, data_for, noise, surface, uniform


@pytest.mark.filterwarnings("ignore:The fitted delta")
@pytest.mark.parametrize("name", MODELS)
def test_stacked_rows_have_the_losses_of_single_ones_and_their_slopes(name, monkeypatch):
    checked = []

    def check(process, space, mode, constant, problem):
        stacked, alone = (Evaluator(process, space, mode, constant, s) for s in (True, False))
        members = torch.tensor([1, 0, 1])
        low, high = (end[members] for end in space.box)
        rows = space.candidates(3, seed=0)[torch.arange(3), members].lerp((low + high) / 2, 0.05)
        values, grads = stacked(problem, rows, members)
        for actual, expected in zip((values, grads), alone(problem, rows, members), strict=True):
            close(actual, expected, 1e-4)
        step = 1e-3 * noise(*rows.shape) * (low < high)
        ahead, behind = (alone.loss(problem, rows + s, members).value for s in (step, -step))
        close((grads * step).sum(-1), (ahead - behind) / 2, 1e-2)
        checked.append(is_trusted(process))
        return stacked

    monkeypatch.setattr(fit, "_evaluator", check)
    X = uniform(2, 9, 2)
    MODELS[name](*data_for(name, X, surface(X))).fit(1, max_iter=1)
    assert checked and all(checked)
