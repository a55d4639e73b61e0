"""Arguments, designs, scores and tables that the benchmarks share."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor


def parser(description: str | None, data: bool = False) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--device", type=torch.device, default="cpu", help="where torch models run")
    found.add_argument("--out", type=Path, default="output", help="folder for figures and tables")
    if data:
        found.add_argument("--data", type=Path, help="public data sets: see docs/benchmarks.md")
    return found


def machine(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    threads = f"{torch.get_num_threads()} of {os.cpu_count()} cores"
    return f"{name}, {threads}, torch {torch.__version__}, float64"


def in_box(unit: Any, bounds: Tensor) -> Tensor:
    return torch.lerp(bounds[0], bounds[1], torch.as_tensor(unit).to(bounds))


def latin(bounds: Tensor, n: int, seed: int) -> Tensor:
    return in_box(qmc.LatinHypercube(bounds.shape[1], seed=seed).random(n), bounds)


def sobol(bounds: Tensor, n: int, seed: int | None = None) -> Tensor:
    """The first ``n`` Sobol points, scrambled if there is a seed."""
    engine = torch.quasirandom.SobolEngine(bounds.shape[1], scramble=seed is not None, seed=seed)
    return in_box(engine.draw(n, dtype=torch.float64), bounds)


def halton(bounds: Tensor, n: int = 1023) -> Tensor:
    return in_box(qmc.Halton(bounds.shape[1], scramble=False).random(n + 1)[1:], bounds)


def grid(bounds: Tensor, levels: int) -> Tensor:
    axes = [torch.linspace(0, 1, levels, dtype=torch.float64)] * bounds.shape[1]
    return in_box(torch.cartesian_prod(*axes).view(-1, len(axes)), bounds)


class Score(NamedTuple):
    rmse: float
    mae: float
    coverage: float
    width: float
    crps: float


def gaussian_crps(errors: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score. Without spread, it is the absolute error."""
    z = errors / np.maximum(deviations, np.abs(errors) / 40).clip(np.finfo(errors.dtype).tiny)
    return errors * (2 * norm.cdf(z) - 1) + deviations * (2 * norm.pdf(z) - 1 / np.sqrt(np.pi))


def score(mean: Any, variance: Any, truth: Any, level: float = 0.95) -> Score:
    mean, variance, truth = (
        torch.as_tensor(values).detach().cpu().numpy().ravel() for values in (mean, variance, truth)
    )
    errors, deviations = np.abs(mean - truth), np.sqrt(variance.clip(0))
    half = norm.ppf(0.5 + level / 2) * deviations
    values = np.sqrt(np.mean(errors**2)), errors.mean(), np.mean(errors <= half), 2 * half.mean()
    return Score(*map(float, values), float(gaussian_crps(errors, deviations).mean()))


def score_model(model: Any, X: Tensor, truth: Tensor, level: float = 0.95) -> Score:
    with torch.no_grad():
        posterior = model.posterior(X)
        return score(posterior.mean, posterior.variance, truth, level)


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, with three significant digits."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines) + "\n"
