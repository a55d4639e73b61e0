import pytest
import torch
from botorch.exceptions import UnsupportedError

import gpytorch_brownian as gb
from tests.support import (
    UNSCALED,
    bordered,
    close,
    data,
    noise,
    replicated,
    same_posterior,
    surface,
    uniform,
)

TEST_X = uniform(6, 2, seed=9)


def uneven():
    X, Y = replicated(*data(), times=5)
    rows = noise(70).argsort()[:40]
    return X[rows], Y[rows]


def run_noise(model, X):
    return model.posterior(X, observation_noise=True).variance - model.posterior(X).variance


def test_equals_a_gp_on_all_raw_rows():
    X, Y = uneven()
    model = gb.StochasticKrigingGP(X, Y, **UNSCALED).fit()
    weights, mean, covariance = bordered(
        model.covar_module, X, Y, TEST_X, variances=run_noise(model, X)
    )
    close(model.posterior(TEST_X).mean, mean, 1e-7)
    close(model.posterior(TEST_X).covariance_matrix, covariance, 1e-7)
    close(model.weights(TEST_X), weights, 1e-7)


def test_loo_leaves_out_the_whole_site():
    X, Y = uneven()
    model = gb.StochasticKrigingGP(X, Y, **UNSCALED).fit()
    rest, variances = (X[0] != X).any(-1), run_noise(model, X)
    _, mean, covariance = bordered(
        model.covar_module, X[rest], Y[rest], X[:1], variances=variances[rest]
    )
    close(model.loo().mean[0], mean[0], 1e-7)
    close(model.loo().variance[0], covariance[0] + variances[0].item(), 1e-7)


def test_plugin_equals_kriging_on_the_means():
    X, Y = replicated(*data(), times=4)
    runs = Y.view(4, 14, 1)
    model = gb.StochasticKrigingGP(X, Y, method="plugin", **UNSCALED)
    for options in ({"train_Yvar": runs.var(0) / 4}, {"likelihood": model.likelihood}):
        means = gb.KrigingGP(
            X[:14], runs.mean(0), covar_module=model.covar_module, **options, **UNSCALED
        )
        same_posterior(model, means, TEST_X)


@pytest.mark.parametrize("times", [1, 4])
def test_noise_scales_with_the_square_of_the_unit(times):
    X, Y = replicated(*data(30), times=times, deviation=0.2)
    small, large = (
        run_noise(gb.StochasticKrigingGP(X, unit * Y).fit(), TEST_X) for unit in (1, 1e5)
    )
    close(large, 1e10 * small, 1e-3)


def test_intervals_for_new_runs_are_honest():
    model = gb.StochasticKrigingGP(*replicated(*data(60), times=5, deviation=0.3)).fit()
    X, Y = replicated(*data(2000, seed=3), times=1, deviation=0.3, seed=4)
    posterior = model.posterior(X, observation_noise=True)
    assert (
        0.92
        < ((Y - posterior.mean).abs() < 1.96 * posterior.variance.sqrt()).double().mean()
        < 0.98
    )


def test_without_replicates_the_noise_is_learned():
    X = uniform(120, 1)
    model = gb.StochasticKrigingGP(X, surface(X) + 0.2 * noise(120, 1)).fit()
    assert run_noise(model, [0.5]).item() == pytest.approx(0.04, rel=0.35)


@pytest.mark.parametrize("method", ["smoothed", "plugin"])
def test_identical_replicates_are_interpolated(method):
    X, Y = replicated(*data(), deviation=0.0)
    model = gb.StochasticKrigingGP(X, Y, method=method).fit()
    close(model.posterior(X).mean, Y, 1e-6)
    assert run_noise(model, TEST_X).abs().max() < 1e-12


def test_the_cost_follows_the_sites():
    model = gb.StochasticKrigingGP(*replicated(*data(), times=5000)).fit()
    close(model.posterior(data()[0]).mean, data()[1], 5e-3)
    assert model.loo().mean.shape == (70_000, 1)


def test_members_of_a_batch_may_have_different_sites():
    X, Y = (
        torch.stack(pair)
        for pair in zip(uneven(), replicated(*data(8, seed=2), times=5), strict=True)
    )
    together = gb.StochasticKrigingGP(X, Y).fit().posterior(TEST_X, observation_noise=True)
    for k in range(2):
        alone = gb.StochasticKrigingGP(X[k], Y[k]).fit().posterior(TEST_X, observation_noise=True)
        close(together.mean[k], alone.mean, 1e-3)
        close(together.variance[k], alone.variance, 1e-2)


def test_known_variances_are_refused():
    with pytest.raises(UnsupportedError, match="KrigingGP"):
        gb.StochasticKrigingGP(*data(), 0.1)


def test_a_likelihood_must_go_with_its_own_sites():
    likelihood = gb.StochasticKrigingLikelihood(*replicated(*data()))
    with pytest.raises(ValueError, match="its sites, in their order"):
        gb.KrigingGP(likelihood.sites.flip(0), likelihood.means.flip(0), likelihood=likelihood)
