"""GIBF on its paper's functions, and stochastic kriging on the ato and mcycle data."""

import argparse
import statistics
from functools import partial

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

import gpytorch_brownian as gb
from gpytorch_brownian.test_functions import Alpine1, Camel3, Camel6, CreditRisk

from . import datasets
from .common import halton, machine, parser, score, score_model, sobol, table, timed
from .peers import single_task_gp, unit_cube

FUNCTIONS = {
    "Credit risk": CreditRisk(),
    "Alpine-1": Alpine1(),
    "Camel-6": Camel6(),
    "Camel-3": Camel3(),
}
OTHERS = {
    "Gaussian": lambda: RBFKernel(ard_num_dims=2),
    "Matern 5/2": lambda: MaternKernel(2.5, ard_num_dims=2),
    # Just outside the data, as the field is 0 on its own axes.
    "Plain IBF": lambda: gb.GIBFKernel(1, generalized=False, origin=-0.05, ard_num_dims=2),
}
REPLICATES = 10


def functions(args: argparse.Namespace) -> str:
    """With noise, each site's mean of ten replicates has a standard deviation of a tenth of |y|."""
    rows = []
    for name, f in FUNCTIONS.items():
        test_X = halton(f.bounds)
        for n, noise in ((20, 0.0), (40, 0.0), (20, 0.1), (40, 0.1)):
            errors = []
            for seed in range(args.designs):
                X = sobol(f.bounds, n, seed).repeat(REPLICATES if noise else 1, 1)
                draws = torch.randn(
                    len(X), dtype=X.dtype, generator=torch.Generator().manual_seed(seed)
                )
                X, y = (
                    X.to(args.device),
                    (f(X) * (1 + noise * REPLICATES**0.5 * draws)).to(args.device),
                )
                cls = gb.StochasticKrigingGP if noise else gb.KrigingGP
                models = [gb.select_order(X, y, orders=m).model for m in ((1, 2), (1, 2, 3))]
                models += [cls(X, y, covar_module=kernel()).fit() for kernel in OTHERS.values()]
                errors.append([score_model(model, test_X, f(test_X)).rmse for model in models])
            rows.append((name, n, noise, *map(statistics.median, zip(*errors, strict=True))))
    return table(["Median RMSE", "Sites", "Noise", "GIBF, orders 1 to 2", "1 to 3", *OTHERS], rows)


def hetgpy(X: torch.Tensor, y: torch.Tensor, **settings: object):
    from hetgpy import hetGP

    model, unit = hetGP(), unit_cube(X)
    model.mle(X=unit(X), Z=y.cpu().numpy(), covtype="Matern5_2", **settings)

    def predict(Z: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        found = model.predict(unit(Z))
        return found["mean"], found["sd2"] + found["nugs"]

    return predict


def new_runs(model: torch.nn.Module):
    @torch.no_grad()
    def predict(Z: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        posterior = model.posterior(Z, observation_noise=True)
        return posterior.mean, posterior.variance

    return predict


def on_site_means(X: torch.Tensor, y: torch.Tensor):
    """Its one learned noise level stands for a single run, as it has no model of the replicates."""
    grouped = gb.StochasticKrigingLikelihood(X, y)
    return new_runs(single_task_gp(grouped.sites, grouped.means))


def ato(args: argparse.Namespace) -> str:
    (X, y), (test_X, test_y) = (
        [t.to(args.device) for t in datasets.read(args.data, "ato", part, "profit")]
        for part in ("train", "test")
    )
    test = gb.StochasticKrigingLikelihood(test_X, test_y)
    site = torch.cdist(test_X, test.sites).argmin(-1).cpu()
    methods = {
        "StochasticKrigingGP": lambda X, y: new_runs(gb.StochasticKrigingGP(X, y).fit()),
        'The same, method="plugin"': lambda X, y: new_runs(
            gb.StochasticKrigingGP(X, y, method="plugin").fit()
        ),
        "hetGPy, lengthscales in [0.01, 30]": partial(
            hetgpy, lower=np.full(8, 0.01), upper=np.full(8, 30.0)
        ),
        "hetGPy, its default bounds": hetgpy,
        "SingleTaskGP on the sites' means": on_site_means,
    }
    rows = []
    for name, method in methods.items():
        predict, seconds = timed(lambda method=method: method(X, y))
        mean, variance = (torch.as_tensor(part).cpu().view(-1) for part in predict(test.sites))
        covered = score(mean[site], variance[site], test_y).coverage
        rows.append((name, score(mean, variance, test.means).rmse, 100 * covered, seconds))
    rows = [(*row, row[3] / rows[2][3]) for row in rows]
    header = ["ato", "RMSE on the sites' means", "Single runs covered, %", "Fit, s", "Over hetGPy"]
    return f"{table(header, rows)}\n{datasets.credit('ato')}\n"


def mcycle(args: argparse.Namespace) -> str:
    X, y = (t.to(args.device) for t in datasets.read(args.data, "mcycle", "data", "accel"))
    times = X.new_tensor([5, 10, 20, 30, 40, 50])
    noise = gb.StochasticKrigingGP(X, y).fit().likelihood.run_variance(times).sqrt()
    rows = [("Predicted noise sd, g", *noise.tolist())]
    return f"{table(['mcycle: time, ms', *times.tolist()], rows)}\n{datasets.credit('mcycle')}\n"


def main() -> None:
    parts = {part.__name__: part for part in (functions, ato, mcycle)}
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--designs", type=int, default=5)
    arguments.add_argument("--only", nargs="+", choices=parts)
    args = arguments.parse_args()
    print(machine(args.device), "\n")
    for name in args.only or (parts if args.data else ["functions"]):
        print(parts[name](args), flush=True)


if __name__ == "__main__":
    main()
