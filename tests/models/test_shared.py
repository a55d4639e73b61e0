"""``outputs="shared"``."""

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.likelihoods import GaussianLikelihood
from matplotlib.figure import Figure
from scipy.linalg import null_space
from scipy.optimize import minimize_scalar

import gpytorch_brownian as gb
from tests.support import UNSCALED, bordered, close, dense, line, noise, same_posterior, uniform

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
X, TEST_X, TIMES = uniform(16, 2), uniform(40, 2, seed=9), line(0, 1, 7).T


def curves(X):
    """The first output is constant."""
    return 5 + 30 * TIMES * (3 * X[..., :1] + 2 * TIMES * X[..., 1:]).sin()


def contrasts(kernel, Y):
    N = null_space(np.ones((1, len(X))))
    K, Z = N.T @ dense(kernel, X) @ N, N.T @ Y.numpy()
    return np.linalg.slogdet(K)[1], (Z * np.linalg.solve(K, Z)).sum(0) / len(K)


def test_against_a_dense_solve_and_a_general_optimiser():
    Y = curves(X)[:, 1:] + noise(16, 6)
    options = {"covar_module": gb.FBFKernel(), "objective": "reml", **UNSCALED}
    model = gb.KrigingGP(X, Y, outputs="shared", **options).fit()
    p = model.covar_module.base_kernel.p.item()

    def loss(p):
        log_det, amplitudes = contrasts(gb.FBFKernel(p).double(), Y)
        return log_det + 15 * np.log(amplitudes).mean()

    assert p == pytest.approx(minimize_scalar(loss, bounds=(1, 1.99)).x, abs=2e-3)
    kernel = gb.FBFKernel(p).double()
    (weights, mean, covariance), amplitudes = (
        bordered(kernel, X, Y, TEST_X[:4]),
        contrasts(kernel, Y)[1],
    )
    posterior = model.posterior(TEST_X[:4])
    close(posterior.mean, mean, 1e-8)
    close(posterior.covariance_matrix, np.kron(np.diag(amplitudes), covariance), 1e-7)
    close(model.weights(TEST_X[:4]), np.tile(weights, (6, 1, 1)), 1e-8)
    close(model.loo().mean[0], bordered(kernel, X[1:], Y[1:], X[:1])[1][0], 1e-8)


@pytest.mark.parametrize("cls", [gb.KrigingGP, gb.AutoKrigingGP])
@pytest.mark.parametrize("likelihood", [lambda: None, GaussianLikelihood])
def test_with_everything_else(cls, likelihood, tmp_path):
    model = cls(X, curves(X), outputs="shared", likelihood=likelihood()).fit(max_iter=15)
    found, truth = model.predict(TEST_X), curves(TEST_X)
    assert (found.mean - truth).std() < 0.1 * truth.std()
    assert (found.mean[:, 0] - 5).abs().max() < 1e-8 and found.sd[:, 0].max() < 1e-6
    assert len(str(model.summary()).splitlines()) <= 16
    for idcs in ([4], [5, 2]):
        gb.save(model.subset_output(idcs), tmp_path / "part")
        part = gb.load(tmp_path / "part").predict(TEST_X)
        close(torch.stack(part), torch.stack(found)[..., idcs], 1e-6)
    conditioned = model.condition_on_observations(TEST_X[:2], found.mean[:2])
    close(conditioned.predict(TEST_X).mean, found.mean, 1e-7)
    assert (conditioned.predict(TEST_X).sd <= found.sd * (1 + 1e-6)).all()
    gb.save(conditioned, tmp_path / "model")
    same_posterior(gb.load(tmp_path / "model"), conditioned, TEST_X, 0.0, observation_noise=True)
    close(draw_matheron_paths(model, torch.Size([400]))(TEST_X[:5]).std(0).T, found.sd[:5], 0.25)
    assert gb.cross_validate(model, 2).rmse.shape == (7,)


def test_a_batch_equals_a_loop():
    both = torch.stack([X, uniform(16, 2, seed=1)])
    together = gb.KrigingGP(both, curves(both), outputs="shared").fit().posterior(TEST_X)
    alone = gb.KrigingGP(both[1], curves(both[1]), outputs="shared").fit().posterior(TEST_X)
    close(together.mean[1], alone.mean, 1e-4)
    close(together.variance[1], alone.variance, 1e-2)


def test_each_member_is_factorised_once(monkeypatch):
    model, shapes, factorise = (
        gb.AutoKrigingGP(X, curves(X), outputs="shared"),
        [],
        torch.linalg.cholesky_ex,
    )
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda A: shapes.append(A.shape) or factorise(A)
    )
    model.posterior(TEST_X)
    assert shapes == [(1, 16, 16)] * len(model.candidates)


def test_the_curve_is_drawn_with_its_band():
    model = gb.KrigingGP(X, curves(X), outputs="shared").fit()
    ax, found = (
        gb.plot_curve(model, [0.3, 0.6], x=TIMES[0], ax=Figure().subplots()),
        model.predict([0.3, 0.6]),
    )
    close(np.array(ax.lines[-1].get_data()), torch.cat([TIMES, found.mean]), 1e-12)
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), found.upper.max(), 1e-12)


def test_known_noise_is_refused():
    with pytest.raises(UnsupportedError, match="GaussianLikelihood"):
        gb.KrigingGP(X, curves(X), 0.1, outputs="shared")
