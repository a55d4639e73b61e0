import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from gpytorch_brownian import (
    FBFKernel,
    GIBFKernel,
    RobustNuggetLikelihood,
    StochasticKrigingLikelihood,
)
from tests.support import PlainGP, close, data, dense, line, noise, replicated, tensor, uniform


def simple_kriging(kernel, X, y, test_X, variances):
    return dense(kernel, test_X, X) @ np.linalg.solve(
        dense(kernel, X) + np.diag(variances), y.numpy()
    )


def test_plugin_is_the_sample_variance_over_the_count():
    likelihood = StochasticKrigingLikelihood([0, 1, 0, 2, 1, 0], [1, 5, 2, 9, 5, 6], "plugin")
    assert likelihood.counts.tolist() == [3, 2, 1] and likelihood.means.tolist() == [3, 5, 9]
    assert likelihood.noise[:2].tolist() == [7 / 3, 0.0]
    assert likelihood.noise[2] == likelihood.run_variance(tensor([2.0])) > 0


def test_statistics_give_the_same_as_replicates():
    raw = StochasticKrigingLikelihood(*replicated(*data()))
    summary = StochasticKrigingLikelihood.from_statistics(
        raw.sites, raw.means, raw.variances, raw.counts
    )
    close(summary.noise, raw.noise, 1e-12)
    with pytest.raises(ValueError, match="counts.*row 1"):
        StochasticKrigingLikelihood.from_statistics([0, 1], [0, 1], [1, 1], [2, 0])


def test_smoothed_variance_follows_the_true_one_and_ignores_inert_inputs():
    X = uniform(120, 3).repeat(6, 1)
    likelihood = StochasticKrigingLikelihood(X, (0.1 + X[:, 0]) * noise(len(X)))
    test_X = 0.1 + 0.8 * uniform(50, 3, seed=1)
    assert (likelihood.run_variance(test_X).sqrt() / (0.1 + test_X[:, 0])).log().abs().mean() < 0.15


def test_single_runs_of_a_dense_design_show_where_it_is_quiet():
    X = torch.cat([line(0, 1, 81), line(0.5, 1, 11) + 1e-3, line(0.5, 1, 11) + 1e-3])
    y = X[:, 0] + torch.where(X[:, 0] < 0.4, 0.02, 1.0) * noise(len(X))
    quiet, loud = StochasticKrigingLikelihood(X, y).run_variance(tensor([0.15, 0.75])).sqrt()
    assert quiet < 0.15 and 0.6 < loud < 1.6


def test_single_runs_of_a_sparse_design_do_not_pass_for_noise():
    X = torch.cat([uniform(20, 5).repeat(3, 1), uniform(20, 5, seed=1)])
    likelihood = StochasticKrigingLikelihood(X, 10 * X.sum(-1) + 0.1 * noise(80))
    assert likelihood.run_variance(X).max() < 0.03


def test_stochastic_likelihood_in_a_plain_exact_gp():
    likelihood = StochasticKrigingLikelihood(*replicated(*data()))
    sites, means = likelihood.sites, likelihood.means
    model = PlainGP(sites, means, ScaleKernel(GIBFKernel((1, 1))), likelihood)
    first, last = model.adam(30)
    test_X = uniform(len(sites), 2, seed=1)  # As many as there are sites, on purpose.
    latent = model(test_X)
    assert last < first
    close(
        latent.mean,
        simple_kriging(model.covar_module, sites, means, test_X, likelihood.noise.detach()),
        1e-8,
    )
    close(
        likelihood(latent, test_X).variance - latent.variance, likelihood.run_variance(test_X), 1e-8
    )
    with pytest.raises(ValueError, match="depends on the inputs"):
        likelihood(latent)


@pytest.mark.parametrize("perturbation", ["additive", "multiplicative"])
def test_robust_nugget_in_a_plain_exact_gp(perturbation):
    X, Y = data()
    likelihood = RobustNuggetLikelihood(1e-7, perturbation, learn_rho=False, train_Y=Y)
    model, test_X = PlainGP(X, Y[:, 0], FBFKernel(), likelihood), uniform(len(X), 2, seed=1)
    model.adam(5)
    assert likelihood.rho.item() == pytest.approx(1e-7, rel=1e-12)
    likelihood.rho = 0.03
    sizes = np.ones(len(X)) if perturbation == "additive" else Y[:, 0].numpy() ** 2
    latent = model(test_X)
    close(latent.mean, simple_kriging(model.covar_module, X, Y[:, 0], test_X, 0.03 * sizes), 1e-9)
    added = 0.03 * latent.mean ** (0 if perturbation == "additive" else 2)
    close(likelihood(latent).variance - latent.variance, added, 1e-9)


@pytest.mark.parametrize("perturbation", ["additive", "multiplicative"])
def test_single_task_gp_learns_rho_in_the_users_units(perturbation):
    X = line(0, 1, 150)
    truth = 10 + 5 * (4 * X).sin()
    Y = truth + 0.1 * noise(150, 1) * (truth if perturbation == "multiplicative" else 1)
    likelihood = RobustNuggetLikelihood(0.1, perturbation, train_Y=Y, standardized=True)
    model = SingleTaskGP(X, Y, likelihood=likelihood)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(likelihood, model))
    assert likelihood.rho.item() == pytest.approx(0.01, rel=0.35)
    latent, run = (model.posterior(X[:3], observation_noise=flag) for flag in (False, True))
    expected = likelihood.rho * latent.mean ** (0 if perturbation == "additive" else 2)
    close(run.variance - latent.variance, expected, 1e-8)


def test_stochastic_likelihood_in_a_single_task_gp():
    X = line(0, 1, 10).repeat(8, 1)
    likelihood = StochasticKrigingLikelihood(
        X, 100 * (6 * X).sin() + 10 * noise(80, 1), standardized=True
    )
    model = SingleTaskGP(likelihood.sites, likelihood.means.unsqueeze(-1), likelihood=likelihood)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(likelihood, model))
    latent, run = (model.posterior(X[:4], observation_noise=flag) for flag in (False, True))
    close(latent.mean, 100 * (6 * X[:4]).sin(), 0.1)
    close((run.variance - latent.variance)[:, 0], likelihood.run_variance(X[:4]), 1e-8)
