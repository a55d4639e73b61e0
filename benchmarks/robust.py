"""Classical and robust kriging on the examples of Siem and den Hertog, with their Gaussian kernel.

The paper prints none of its designs for the camel, so these are our own of the same kinds.
"""

import math

import torch
from torch import Tensor

import gpytorch_brownian as gb
from gpytorch_brownian.test_functions import Camel6

from .common import grid, halton, in_box, latin, machine, parser, score_model, sobol, table
from .speed import medians

CAMEL = Camel6()
# Table 1: breakdown strength in kV by weeks and degrees Celsius, from Nelson (1981).
WEEKS, DEGREES = (1.0, 2.0, 4.0, 16.0, 32.0), (180.0, 225.0, 250.0)
STRENGTH = (15.5, 15, 12.5, 14, 13, 12, 17.5, 12.5, 13, 17, 12.5, 12, 13, 11, 10.5)


def three_models(X: Tensor, y: Tensor, rho: float) -> dict[str, gb.KrigingGP]:
    def gaussian() -> dict:
        kernel = gb.PowerExponentialKernel(2.0, ard_num_dims=2)
        kernel.raw_nu.requires_grad_(False)
        return {"covar_module": kernel}

    return {
        "Classical": gb.KrigingGP(X, y, **gaussian()).fit(),
        f"rho={rho}": gb.RobustKrigingGP(X, y, rho=rho, **gaussian()).fit(),
        "max_rc=1.41": gb.RobustKrigingGP(X, y, max_rc=math.sqrt(2), **gaussian()).fit(),
    }


def clustered(bounds: Tensor) -> Tensor:
    spread = latin(bounds, 12, seed=0)
    return torch.cat([spread, 0.95 * spread[:4]])


def maximin(n: int, on_levels: bool) -> Tensor:
    """In the unit square: by exchanges on a Latin hypercube, or by repelling free points."""
    generator = torch.Generator().manual_seed(0)
    x = torch.stack([torch.randperm(n, generator=generator) for _ in range(2)], -1).double() / (
        n - 1
    )

    def energy(x: Tensor) -> Tensor:
        return torch.logsumexp(-30 * torch.pdist(x).log(), 0)

    if on_levels:
        for i, j in torch.randint(n, (5000, 2), generator=generator).tolist():
            swapped = x.clone()
            swapped[[i, j], 0] = x[[j, i], 0]
            x = swapped if energy(swapped) < energy(x) else x
        return x
    for _ in range(2000):
        x = (x - 5e-4 * torch.autograd.functional.jacobian(energy, x)).clamp(0, 1)
    return x


def main() -> None:
    device = parser(__doc__).parse_args().device
    bounds = CAMEL.to(device).bounds
    X = torch.cartesian_prod(bounds.new_tensor(WEEKS), bounds.new_tensor(DEGREES))
    # Each case: inputs, outputs, rho, the radius of Algorithm 1, and whether the truth is known.
    cases = {"Dielectric": (X, X.new_tensor(STRENGTH), 0.69, 2.0, None)}
    designs = {
        "Camel, 16 clustered": clustered(bounds),
        "Camel, 30 Latin hypercube": latin(bounds, 30, seed=0),
        "Camel, 30 maximin Latin": in_box(maximin(30, True), bounds),
        "Camel, 30 maximin": in_box(maximin(30, False), bounds),
    }
    cases |= {name: (X, CAMEL(X), 0.15, 0.2, CAMEL) for name, X in designs.items()}
    rows = []
    for name, (X, y, rho, radius, f) in cases.items():
        points = grid(bounds if f else torch.stack(X.aminmax(dim=0)), 25)
        for method, model in three_models(X, y, rho).items():
            deviation = gb.relative_deviation(model, points, radius, 500).max().item()
            error = score_model(model, points, f(points)).rmse if f else ""
            rows.append((name, method, model.rc_value(points).max().item(), deviation, error))
    print(machine(device), "\n")
    print(table(["Data", "Method", "Largest rc-value", "Largest relative deviation", "RMSE"], rows))

    X, points = sobol(bounds, 200, seed=0), halton(bounds, 10_000)
    models = gb.KrigingGP(X, CAMEL(X)).fit(), gb.RobustKrigingGP(X, CAMEL(X), max_rc=1.0).fit()
    works = {k: lambda m=model: m.posterior(points).variance for k, model in enumerate(models)}
    plain, bounded = medians(works, 3).values()
    share = (models[0].rc_value(points) > 1).double().mean().item()
    header = ["n = 200, 10,000 points: classical, s", "max_rc=1, s", "Ratio", "Bound active, %"]
    print(table(header, [(plain, bounded, bounded / plain, 100 * share)]))


if __name__ == "__main__":
    main()
