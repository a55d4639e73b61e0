"""A Brownian kernel in SingleTaskVariationalGP, on one process and under DistributedDataParallel.

Both see the same minibatches, of which each of two processes takes half, so they should agree.
"""

import os
import sys
import tempfile
from pathlib import Path

import torch
from botorch.models import SingleTaskVariationalGP
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import VariationalELBO
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel

from gpytorch_brownian import BIPEXPKernel
from gpytorch_brownian.test_functions import Borehole

from .common import halton, in_box, latin, machine, parser, score, table, timed

BATCH, INDUCING, NOISE = 512, 128, 2.0
CUBE = torch.tensor([[0.0] * 8, [1.0] * 8], dtype=torch.float64)


def flow(unit: Tensor) -> Tensor:
    simulator = Borehole()
    return simulator(in_box(unit, simulator.bounds))


class Loss(torch.nn.Module):
    """The whole loss in one forward call, which is what DistributedDataParallel tracks."""

    def __init__(self, model: SingleTaskVariationalGP, size: int) -> None:
        super().__init__()
        self.elbo = VariationalELBO(model.likelihood, model.model, num_data=size)

    def forward(self, X: Tensor, y: Tensor) -> Tensor:
        return -self.elbo(self.elbo.model(X), y)


def train(size: int, steps: int, device: torch.device, rank: int = 0, world: int = 1) -> Tensor:
    """Train, and return the mean and variance of the flow at the Halton points."""
    torch.manual_seed(0)
    X = latin(CUBE, size, seed=0)
    y = flow(X) + NOISE * torch.randn(size, dtype=X.dtype)
    offset, scale = y.mean(), y.std()
    X, y = X.to(device), ((y - offset) / scale).to(device)
    kernel = ScaleKernel(BIPEXPKernel(ard_num_dims=8))
    model = SingleTaskVariationalGP(X, covar_module=kernel, inducing_points=X[:INDUCING].clone())
    loss = Loss(model, size).train()
    loss(X[:2], y[:2])  # The first call initialises the variational distribution.
    wrapped = DistributedDataParallel(loss) if world > 1 else loss
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(size, (steps, BATCH)):
        optimizer.zero_grad()
        wrapped(X[rows[rank::world]], y[rows[rank::world]]).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        posterior = model.posterior(halton(CUBE).to(device))
        return torch.stack([posterior.mean * scale + offset, posterior.variance * scale**2]).cpu()


def worker(rank: int, folder: Path, size: int, steps: int, device: torch.device) -> None:
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"  # Loopback.
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    try:
        torch.save(train(size, steps, device, rank, 2), folder / f"{rank}.pt")
    finally:
        distributed.destroy_process_group()


def train_on_two(size: int, steps: int, device: torch.device) -> Tensor:
    with tempfile.TemporaryDirectory() as name:
        torch.multiprocessing.spawn(worker, (Path(name), size, steps, device), nprocs=2)
        return torch.load(Path(name) / "0.pt")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--size", type=int, default=50_000)
    arguments.add_argument("--steps", type=int, default=600)
    args = arguments.parse_args()
    truth, rows = flow(halton(CUBE)), []
    runs = [timed(lambda f=f: f(args.size, args.steps, args.device)) for f in (train, train_on_two)]
    for processes, (moments, seconds) in enumerate(runs, 1):
        gap = (moments[0] - runs[0][0][0]).abs().max().item()
        rows.append((processes, score(*moments, truth).rmse, gap, seconds))
    print(f"{machine(args.device)}; {args.size} borehole runs with noise of sd {NOISE}\n")
    print(table(["Processes", "RMSE", "Largest gap to one process", "Seconds"], rows))


if __name__ == "__main__":
    main()
