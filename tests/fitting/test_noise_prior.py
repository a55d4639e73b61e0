import torch
from botorch.test_functions import Ackley
from gpytorch.likelihoods import GaussianLikelihood

from benchmarks.common import sobol
from gpytorch_brownian import KrigingGP


def test_a_few_runs_of_a_peaked_function_are_not_taken_for_noise():
    f = Ackley(5)
    for seed in range(5):
        X = sobol(f.bounds, 16, seed)
        y = f(X)
        model = KrigingGP(X, y, likelihood=GaussianLikelihood()).fit()
        with torch.no_grad():
            assert (model.posterior(X).mean[:, 0] - y).std() < 0.5 * y.std()
