"""Random features, against the kernels' own formulas."""

import subprocess
import sys
from functools import partial

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import gpytorch_brownian as gb
from gpytorch_brownian.kernels.features import random_features
from tests.kernels.test_every_kernel import KERNELS, shaken
from tests.support import close, data, tensor, uniform

OTHERS = {
    "rbf": RBFKernel,
    "exponential": partial(MaternKernel, 0.5),
    "plain gibf": partial(gb.GIBFKernel, 1, generalized=False, origin=-0.2),
    "gibf less a trend": partial(gb.GIBFKernel, 1, trend="quadratic", origin=0.4),
    "sum": lambda **o: (
        ScaleKernel(gb.FBFKernel(active_dims=[1]), batch_shape=o["batch_shape"]) + MaternKernel(**o)
    ),
    "product": lambda **o: RBFKernel(active_dims=[0]) * gb.FBFKernel(**o),
}


def features_of(kernel, d):
    torch.manual_seed(0)
    return random_features(kernel.double().requires_grad_(False), tensor([[0.0] * d, [1.0] * d]))


@pytest.mark.parametrize("make", (KERNELS | OTHERS).values(), ids=KERNELS | OTHERS)
def test_features_give_a_batch_of_kernels_also_beyond_the_box(make):
    kernel = shaken(make(ard_num_dims=2, batch_shape=torch.Size([2])), 0)
    x = 2 * uniform(12, 2) - 0.5
    values = features_of(kernel, 2)(x)
    for estimate, exact in zip(values @ values.mT, kernel(x).to_dense(), strict=True):
        close(estimate, exact, 0.08)


@pytest.mark.parametrize("d, n", [(1, 6), (2, 30), (10, 100)])
@pytest.mark.parametrize(
    "make",
    [
        partial(gb.FBFKernel, 1.99),
        partial(gb.BIPEXPKernel, 1.9, 1.9999, lengthscale=2.0),
        partial(gb.BIMaternKernel, lengthscale=2.0),
        partial(gb.PowerExponentialKernel, 1.9999, lengthscale=10.0),
        partial(gb.GIBFKernel, 2, [1.0, 1e-2, 1e-3, 1e-3]),
    ],
)
def test_features_hold_the_little_that_runs_leave_unexplained(make, d, n):
    kernel, x = make().double(), uniform(n + 20, d)
    values, gram = features_of(kernel, d)(x), kernel(x).to_dense()
    # Without a nugget in the weights, the exact variance can be little more than rounding.
    known = gram[:n, :n] + 1e-11 * gram.diagonal()[:n].diag()
    weights = torch.linalg.solve(known, gram[:n, n:]).T
    exact = (gram[n:, n:] + weights @ (gram[:n, :n] @ weights.T - 2 * gram[:n, n:])).diagonal()
    assert (exact / gram.diagonal()[n:]).median() < 1e-3
    ratios = (values[n:] - weights @ values[:n]).square().sum(-1) / exact
    assert (ratios - 1).square().mean().sqrt() < 0.12


def test_a_kernel_without_features_is_named():
    class Doubled(gb.FBFKernel):
        def forward(self, *args, **kwargs):
            return 2 * super().forward(*args, **kwargs)

    for kernel in (PeriodicKernel(), Doubled()):
        with pytest.raises(NotImplementedError, match=f"{type(kernel).__name__} has none"):
            features_of(RBFKernel() + ScaleKernel(kernel), 2)


@pytest.mark.parametrize(
    "kernel, d, dtype",
    [
        (gb.BIPEXPKernel(ard_num_dims=10), 10, torch.float64),
        (ScaleKernel(gb.GIBFKernel(1, active_dims=[2, 0])), 3, torch.float64),
        (gb.FBFKernel(), 2, torch.float32),
    ],
)
@pytest.mark.filterwarnings("ignore:The model inputs are of type")
def test_paths_of_a_single_task_gp(kernel, d, dtype):
    torch.manual_seed(0)
    X, Y, test_X = (t.to(dtype) for t in (*data(30, d), uniform(6, d, seed=1)))
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-4), covar_module=kernel).eval()
    values, posterior = (
        draw_matheron_paths(model, torch.Size([1024]))(test_X),
        model.posterior(test_X),
    )
    scores = (values - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert scores.mean(0).abs().max() < 0.15 and (scores.std(0) - 1).abs().max() < 0.15


def test_botorch_may_be_imported_after_the_kernel():
    code = """
import sys, torch
from gpytorch_brownian import FBFKernel
kernel = FBFKernel().double()
assert "botorch" not in sys.modules
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
X = torch.rand(5, 1).double()
draw_matheron_paths(SingleTaskGP(X, X, covar_module=kernel), torch.Size([2]))(X)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
