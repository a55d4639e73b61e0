import copy

import pytest
import torch

import gpytorch_brownian as gb
from tests.support import MODELS, close, data, data_for, replicated, same_posterior, uniform

pytestmark = pytest.mark.filterwarnings("ignore:The fitted delta")


@pytest.mark.parametrize("variances", [None, 0.01 * uniform(14, 1)])
def test_each_run_is_predicted_by_a_fit_without_it(variances):
    X, Y = data()

    def model(rows):
        noise = None if variances is None else variances[rows]
        options = {"covar_module": gb.FBFKernel(), "objective": "reml"}
        return gb.KrigingGP(X[rows], Y[rows], noise, input_transform=None, **options).fit()

    found = gb.cross_validate(model(slice(None)), 14)
    for k in (0, 5, 13):
        noise = False if variances is None else variances[[k]]
        expected = model(torch.arange(14) != k).posterior(X[[k]], observation_noise=noise)
        close(found.mean[k], expected.mean[0], 1e-3)
        close(found.variance[k], expected.variance[0], 1e-2)
    close(found.q2, 1 - (found.mean - Y).square().sum(0) / (Y - Y.mean()).square().sum(), 1e-12)
    close(
        found.coverage, ((found.mean - Y).abs() < 1.96 * found.variance.sqrt()).double().mean(0), 0
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_fold_never_sees_its_own_outputs(name):
    X, Y = data_for(name)
    site = (X[0] == X).all(-1, keepdim=True)
    options = {"outcome_transform": None}
    model, other = (MODELS[name](X, torch.cat([y, Y**2], -1), **options) for y in (Y, Y + 3 * site))
    before = copy.deepcopy(model.fit(1, max_iter=5))
    found, moved = (gb.cross_validate(m, 2) for m in (model, other))
    assert found.mean.shape == model.train_Y.shape and found.rmse.shape == (2,)
    close(moved.mean[0], found.mean[0], 0.02)
    same_posterior(model, before, X, 0.0)


def test_replicates_stay_together_under_known_noise():
    X, Y = replicated(*data(10), times=2, deviation=1e-4)
    found = gb.cross_validate(gb.KrigingGP(X, Y, 1e-8), 3)
    close(found.mean[:10], found.mean[10:], 1e-12)
    assert found.rmse > 0.05


def test_it_is_near_the_true_error_where_loo_is_not():
    weights, X, new = torch.linspace(1, 0.2, 25).double(), uniform(20, 25), uniform(500, 25, seed=1)
    model = gb.KrigingGP(X, (1 + X @ weights).sqrt(), objective="reml").fit()
    true = (model.predict(new).mean[:, 0] - (1 + new @ weights).sqrt()).square().mean().sqrt()
    assert model.summary()["loo_rmse"] < true / 3
    assert 0.6 < gb.cross_validate(model).rmse / true < 1.6


def test_too_many_folds():
    with pytest.raises(ValueError, match="14 distinct"):
        gb.cross_validate(gb.StochasticKrigingGP(*replicated(*data())), 15)
