import pytest
import torch
from scipy.spatial import ConvexHull

import gpytorch_brownian as gb
from tests.support import close, data, noise, replicated, uniform


def stepped(X):
    return (X[:, :1] > 0.5) + (5 * X[:, 1:2]).sin()


@pytest.mark.parametrize("method", ["loo", "monte_carlo"])
def test_each_input_gets_its_own_order(method):
    X = uniform(60, 2)
    found = gb.select_order(
        X, stepped(X), method=method, orders=torch.tensor([0, 2]).numpy(), num_folds=20
    )
    assert found.order == (0, 2) == min(found.errors, key=found.errors.get)
    assert {(0, 0), (2, 2)} < found.errors.keys()
    assert found.model.covar_module.base_kernel.order == (0, 2)


def test_closed_form_errors_are_those_inside_the_hull():
    X, Y = data(30)
    inside = sorted(set(range(30)) - set(ConvexHull(X.numpy()).vertices))
    loo = gb.KrigingGP(X, Y, covar_module=gb.GIBFKernel((1, 1))).fit().loo()
    close(gb.select_order(X, Y).errors[1, 1], (loo.mean - Y)[inside].square().mean(), 1e-9)


def test_a_fold_trains_on_every_point_that_it_does_not_hold_out():
    X = torch.cat([torch.cartesian_prod(*[torch.arange(2.0)] * 2), 0.2 + 0.6 * uniform(4, 2)])
    X = torch.cat([X, torch.tensor([[0.5, 0.0], [0.5, 1.0], [0.0, 0.5], [1.0, 0.5]])])
    Y = stepped(X)
    found = gb.select_order(X, Y, method="monte_carlo", orders=[1], num_folds=1, holdout=1)
    errors = []
    for i in range(4, 8):
        rest = torch.arange(12) != i
        model = gb.KrigingGP(X[rest], Y[rest], covar_module=gb.GIBFKernel((1, 1))).fit()
        errors.append((model.posterior(X[i]).mean - Y[i]).square().item())
    assert min(abs(found.errors[1, 1] / error - 1) for error in errors) < 1e-2


@pytest.mark.parametrize("method", ["loo", "monte_carlo"])
@pytest.mark.parametrize("kind", ["exact", "known", "replicates"])
@pytest.mark.parametrize("d, n", [(1, 12), (20, 40)])
def test_few_and_many_inputs(d, n, kind, method):
    X = uniform(n, d)
    Y = (4 * X[:, :1]).sin() + 0.1 * X.sum(-1, keepdim=True)
    runs = {
        "exact": (X, Y),
        "known": (X, Y + 0.02 * noise(n, 1), 4e-4),
        "replicates": replicated(X, Y),
    }
    found = gb.select_order(*runs[kind], method=method, num_folds=2)
    assert len(found.order) == d and d + 1 <= len(found.errors) <= d + 2
    assert found.errors[found.order] < 0.2 * Y.var()
    assert isinstance(found.model, gb.StochasticKrigingGP) == (kind == "replicates")


def test_progress_shows_only_when_wanted(capsys):
    gb.select_order(*data())
    assert capsys.readouterr() == ("", "")
    gb.select_order(*data(), progress=True)
    assert "4/4" in capsys.readouterr().err


def test_bad_arguments():
    for options in ({"method": "guess"}, {"orders": []}, {"method": "monte_carlo", "holdout": 13}):
        with pytest.raises(ValueError, match="method|orders|holdout"):
            gb.select_order(*data(), **options)
