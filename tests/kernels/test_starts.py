"""Where a kernel starts that is given no values, and what that leaves alone."""

import math
from functools import cache, partial

import pytest
import torch
from botorch.models import SingleTaskVariationalGP
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import VariationalELBO
from gpytorch.priors import GammaPrior

import gpytorch_brownian as gb
from tests.support import close, data, dense, noise, same_posterior, uniform


def wave(X):
    return (5 * X[:, 0]).sin() + X[:, 1] ** 2


@cache
def after_adam(make, scaled):
    """The error, and the coverage of 95% intervals."""
    torch.manual_seed(0)
    X, test_X = uniform(200, 2), uniform(500, 2, seed=99)
    y, kernel = wave(X) + 0.05 * noise(200, seed=1), ScaleKernel(make()) if scaled else make()
    model = SingleTaskVariationalGP(X, covar_module=kernel, inducing_points=20).train()
    bound = VariationalELBO(model.likelihood, model.model, num_data=len(X))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(250):
        optimizer.zero_grad()
        (-bound(model.model(X), y)).backward()
        optimizer.step()
    posterior = model.posterior(test_X)
    errors = posterior.mean[:, 0].detach() - wave(test_X)
    inside = errors.abs() < 1.96 * posterior.variance[:, 0].sqrt()
    return errors.square().mean().sqrt(), inside.double().mean()


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("make", [gb.BIPEXPKernel, gb.GIBFKernel])
def test_adam_keeps_pace_with_rbf(make, scaled):
    error, coverage = after_adam(make, scaled)
    assert error < 1.5 * after_adam(RBFKernel, scaled)[0] and coverage > 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"p": 1.5},
        {"nu": 1.8},
        {"lengthscale": math.log(2)},
        {"lengthscale_prior": GammaPrior(3.0, 6.0)},
    ],
)
def test_any_given_value_keeps_the_plain_defaults(options):
    kernel = gb.BIPEXPKernel(**options)
    close(
        [kernel.lengthscale.item(), kernel.p.item(), kernel.nu.item()],
        [math.log(2), 1.5, 1.8],
        1e-7,
    )


def test_a_constraint_that_rules_the_start_out_keeps_them_too():
    assert gb.BIPEXPKernel(lengthscale_constraint=GreaterThan(0.2)).p.item() == 1.5


PLAIN = [(gb.FBFKernel, {"p": 1.5}), (gb.BIPEXPKernel, {"p": 1.5}), (gb.GIBFKernel, {"theta": 1.0})]


@pytest.mark.parametrize("cls, plain", PLAIN)
def test_a_loaded_state_is_not_started_again(cls, plain):
    saved, kernel, x = cls(**plain).double(), cls().double(), uniform(4, 5)
    kernel.load_state_dict(saved.state_dict())
    close(dense(kernel, x), dense(saved, x), 0.0)


@pytest.mark.parametrize("cls, plain", PLAIN)
def test_this_packages_fit_starts_at_the_plain_defaults(cls, plain):
    make = partial(gb.KrigingGP, *data(15, 3))
    models = [make(covar_module=cls(**o)).fit(1, max_iter=3) for o in ({}, plain)]
    same_posterior(*models, uniform(5, 3, seed=1), 1e-5)


def test_a_shared_theta_starts_as_if_it_had_been_told_the_inputs():
    x = uniform(4, 10)
    close(
        dense(gb.GIBFKernel().double(), x), dense(gb.GIBFKernel(ard_num_dims=10).double(), x), 1e-12
    )
