"""KrigingGP's local solver on 100,000 and 1,000,000 runs, beside GPBoost.

Each figure is for a fit and 1,000 predictions, in a process of its own. The error is against the
function, over its standard deviation. The coverage is that of new runs by 95% intervals.
GPBoost has a Matern 5/2 with a range for each input, is fitted on 5,000 of the runs with 30
neighbours, and predicts from all of them with 140.
"""

import json
import subprocess
import sys
import time
from typing import Any

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpytorch_brownian import KrigingGP

from .common import machine, parser, score, table, timed
from .functions import robot_arm
from .large_data import flow
from .speed import peak_bytes

#: A function of eight inputs in the unit cube, and the noise's share of its standard deviation.
PROBLEMS = {"borehole": (flow, 0.0), "robot": (robot_arm, 0.0), "noisy": (flow, 0.05)}
PARTS = (*PROBLEMS, "million")
SIZE, TESTS, PEER_FIT = 100_000, 1000, 5000


def ours(X: Tensor, y: Tensor, test_X: Tensor, noisy: bool) -> tuple[Any, Any]:
    model = KrigingGP(X, y, likelihood=GaussianLikelihood() if noisy else None).fit()
    found = model.predict(test_X, observation_noise=True)
    return found.mean, found.sd.square()


def peer(X: Tensor, y: Tensor, test_X: Tensor, noisy: bool) -> tuple[Any, Any]:
    from gpboost import GPModel

    offset, scale = y.mean().item(), y.std().item()
    x, z = X.numpy(force=True), ((y - offset) / scale).numpy(force=True)
    options = {"cov_function": "matern_ard", "cov_fct_shape": 2.5, "gp_approx": "vecchia"}
    options |= {"num_neighbors": 30, "num_parallel_threads": torch.get_num_threads()}
    fitted = GPModel(gp_coords=x[:PEER_FIT], **options).fit(z[:PEER_FIT])
    model = GPModel(gp_coords=x, **options)
    model.set_prediction_data(num_neighbors_pred=140)
    parameters = fitted.get_cov_pars(format_pandas=False)
    points = test_X.numpy(force=True)
    found = model.predict(y=z, gp_coords_pred=points, cov_pars=parameters, predict_var=True)
    return found["mu"] * scale + offset, found["var"] * scale**2


METHODS = {"KrigingGP": ours, "GPBoost": peer}


def child(method: str, problem: str, size: int, seed: int, device: torch.device) -> None:
    torch.manual_seed(seed)
    (function, share), X = PROBLEMS[problem], torch.rand(TESTS + size, 8, dtype=torch.float64)
    truth = function(X)
    deviation = truth.std().item()
    y = (truth + share * deviation * torch.randn_like(truth)).to(device)
    X, start = X.to(device), time.process_time()
    moments, seconds = timed(lambda: METHODS[method](X[TESTS:], y[TESTS:], X[:TESTS], share > 0))
    error, coverage = score(*moments, truth[:TESTS]).rmse, score(*moments, y[:TESTS]).coverage
    cost = seconds, time.process_time() - start, peak_bytes(device) / 1e9
    print(json.dumps([error / deviation, coverage, *cost]))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--child", nargs=3, help="one measurement: method, problem and size")
    args = arguments.parse_args()
    if args.child:
        return child(*args.child[:2], int(args.child[2]), args.seed, args.device)
    cases = [(m, p, SIZE) for p in PROBLEMS if p in args.only for m in args.methods]
    cases += [("KrigingGP", "borehole", 10 * SIZE)] * ("million" in args.only)
    command = [
        sys.executable,
        "-m",
        __spec__.name,
        f"--seed={args.seed}",
        f"--device={args.device}",
    ]
    rows = []
    for method, problem, size in cases:
        output = subprocess.check_output([*command, "--child", method, problem, str(size)])
        rows.append((problem, f"{size:,}", method, *json.loads(output.splitlines()[-1])))
    header = [
        "Problem",
        "Runs",
        "Method",
        "RMSE over sd",
        "Coverage",
        "Seconds",
        "CPU seconds",
        "GB",
    ]
    print(f"{machine(args.device)}\n\n{table(header, rows)}")


if __name__ == "__main__":
    main()
