"""Regret of noise-free Bayesian optimisation, beside SingleTaskGP in the same loop.

Both start from the same 2 d + 2 Sobol points, and maximise the same log expected improvement.
"""

import statistics

import torch
from botorch import test_functions

from gpytorch_brownian import sequential_design
from gpytorch_brownian.design.acquisition import next_point

from .common import machine, parser, table, timed
from .peers import single_task_gp

PROBLEMS = {
    "Branin": (test_functions.Branin(negate=True), 30),
    "Hartmann-3": (test_functions.Hartmann(3, negate=True), 30),
    "Ackley-4": (test_functions.Ackley(4, negate=True), 40),
    "Hartmann-6": (test_functions.Hartmann(6, negate=True), 50),
}


def stock_loop(f: torch.nn.Module, X: torch.Tensor, budget: int, seed: int) -> torch.Tensor:
    while len(X) < budget:
        model = single_task_gp(X, f(X))
        X = torch.cat(
            [X, next_point(model, "expected_improvement", f.bounds, X, True, False, seed + len(X))]
        )
    return f(X)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=10)
    args = arguments.parse_args()
    print(machine(args.device), "\n")
    rows = []
    for name, (f, budget) in PROBLEMS.items():
        f, found = f.to(args.device), []
        for seed in range(args.seeds):
            design, ours = timed(
                lambda f=f, n=budget, seed=seed: sequential_design(
                    f, f.bounds, n, "expected_improvement", seed=seed
                )
            )
            start = design.X[: design.num_initial]
            values, theirs = timed(
                lambda f=f, X=start, n=budget, seed=seed: stock_loop(f, X, n, seed)
            )
            found.append(
                [(f.optimal_value - v.max()).item() for v in (design.Y, values)] + [ours / theirs]
            )
        wins = sum(mine < other for mine, other, _ in found)
        mine, other, time = map(statistics.median, zip(*found, strict=True))
        rows.append((f"{name} ({budget})", mine, other, f"{wins} of {args.seeds}", time))
    print(
        table(
            ["Median regret (runs)", "KrigingGP", "SingleTaskGP", "Seeds won", "Time ratio"], rows
        )
    )


if __name__ == "__main__":
    main()
