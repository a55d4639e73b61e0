import pytest
import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

import gpytorch_brownian as gb
from benchmarks.common import score_model
from benchmarks.peers import single_task_gp
from benchmarks.problems import suites
from tests.support import close, data, noise, replicated, same_posterior, surface, uniform

TEST_X = uniform(200, 2, seed=9)


class Broken(MaternKernel):
    def forward(self, *args, **kwargs):
        raise RuntimeError("no covariance today")


def test_it_is_the_mixture_that_the_summary_describes():
    X, Y = data()

    def kernels():
        return {"a": gb.FBFKernel(), "b": gb.FBFKernel(ard_num_dims=2)}

    model = gb.AutoKrigingGP(X, Y, candidates=kernels()).fit()
    summary, members = (
        model.summary(),
        [gb.KrigingGP(X, Y, covar_module=k).fit() for k in kernels().values()],
    )
    weights, scores, errors = (
        torch.tensor([m[key] for m in summary["members"].values()], dtype=X.dtype)
        for key in ("weight", "score", "loo_mae")
    )
    assert weights.min() > 0.02
    close(weights, scores**-16 / (scores**-16).sum(), 1e-9)
    close(errors, [(m.loo().mean - Y).abs().mean() for m in members], 1e-9)
    factor = 1 + 3 * (weights[0] * 1 + weights[1] * 2) / len(X)
    parts = [member.posterior(TEST_X[:5]) for member in members]
    mean = sum(w * p.mean for w, p in zip(weights, parts, strict=True))
    covariance = sum(
        w * (p.covariance_matrix + (p.mean - mean) * (p.mean - mean).T)
        for w, p in zip(weights, parts, strict=True)
    )
    close(model.posterior(TEST_X[:5]).mean, mean, 1e-9)
    close(model.posterior(TEST_X[:5]).covariance_matrix, factor * covariance, 1e-9)
    close(model.weights(TEST_X[:5]) @ Y, mean, 1e-9)


def test_it_interpolates():
    X, Y = data(25)
    posterior = gb.AutoKrigingGP(X, Y).fit().posterior(X)
    close(posterior.mean, Y, 1e-6)
    assert posterior.variance.max() < 1e-7 * Y.var()


@pytest.mark.parametrize("name", ["Step", "Borehole", "Credit risk"])
def test_it_beats_the_stock_model(name):
    case = suites(None)["papers"][name](7)
    models = gb.AutoKrigingGP(case.X, case.y).fit(), single_task_gp(case.X, case.y)
    ours, stock = (score_model(model, case.test_X, case.test_y) for model in models)
    assert ours.rmse < 0.7 * stock.rmse and ours.coverage > 0.8


@pytest.mark.parametrize("kind", ["known", "learned", "replicates"])
def test_noise(kind):
    X = uniform(120, 2) if kind != "replicates" else uniform(40, 2).repeat(3, 1)
    options = {"known": {"train_Yvar": 0.04}, "learned": {"likelihood": GaussianLikelihood()}}
    Y, options = surface(X) + 0.2 * noise(120, 1), options.get(kind, {})
    model, single = gb.AutoKrigingGP(X, Y, **options).fit(), gb.KrigingGP(X, Y, 0.04).fit()
    found = score_model(model, TEST_X, surface(TEST_X))
    added = (
        model.posterior(TEST_X, observation_noise=True).variance - model.posterior(TEST_X).variance
    )
    assert (
        found.rmse < 1.15 * score_model(single, TEST_X, surface(TEST_X)).rmse
        and found.coverage > 0.85
    )
    assert added.mean().item() == pytest.approx(0.04, rel=0.35)


def test_a_member_that_fails_is_dropped():
    X, Y = replicated(*data())
    with pytest.warns(OptimizationWarning, match="Broken.*dropped.*no covariance today"):
        model = gb.AutoKrigingGP(X, Y, candidates=[Broken(), gb.FBFKernel()]).fit()
    assert [m["weight"] for m in model.summary()["members"].values()] == [0.0, 1.0]
    same_posterior(model, gb.AutoKrigingGP(X, Y, candidates=[gb.FBFKernel()]).fit(), TEST_X)
    with pytest.raises(ModelFittingError):
        gb.AutoKrigingGP(X, Y, candidates=[Broken()]).fit()
