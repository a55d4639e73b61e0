import re

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import gpytorch_brownian as gb
from benchmarks.common import grid
from tests.support import (
    UNSCALED,
    bordered,
    close,
    data,
    dense,
    same_posterior,
    surface,
    tensor,
    uniform,
)

X = torch.cat([uniform(9, 2), uniform(9, 2)[:3] + 0.02])
Y, TEST_X = 1 + surface(X), 1.2 * uniform(8, 2, seed=1) - 0.1
KERNELS = {
    "pinned": lambda: gb.FBFKernel(1.9, constant=0.0, origin=X[0]),
    "gaussian": lambda: gb.PowerExponentialKernel(2.0, lengthscale=0.5),
    "gibf": lambda: gb.GIBFKernel(1, 5.0),
}
TRENDS = {
    "constant": lambda x: x[:, :1] ** 0,
    "linear": lambda x: np.column_stack([x[:, 0] ** 0, x]),
    None: lambda x: x[:, :0],
}
PERTURBATIONS = pytest.mark.parametrize("perturbation", ["additive", "multiplicative"])


def robust(kernel="gaussian", y=Y, **options):
    return gb.RobustKrigingGP(X, y, covar_module=KERNELS[kernel](), **options, **UNSCALED)


def classical(kernel="gaussian", **options):
    return gb.KrigingGP(X, Y, covar_module=KERNELS[kernel](), **options, **UNSCALED)


def optimised(model, x, sizes, basis):
    """Problem (19) or (28) by SLSQP."""
    K, r, k = (dense(model.covar_module, a, b) for a, b in ((X, X), (x, X), (x, x)))
    F, f = basis(X.numpy()), basis(x.numpy())[0]
    error = (lambda c: k.item() - 2 * r[0] @ c + c @ K @ c), (lambda c: 2 * K @ c - 2 * r[0])
    size = (lambda c: (sizes * c) @ (sizes * c)), (lambda c: 2 * sizes**2 * c)
    goal, bounded, bound = (
        (error, size, model.max_rc**2) if model.max_rc else (size, error, model.max_mse)
    )
    constraints = [
        {"type": "ineq", "fun": lambda c: bound - bounded[0](c), "jac": lambda c: -bounded[1](c)}
    ]
    constraints += [{"type": "eq", "fun": lambda c: F.T @ c - f, "jac": lambda c: F.T}] * (
        len(f) > 0
    )
    options = {"ftol": 1e-16, "maxiter": 2000}
    return minimize(
        goal[0],
        np.ones(len(X)) / len(X),
        jac=goal[1],
        constraints=constraints,
        method="SLSQP",
        options=options,
    ).x


@PERTURBATIONS
@pytest.mark.parametrize("bound", ["max_rc", "max_mse"])
@pytest.mark.parametrize(
    "kernel, trend", [("pinned", "constant"), ("gaussian", None), ("gibf", "linear")]
)
def test_weights_match_a_general_optimiser(kernel, trend, bound, perturbation):
    sizes = np.ones(len(X)) if perturbation == "additive" else Y[:, 0].numpy()
    value = (
        1.3 * sizes.mean()
        if bound == "max_rc"
        else 1.2 * classical(kernel, trend=trend).posterior(TEST_X).variance.max().item()
    )
    model = robust(kernel, trend=trend, perturbation=perturbation, **{bound: value})
    weights = model.weights(TEST_X)
    expected = np.stack([optimised(model, x[None], sizes, TRENDS[trend]) for x in TEST_X])
    np.testing.assert_allclose(weights, expected, atol=1e-5)
    assert (weights - classical(kernel, trend=trend).weights(TEST_X)).abs().max() > 0.05

    posterior, c = model.posterior(TEST_X), weights.numpy()
    cross = c @ dense(model.covar_module, X, TEST_X)
    close(posterior.mean, weights @ Y, 1e-8)
    close(
        posterior.covariance_matrix,
        dense(model.covar_module, TEST_X)
        - cross
        - cross.T
        + c @ dense(model.covar_module, X) @ c.T,
        1e-7,
    )
    close(model.mse(TEST_X), posterior.variance[:, 0], 1e-9)


@pytest.mark.parametrize("gap", [1e-2, 1e-6])
def test_the_bound_holds_everywhere_and_changes_nothing_where_slack(gap):
    x, points = (
        torch.cat([uniform(30, 2), uniform(30, 2)[:8] + gap]),
        grid(tensor([[0, 0], [1, 1]]), 40),
    )
    y = (3 * x).sin().prod(-1)
    model, plain = gb.RobustKrigingGP(x, y, max_rc=1.5).fit(), gb.KrigingGP(x, y).fit()
    slack = plain.rc_value(points) < 1.5
    assert 0.01 < slack.double().mean() < 0.99
    close(model.rc_value(points), plain.rc_value(points).clamp_max(1.5), 1e-8)
    same_posterior(model, plain, points[slack], 1e-3)
    close(model.weights(points[slack]), plain.weights(points[slack]), 1e-12)


@PERTURBATIONS
def test_lemma_one_worst_case_is_attained(perturbation):
    model, x = classical(), TEST_X[:1]
    sizes = torch.ones_like(Y) if perturbation == "additive" else Y
    direction = sizes * model.weights(x).T
    errors = 0.2 * direction / direction.norm()
    moved = gb.KrigingGP(X, Y + sizes * errors, covar_module=KERNELS["gaussian"](), **UNSCALED)
    change = (moved.posterior(x).mean - model.posterior(x).mean)[0]
    close(change, 0.2 * model.rc_value(x, perturbation), 1e-8)
    close(change / errors.abs().max(), model.rc_value(x, perturbation, relative=True), 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"max_rc": 5.0},
        {"max_mse": 0.5, "trend": "linear"},
        {"max_rc": 9.0, "perturbation": "multiplicative"},
    ],
)
def test_gradients_on_both_sides_of_the_bound(options):
    model = robust(**options)
    if model.max_rc:
        binds = model.rc_value(TEST_X) > model.max_rc - 1e-9
    else:
        binds = model.mse(TEST_X) > model.max_mse - 1e-9
    assert binds.any() and not binds.all()

    def moments(x):
        posterior = model.posterior(x)
        return posterior.mean, posterior.covariance_matrix

    assert torch.autograd.gradcheck(moments, TEST_X.clone().requires_grad_())


@PERTURBATIONS
def test_rho_is_a_nugget_in_the_users_units(perturbation):
    y = 100 * Y
    rho, sizes = (
        (np.float64(30.0), torch.ones_like(y)) if perturbation == "additive" else (0.002, y**2)
    )
    model = gb.RobustKrigingGP(X, y, rho=rho, perturbation=perturbation).fit()
    same_posterior(model, gb.KrigingGP(X, y, rho * sizes).fit(), TEST_X, 1e-5)
    close(
        model.mse(TEST_X) + rho * model.rc_value(TEST_X) ** 2,
        model.posterior(TEST_X).variance[:, 0],
        1e-9,
    )
    unscaled = robust(y=y, rho=rho, perturbation=perturbation)
    close(
        unscaled.weights(TEST_X),
        bordered(unscaled.covar_module, X, y, TEST_X, variances=rho * sizes)[0],
        1e-8,
    )


def test_zeros_in_y_with_multiplicative_errors():
    y = Y.clone()
    y[[2, 5]] = 0
    model = robust(y=y, max_rc=0.5, perturbation="multiplicative")
    expected = np.stack(
        [optimised(model, x[None], y[:, 0].numpy(), TRENDS["constant"]) for x in TEST_X]
    )
    np.testing.assert_allclose(model.weights(TEST_X), expected, atol=1e-5)


def test_an_impossible_bound_reports_the_smallest_possible():
    def smallest(**options):
        with pytest.raises(ValueError, match="cannot be met") as caught:
            robust(**options).posterior(TEST_X)
        return float(re.findall(r"can is (\S+)\.$", str(caught.value))[0])

    assert smallest(max_rc=0.1) == pytest.approx(len(X) ** -0.5, rel=1e-5)
    regression = np.linalg.pinv(TRENDS["linear"](X.numpy())).T @ TRENDS["linear"](TEST_X.numpy()).T
    bound = smallest(max_rc=0.1, trend="linear")
    assert bound == pytest.approx(np.linalg.norm(regression, axis=0).max(), rel=1e-5)
    assert robust(max_rc=bound, trend="linear").rc_value(TEST_X).max() <= bound * (1 + 1e-8)
    bound = smallest(max_mse=1e-9)
    assert bound == pytest.approx(classical().posterior(TEST_X).variance.max().item(), rel=1e-5)
    assert robust(max_mse=bound).mse(TEST_X).max() <= bound * (1 + 1e-8)


def test_a_slack_error_bound_gives_the_regression():
    close(robust(max_mse=1e3).weights(TEST_X), torch.full((8, 12), 1 / 12, dtype=X.dtype), 1e-7)


def test_loo_respects_the_bound():
    rest = gb.RobustKrigingGP(
        X[1:], Y[1:], max_rc=0.7, covar_module=KERNELS["gaussian"](), **UNSCALED
    )
    loo, expected = robust(max_rc=0.7).loo(), rest.posterior(X[:1])
    close(loo.mean[:1], expected.mean, 1e-8)
    close(loo.variance[:1], expected.variance, 1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rho": 1, "max_rc": 1},
        {"rho": -1},
        {"max_rc": "learn"},
        {"rho": 1, "perturbation": "both"},
    ],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match="rho|max_rc|perturbation"):
        gb.RobustKrigingGP(*data(), **options)


@PERTURBATIONS
def test_pareto_curve(perturbation):
    x = TEST_X[classical().rc_value(TEST_X).argmax()]
    curve = gb.pareto_curve(classical(), x, 9, perturbation)
    assert (curve.rc_value.diff() > 0).all() and (curve.mse.diff() < 0).all()
    close(curve.mse[-1], classical().posterior(x).variance[0, 0], 1e-9)
    sizes = torch.ones_like(Y) if perturbation == "additive" else Y
    close(curve.rc_value[0], sizes.pow(-2).sum().rsqrt(), 1e-6)
    bounded = robust(max_rc=curve.rc_value[3].item(), perturbation=perturbation)
    close(curve.mse[3], bounded.mse(x)[0], 1e-8)


def test_relative_deviation():
    model = gb.KrigingGP(X, Y, covar_module=gb.GIBFKernel((1, 1))).fit()
    ratio = gb.relative_deviation(model, TEST_X, 0.1, 3000, refit=False) / model.rc_value(TEST_X)
    assert (ratio <= 1 + 1e-9).all() and (ratio > 0.75).all()

    errors = torch.randn(3, 12, 1, dtype=X.dtype, generator=torch.Generator().manual_seed(0))
    moves = []
    for error in errors:
        alone = gb.KrigingGP(
            X, Y + 0.1 * error / error.norm(), covar_module=gb.GIBFKernel((1, 1))
        ).fit()
        moves.append((alone.posterior(TEST_X).mean - model.posterior(TEST_X).mean).abs() / 0.1)
    close(
        gb.relative_deviation(model, TEST_X, 0.1, 3, num_starts=4),
        torch.cat(moves, -1).amax(-1),
        1e-2,
    )
