import math
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.optim import NGD
from gpytorch.priors import LogNormalPrior
from gpytorch.variational import NaturalVariationalDistribution
from hypothesis import given
from hypothesis import strategies as st

import gpytorch_brownian as gb
from tests.support import PlainGP, close, data, dense, noise, surface, tensor, uniform


def boundary_kernel(ard_num_dims=None, **kwargs):
    base = gb.BIPEXPKernel(ard_num_dims=ard_num_dims, batch_shape=kwargs.get("batch_shape"))
    return gb.BoundaryScaleKernel(base, gb.Boundary({0: -math.inf}, 0.0), **kwargs)


KERNELS = {
    "fbf": gb.FBFKernel,
    "bipexp": gb.BIPEXPKernel,
    "bimatern": gb.BIMaternKernel,
    "pexp": gb.PowerExponentialKernel,
    "matern": gb.ProductMaternKernel,
    "gibf0": partial(gb.GIBFKernel, 0),
    "gibf2": partial(gb.GIBFKernel, 2),
    "boundary": boundary_kernel,
}
EVERY = pytest.mark.parametrize("make", KERNELS.values(), ids=KERNELS)


def shaken(kernel, seed):
    for k, parameter in enumerate(kernel.double().parameters()):
        parameter.data += 0.5 * noise(*parameter.shape, seed=seed + k)
    return kernel


@EVERY
@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 25), st.sampled_from([0.01, 1, 30]))
def test_gram_is_a_covariance_and_batches_equal_loops(make, seed, d, n, spread):
    kernel = shaken(make(ard_num_dims=d, batch_shape=[2]), seed)
    x = spread * noise(2, n, d, seed=seed)
    gram = dense(kernel, x)
    close(kernel(x, diag=True), np.diagonal(gram, axis1=1, axis2=2).copy(), 1e-13)
    for k in range(2):
        close(gram[k], dense(kernel[k], x[k]), 1e-12)
        close(gram[k], gram[k].T, 1e-14)
        values = np.linalg.eigvalsh(gram[k])
        assert values[0] >= -1e-13 * values[-1]


@EVERY
def test_gradients_at_the_origin_and_at_repeated_points(make):
    kernel = make(ard_num_dims=2).double()
    x = tensor([[0.0, 0.0], [0.3, 0.0], [0.3, 0.0], [-0.5, 0.7]]).requires_grad_()
    kernel(x).to_dense().sum().backward()
    assert all(t.grad.isfinite().all() for t in (x, *kernel.parameters()))
    elsewhere = noise(4, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda z: kernel(z).to_dense(), elsewhere)


@pytest.mark.parametrize("cls", [gb.FBFKernel, gb.BIPEXPKernel])
def test_a_small_power_sees_no_distance_from_a_point_to_itself(cls):
    kernel = cls(p=0.1, constant=0.0, p_constraint=Interval(0.0, 2.0), lengthscale=1.0).double()
    x = 100 * uniform(40, 3)
    expected = kernel.variogram(x.norm(dim=-1), dim=3)
    close(kernel(x, x.clone().requires_grad_()).to_dense().diagonal(), expected, 1e-13)


def test_formulas():
    a, b, scales = uniform(4, 2).numpy(), uniform(3, 2, seed=1).numpy(), np.array([0.5, 2.0])
    gaps, options = np.abs(a[:, None] - b) / scales, {"ard_num_dims": 2, "lengthscale": scales}

    def check(kernel, expected):
        close(dense(kernel.double(), tensor(a), tensor(b)), expected, 1e-14)

    def power(z):
        return np.linalg.norm(z, axis=-1) ** 1.3

    pinned = power((a - [0.1, 0.2]) / scales)[:, None] + power((b - [0.1, 0.2]) / scales)
    check(gb.FBFKernel(1.3, constant=0.0, origin=[0.1, 0.2], **options), (pinned - power(gaps)) / 2)
    check(gb.PowerExponentialKernel(1.7, **options), np.exp(-(gaps**1.7).sum(-1)))
    r3, r5 = 3**0.5 * gaps, 5**0.5 * gaps
    check(gb.ProductMaternKernel(1.5, **options), ((1 + r3) * np.exp(-r3)).prod(-1))
    check(gb.ProductMaternKernel(2.5, **options), ((1 + r5 + r5**2 / 3) * np.exp(-r5)).prod(-1))


@EVERY
def test_plain_exact_gp_with_adam(make):
    X, Y = data(80)
    model = PlainGP(X, Y[:, 0], ScaleKernel(make(ard_num_dims=2)))
    first, last = model.adam(200)
    test_X = uniform(50, 2, seed=1)
    assert last < first - 0.3
    assert (model(test_X).mean - surface(test_X)[:, 0]).abs().mean() < 0.3 * Y.std()


@EVERY
@pytest.mark.parametrize(
    "combine", [ScaleKernel, lambda k: k + RBFKernel(), lambda k: k * RBFKernel()]
)
def test_single_task_gp_is_unsure_at_the_origin(make, combine):
    X = 0.4 + 0.6 * uniform(20, 2)
    model = SingleTaskGP(X, surface(X), covar_module=combine(make(ard_num_dims=2)))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    at_origin, inside = model.posterior(tensor([[0.0, 0.0], [0.7, 0.7]])).variance
    assert at_origin > inside
    assert (model.posterior(X).mean - surface(X)).abs().mean() < 0.2 * surface(X).std()


@EVERY
def test_single_task_variational_gp_reaches_the_exact_posterior(make):
    """With the data as inducing points, one natural gradient step of length 1 is exact."""
    (X, Y), test_X, kernel = data(20), uniform(9, 2, seed=1), make(ard_num_dims=2)
    model = SingleTaskVariationalGP(
        X,
        covar_module=kernel,
        inducing_points=X.clone(),
        variational_distribution=NaturalVariationalDistribution(len(X)),
    ).train()
    model.likelihood.noise = 0.05
    loss = -VariationalELBO(model.likelihood, model.model, num_data=len(X))(model.model(X), Y[:, 0])
    loss.backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in kernel.parameters())
    NGD(model.model.variational_parameters(), num_data=len(X), lr=1.0).step()
    cross = dense(kernel, test_X, X)
    weights = np.linalg.solve(dense(kernel, X) + 0.05 * np.eye(len(X)), cross.T).T
    posterior = model.posterior(test_X)
    close(posterior.mean, weights @ Y.numpy(), 1e-3)
    close(posterior.variance[:, 0], np.diag(dense(kernel, test_X) - weights @ cross.T), 1e-3)


@EVERY
def test_indexing_a_batch_keeps_active_dims(make):
    kernel, x = shaken(make(batch_shape=[2], active_dims=[2, 0]), 0), noise(5, 3)
    assert kernel[1].active_dims.tolist() == [2, 0]
    close(dense(kernel[1], x), dense(kernel, x)[1], 1e-13)
    close(kernel(x)[1].to_dense(), dense(kernel, x)[1], 1e-13)
    close(dense(kernel.expand_batch([3, 2]), x)[2], dense(kernel, x), 1e-13)


def test_indexing_a_batch_keeps_the_origin():
    kernel, x = gb.FBFKernel(batch_shape=[2], origin=[1.0, -2.0]).double(), noise(5, 2)
    close(dense(kernel[1], x), dense(gb.FBFKernel(origin=[1.0, -2.0]).double(), x), 1e-14)


def test_only_stationary_kernels_say_so():
    assert {name for name, make in KERNELS.items() if make().is_stationary} == {"pexp", "matern"}


def test_python_floats_stay_exact():
    kernel = gb.BIPEXPKernel(1.3, 1.7, lengthscale=0.1, origin=0.3).double()
    assert (kernel.p.item(), kernel.nu.item(), kernel.origin.item()) == (1.3, 1.7, 0.3)
    assert kernel.lengthscale.item() == pytest.approx(0.1, rel=1e-15)
    kernel.p, kernel.lengthscale = 1.99, 0.7
    assert kernel.p.item() == kernel.raw_p_constraint.upper_bound.item() == 1.99
    assert kernel.lengthscale.item() == pytest.approx(0.7, rel=1e-15)


def test_a_trained_value_survives_conversion():
    kernel = gb.FBFKernel(1.3)
    kernel.raw_p.data.fill_(1.75)
    assert kernel.double().p.item() == 1.75


def test_p_reaches_its_ends_and_leaves_them_again():
    kernel = gb.FBFKernel(1.9).double()
    optimizer = torch.optim.Adam([kernel.raw_p], lr=0.05)
    for target, expected in ((3.0, 1.99), (0.0, 1.0), (1.4, 1.4)):
        for _ in range(300):
            optimizer.zero_grad()
            (kernel.p - target).square().sum().backward()
            optimizer.step()
        assert kernel.p.item() == pytest.approx(expected, abs=1e-3)


def test_priors_pickle_and_sample():
    prior = LogNormalPrior(0.3, 0.01)
    kernel = pickle.loads(pickle.dumps(gb.BIPEXPKernel(p_prior=prior, lengthscale_prior=prior)))
    kernel.sample_from_prior("p_prior")
    assert kernel.p.item() == pytest.approx(math.exp(0.3), rel=0.05)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: gb.FBFKernel(2.0), r"p must lie in \[1, 1.99\]"),
        (lambda: gb.FBFKernel(p_constraint=Interval(1.0, 3.0)), "p_constraint"),
        (lambda: gb.FBFKernel(lengthscale=-1.0), "lengthscale"),
        (lambda: gb.FBFKernel(ard_num_dims=2, lengthscale=[1, 2, 3]), "shape"),
        (lambda: gb.FBFKernel(lenghtscale=1.0), "lenghtscale"),
        (lambda: gb.BIPEXPKernel(nu=2.5), "nu must lie"),
        (lambda: gb.BIPEXPKernel(method="table"), "method"),
        (lambda: gb.GIBFKernel((1, -1)), "order"),
        (lambda: gb.GIBFKernel((1, 2), ard_num_dims=3), "ard_num_dims"),
    ],
)
def test_bad_arguments_fail_at_once(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize("make", [*KERNELS.values(), partial(gb.BIPEXPKernel, method="quadrature")])
def test_no_call_reads_a_value_on_the_host(make):
    """Meta tensors have no values, so any such read raises."""
    kernel = make(ard_num_dims=2).to("meta")
    x = torch.empty(3, 5, 2, device="meta", requires_grad=True)
    gram = kernel.forward(x, x)
    gram.sum().backward()
    assert gram.is_meta and gram.shape == (3, 5, 5)


def test_gpytorch_modules_do_not_import_botorch():
    code = """
import sys
from gpytorch_brownian import (BIPEXPKernel, Boundary, BoundaryMean, BoundaryScaleKernel,
    GIBFKernel, RobustNuggetLikelihood, StochasticKrigingLikelihood)
StochasticKrigingLikelihood([0, 0, 1], [1, 2, 3])
sys.exit("botorch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("cls", [gb.BIPEXPKernel, gb.BIMaternKernel])
def test_a_frozen_kernel_keeps_its_table_until_anything_changes(cls):
    kernel, x = cls(1.5).double().requires_grad_(False), uniform(4, 3)
    with torch.inference_mode():
        table = kernel._table(kernel.p, kernel.nu, 3)
    kernel(x.clone().requires_grad_()).to_dense().sum().backward()
    assert kernel._table(kernel.p, kernel.nu, 3) is table
    kernel.raw_p.data.fill_(1.25)
    close(dense(kernel, x), dense(cls(1.25).double(), x), 1e-14)
    kernel.nu = 1.25
    for z in (x, x[:, :2]):
        close(dense(kernel, z), dense(cls(1.25, 1.25).double(), z), 1e-14)
    kernel.requires_grad_(True)(z).to_dense().sum().backward()
    assert kernel.raw_nu.grad.abs() > 0
