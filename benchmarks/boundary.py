"""BoundaryGP, the stationary GP (product Matern 3/2) and Auto, on the examples of Tan (2018)."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gpytorch_brownian import (
    AutoKrigingGP,
    Boundary,
    BoundaryGP,
    KrigingGP,
    ProductMaternKernel,
    sequential_design,
)
from gpytorch_brownian.test_functions import KirchhoffPlate, PlatinumPlate

from .common import grid, machine, parser, score_model, sobol, table

PLATE_LIMITS = [Boundary({0: math.inf}, 0.0), Boundary({1: 0.0}, 0.0), Boundary({2: 0.0}, 0.0)]
PLATINUM_LIMITS = [Boundary({0: math.inf}, 1200.0)]
HEAT_LIMITS = [
    Boundary({0: math.inf, 2: 0.0}, lambda x: x[:, 3]),
    Boundary({0: 0.0}, lambda x: torch.maximum(x[:, 1], x[:, 3])),
]


def stationary(X: Tensor, Y: Tensor, **kwargs: str) -> KrigingGP:
    return KrigingGP(
        X, Y, covar_module=ProductMaternKernel(1.5, ard_num_dims=X.shape[-1]), **kwargs
    )


def moved(bounds: Tensor, i: int, low: float, high: float) -> Tensor:
    bounds = bounds.clone()
    bounds[:, i] = bounds.new_tensor([low, high])
    return bounds


def compare(
    title: str, f: Callable, X: Tensor, limits: list[Boundary], tests: dict[str, Tensor]
) -> str:
    models = {
        "BoundaryGP": BoundaryGP(X, f(X), boundaries=limits).fit(),
        "As in the paper": BoundaryGP(
            X, f(X), boundaries=limits, objective="ml", exact_limits=False
        ).fit(),
        "Stationary": stationary(X, f(X), objective="ml").fit(),
        "Auto": AutoKrigingGP(X, f(X)).fit(),
        "Auto, with the limits": AutoKrigingGP(X, f(X), boundaries=limits).fit(),
    }
    rows = []
    for name, test_X in tests.items():
        scores = [score_model(model, test_X, f(test_X), level=0.98) for model in models.values()]
        rows.append(
            (name, *(f"{s.mae:.3g} / {s.width:.3g} / {100 * s.coverage:.0f}%" for s in scores))
        )
    return table([f"{title}: MAE / width / coverage", *models], rows)


def kirchhoff(device: torch.device) -> str:
    region = KirchhoffPlate().bounds.to(device)
    f = KirchhoffPlate(bounds=[(0.0, math.inf)] * 3).to(device)
    regions = {
        "The region": region,
        "Larger rigidity": moved(region, 0, 1.4e6, 1.8e6),
        "Smaller load": moved(region, 1, 1e5, 3e5),
        "Smaller side": moved(region, 2, 0.1, 0.7),
    }
    tests = {name: grid(bounds, 9) for name, bounds in regions.items()}
    first = compare(
        "Kirchhoff plate, 1e-5", lambda X: 1e5 * f(X), sobol(region, 32), PLATE_LIMITS, tests
    )
    designs, inside = [sobol(region, 32, seed) for seed in range(10)], tests["The region"]
    models = (BoundaryGP(X, 1e5 * f(X), boundaries=PLATE_LIMITS).fit() for X in designs)
    scores = torch.tensor([score_model(m, inside, 1e5 * f(inside), 0.98)[1:3] for m in models])
    rows = [
        (name, column.min().item(), column.mean().item(), column.max().item())
        for name, column in zip(("MAE, 1e-5", "Coverage"), scores.T, strict=True)
    ]
    return (
        first
        + "\n"
        + table(["Ten scrambled designs, in the region", "Lowest", "Mean", "Highest"], rows)
    )


def platinum(device: torch.device) -> str:
    f = PlatinumPlate().to(device)
    X, times = f.bounds.new_tensor([[0, 200, 300, 500, 800, 1000, 1200]]).T, [100, 2e3, 1e4, 1e6]
    rows = []
    for name, model in {
        "BoundaryGP": partial(BoundaryGP, boundaries=PLATINUM_LIMITS),
        "Stationary": stationary,
    }.items():
        posterior = model(X, f(X)).fit().posterior(times)
        pairs = zip(posterior.mean[:, 0], 2.326 * posterior.variance[:, 0].sqrt(), strict=True)
        design = sequential_design(
            f, f.bounds, 40, model=model, initial_X=[100, 700], interval_width=200
        )
        rows.append((name, *(f"{m:.3f} ± {half:.2g}" for m, half in pairs), len(design.X) - 2))
    return table(["Platinum plate, K", *(f"t = {t:g}" for t in times), "Points added"], rows)


def heat(device: torch.device) -> str:
    from .heat import HeatConduction

    f = HeatConduction()
    region = f.bounds.to(device)
    tests = {"The region": grid(region, 6), "Later times": grid(moved(region, 0, 2.1, 3.1), 6)}
    return compare("Heat conduction, K", f, sobol(region, 40), HEAT_LIMITS, tests)


def main() -> None:
    args = parser(__doc__).parse_args()
    print(machine(args.device), "\n")
    for part in (kirchhoff, platinum, heat):
        print(part(args.device), flush=True)


if __name__ == "__main__":
    main()
