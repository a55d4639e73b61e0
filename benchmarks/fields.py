"""Curves and fields: AutoKrigingGP on shared covariances, beside fitting each output on its own.

Trains on the first rows of the seed-0 permutation. Only 24 evenly spaced outputs are fitted on
their own, and scored.
"""

import numpy as np
import torch

import gpytorch_brownian as gb

from . import datasets
from .common import machine, parser, table, timed

#: The number of inputs, and of runs to train on.
FIELDS = {"uvic_climate": (3, 40), "sicopolis_ice": (5, 60), "mcneall_field": (16, 70)}


def scores(model: gb.AutoKrigingGP, X: torch.Tensor, Y: torch.Tensor, columns: list[int]) -> list:
    """The mean over outputs of RMSE over sd, and the coverage."""
    mean, _, lower, upper = (part[:, columns] for part in model.predict(X))
    error = (mean - Y).square().mean(0).sqrt() / Y.std(0)
    return [error.mean().item(), 100 * ((lower <= Y) & (upper >= Y)).double().mean().item()]


def main() -> None:
    args = parser(__doc__, data=True).parse_args()
    rows = []
    for name, (inputs, runs) in FIELDS.items():
        data = np.loadtxt(args.data / "simulators" / f"{name}.csv", delimiter=",", skiprows=1)
        data = torch.as_tensor(np.random.default_rng(0).permutation(data), device=args.device)
        (X, Y), (test_X, test_Y) = (t.tensor_split([inputs], 1) for t in data.tensor_split([runs]))
        varying = (Y.std(0) > 0).nonzero()[:, 0]
        some = varying[np.linspace(0, len(varying) - 1, 24).round().astype(int)].tolist()
        shared, seconds = timed(lambda X=X, Y=Y: gb.AutoKrigingGP(X, Y, outputs="shared").fit())
        apart, slow = timed(lambda X=X, Y=Y[:, some]: gb.AutoKrigingGP(X, Y).fit())
        error, coverage = scores(shared, test_X, test_Y[:, some], some)
        other, _ = scores(apart, test_X, test_Y[:, some], list(range(24)))
        times = seconds, slow * Y.shape[1] / 24
        rows.append((name, runs, Y.shape[1], error, error / other, coverage, *times))
    header = ["Field", "Runs", "Outputs", "RMSE over sd", "Over independent fits'", "Coverage, %"]
    print(machine(args.device), "\n")
    print(table([*header, "Fit, s", "Independent, scaled up, s"], rows))
    print("\n".join(map(datasets.credit, FIELDS)))


if __name__ == "__main__":
    main()
