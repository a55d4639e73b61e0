import math

import pandas as pd
import pytest
import torch
from botorch.exceptions import UnsupportedError
from hypothesis import given, settings
from hypothesis import strategies as st

import gpytorch_brownian as gb
from gpytorch_brownian.common import memory
from tests.support import (
    INTERPOLATING,
    MODELS,
    close,
    data,
    data_for,
    noise,
    same_posterior,
    surface,
    uniform,
)

pytestmark = pytest.mark.filterwarnings("ignore:The fitted delta")
EVERY = pytest.mark.parametrize("name", MODELS)
TEST_X = uniform(7, 2, seed=9)


def healthy(model, X=TEST_X):
    posterior = model.posterior(X)
    assert posterior.mean.isfinite().all() and posterior.variance.isfinite().all()
    assert (posterior.variance >= 0).all() and posterior.rsample().isfinite().all()
    assert "loo_rmse" in str(model.summary())
    return posterior


@EVERY
def test_other_containers(name):
    X, Y = (t.mul(1000).round() for t in data_for(name, *data(8, 1)))
    expected = MODELS[name](X, Y)
    for x, y in (
        (X.numpy()[:, 0], Y.numpy()[:, 0]),
        (X.tolist(), Y[:, 0].tolist()),
        (pd.DataFrame(X.numpy()), pd.Series(Y.numpy()[:, 0])),
        (X.long(), Y.int().numpy()),
        (X.flip(0).numpy()[::-1], Y.float()),
    ):
        same_posterior(MODELS[name](x, y), expected, [100, 555], 0.0)


@EVERY
def test_the_data_is_copied(name):
    X, Y = data_for(name)
    model, expected = MODELS[name](X, Y), MODELS[name](X.clone(), Y.clone())
    X.zero_(), Y.zero_()
    same_posterior(model, expected, TEST_X, 0.0)


@EVERY
def test_float32(name):
    X, Y = data_for(name)
    model = MODELS[name](X.float(), Y.float()).fit()
    posterior = healthy(model, TEST_X.float())
    assert posterior.mean.dtype == torch.float32 and model.compute_custom_loss().isfinite()
    close(posterior.mean, MODELS[name](X, Y).fit().posterior(TEST_X).mean, 1e-3)
    close(model.double().posterior(TEST_X).mean, posterior.mean, 1e-5)
    assert model.posterior(TEST_X).mean.dtype == torch.float64


@EVERY
@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([1e-8, 1e8]), st.sampled_from([1e-3, 1.0]))
def test_units_and_row_order_do_not_matter(name, seed, unit, length):
    X, Y = data_for(name, *data(seed=seed))
    rows, shift = noise(len(X), seed=seed).argsort(), 1e6 * length
    options = {"shift": shift} if name == "boundary" else {}
    moved = MODELS[name](length * X[rows] + shift, unit * Y[rows], **options).fit()
    actual, expected = (
        healthy(moved, length * TEST_X + shift),
        MODELS[name](X, Y).fit().posterior(TEST_X),
    )
    close(actual.mean / unit, expected.mean, 1e-3)
    close(actual.variance / unit**2, expected.variance, 2e-2)
    draws = noise(3, 7)
    samples = [p.rsample_from_base_samples(torch.Size([3]), draws) for p in (actual, expected)]
    close(samples[0] / unit, samples[1], 1e-2)


@EVERY
@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(3, 30))
def test_variances_are_never_negative(name, seed, n):
    X, Y = data_for(name, *data(n, seed=seed))
    posterior = MODELS[name](X, Y).posterior(torch.cat([X, X + 1e-9, 5 * TEST_X]))
    values = torch.linalg.eigvalsh(posterior.covariance_matrix)
    assert posterior.variance.min() >= 0 and values[0] >= -1e-12 * values[-1]


@EVERY
@pytest.mark.parametrize("gap", [0.0, 1e-12])
def test_repeated_and_nearly_repeated_rows(name, gap):
    X = torch.cat([data()[0], data()[0][:2] + gap])
    model = MODELS[name](X, surface(X)).fit()
    healthy(model)
    if name in INTERPOLATING:
        close(model.posterior(X).mean, surface(X), 1e-5)
    if name in ("kriging", "auto") and not gap:  # A repeat changes rc-values and distances.
        close(
            model.posterior(TEST_X).mean, MODELS[name](*data()).fit().posterior(TEST_X).mean, 1e-4
        )


@pytest.mark.parametrize("name", ["kriging", "boundary", "max_rc"])
def test_one_input_with_two_outputs(name):
    X, Y = data()
    with pytest.raises(ValueError, match="row 3 and row 14.*StochasticKrigingGP"):
        MODELS[name](X, Y).condition_on_observations(X[[3]], Y[[4]])
    X[9] = X[3]
    with pytest.raises(ValueError, match="row 3 and row 9.*StochasticKrigingGP"):
        MODELS[name](X, Y)
    healthy(MODELS[name](X, Y, 0.1).fit())


@EVERY
@pytest.mark.parametrize("value", [0.0, 0.1, -3e9])
def test_constant_output(name, value):
    X = data_for(name)[0]
    limit = {"boundaries": gb.Boundary({0: 0.0}, value)}
    model = (
        gb.BoundaryGP(X, 0 * X[:, 0] + value, **limit)
        if name == "boundary"
        else MODELS[name](X, 0 * X[:, 0] + value)
    ).fit()
    assert (healthy(model).mean - value).abs().max() <= 1e-9 * abs(value) + 1e-12


@EVERY
def test_output_on_the_trend_and_a_constant_input(name):
    X = torch.cat([data()[0], torch.full((14, 1), 4.0)], dim=-1)
    test_X = torch.cat([TEST_X, X[:7, 2:]], dim=-1)
    model = MODELS[name](
        X, 3 * X[:, 0], **({} if name == "boundary" else {"trend": "linear"})
    ).fit()
    close(healthy(model, test_X).mean, 3 * test_X[:, :1], 0.02 if name == "boundary" else 1e-8)


@pytest.mark.parametrize("name", ["kriging", "stochastic", "rho", "max_rc", "auto"])
def test_trends_that_the_data_cannot_carry(name):
    X, Y = data()
    with pytest.raises(ValueError, match="Too few points for the trend.*5 distinct"):
        MODELS[name](X[:5], Y[:5], trend="quadratic")
    twice, once = (
        MODELS[name](X, Y, trend=lambda x, k=k: torch.cat([x**0, x], -1)[:, k])
        for k in ([0, 1, 2, 2], [0, 2])
    )
    same_posterior(twice, once, TEST_X, 1e-7)
    healthy(MODELS[name](X[:2], Y[:2]).fit())


@EVERY
def test_errors_name_the_argument_and_the_place(name):
    X, Y = data()

    def spoiled(table, value):
        table = table.clone()
        table[4, -1] = value
        return table

    model = MODELS[name](X, Y)
    for call, message in (
        (lambda: MODELS[name](spoiled(X, math.nan), Y), "train_X.*nan in row 4, column 1"),
        (lambda: MODELS[name](X, spoiled(Y, math.inf)), "train_Y.*inf in row 4"),
        (lambda: MODELS[name](X, Y, spoiled(Y**2, -1)), "train_Yvar.*not negative.*row 4"),
        (lambda: MODELS[name](X, Y, Y[:5] ** 2), r"train_Yvar has shape \(5, 1\)"),
        (
            lambda: MODELS[name](X, Y[:5]),
            r"train_X has shape \(14, 2\) and train_Y has shape \(5, 1\)",
        ),
        (lambda: MODELS[name](X[:0], Y[:0]), "no data"),
        (lambda: MODELS[name]([[1, 2], [3]], [1, 2]), "train_X must be a rectangular table"),
        (lambda: model.posterior(uniform(5, 3)), r"X must have 2 columns.*\(5, 3\)"),
        (lambda: model.posterior(spoiled(X, math.nan)), "X must be finite.*row 4"),
        (lambda: model.condition_on_observations(X, spoiled(Y, math.nan)), "Y.*row 4"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@EVERY
def test_large_problems_are_refused(name, monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 16e9)
    X, Y = data(20_000)
    if name in ("kriging", "stochastic", "auto"):
        assert MODELS[name](X[:8001], Y[:8001]).solver == "local"
        with pytest.raises(ValueError, match=r"about \d+\.\d GB.*solver='local'"):
            MODELS[name](X, Y, solver="exact")
        with pytest.raises(ValueError, match="14 sites"):
            MODELS[name](*data_for(name), solver="local", max_sites=13)
    else:
        with pytest.raises(ValueError, match="max_sites=8000.*SingleTaskVariationalGP"):
            MODELS[name](X, Y)
        with pytest.raises(ValueError, match=r"about \d+\.\d GB.*SingleTaskVariationalGP"):
            MODELS[name](X, Y, max_sites=10**6)
    with pytest.raises(ValueError, match="14 sites"):
        MODELS[name](*data_for(name), max_sites=13)
    assert MODELS[name](*data_for(name), max_sites=14).num_outputs == 1


def test_arguments_that_cannot_work():
    from botorch.models.transforms import Warp
    from gpytorch.likelihoods import StudentTLikelihood

    for options, error, message in (
        ({"trend": "cubic"}, ValueError, "trend"),
        ({"trend": lambda x: x[:3]}, ValueError, "one row for each"),
        ({"objective": "loo"}, ValueError, "objective"),
        ({"covar_module": gb.FBFKernel}, TypeError, "instance"),
        ({"covar_module": gb.FBFKernel(ard_num_dims=3)}, ValueError, "3 inputs"),
        ({"covar_module": gb.FBFKernel(batch_shape=[3])}, ValueError, "batch shape"),
        ({"likelihood": StudentTLikelihood()}, UnsupportedError, "StudentT"),
        ({"input_transform": Warp(2, [0])}, UnsupportedError, "parameters to learn"),
    ):
        with pytest.raises(error, match=message):
            gb.KrigingGP(*data(), **options)
