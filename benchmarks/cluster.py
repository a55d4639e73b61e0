"""Wall time of a sequential design on four workers, over that of the same call without them.

Each run sleeps for a second. The target is a ratio of at most 0.4.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch

import gpytorch_brownian as gb

from .common import machine, parser, table, timed

WORKERS = 4


def simulator(X: torch.Tensor) -> torch.Tensor:
    time.sleep(1.0)
    return (5 * X[:, 0]).sin() + X[:, 1] ** 2


@contextmanager
def dask() -> Iterator[Executor]:
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=WORKERS, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


EXECUTORS = {
    "threads": partial(ThreadPoolExecutor, WORKERS),
    "processes": partial(ProcessPoolExecutor, WORKERS, multiprocessing.get_context("spawn")),
    "dask": dask,
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=32)
    arguments.add_argument("--criterion", default="variance")
    arguments.add_argument("--executors", nargs="+", choices=EXECUTORS, default=list(EXECUTORS))
    args = arguments.parse_args()
    print(machine(args.device), "\n")
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64, device=args.device)
    design = partial(gb.sequential_design, simulator, bounds, criterion=args.criterion)
    design(budget=3, num_initial=2)  # Imports and first calls are not at issue.
    serial = timed(partial(design, budget=args.runs, progress=False))[1]
    rows = [("none", "", serial, 1.0)]
    for name in args.executors:
        with EXECUTORS[name]() as executor, tempfile.TemporaryDirectory() as folder:
            run = partial(design, executor=executor, workers=WORKERS, progress=False)
            first = timed(partial(run, budget=WORKERS))[1]  # The workers start, and import torch.
            seconds = timed(partial(run, budget=args.runs, checkpoint=Path(folder) / "file"))[1]
        rows.append((name, first - 1, seconds, seconds / serial))
    print(table(["Executor", "Starting (s)", f"{args.runs} runs (s)", "Ratio"], rows))


if __name__ == "__main__":
    main()
