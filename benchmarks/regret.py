"""Regret of Bayesian optimisation, beside SingleTaskGP in the same plain BoTorch loop.

Every model starts from the same 2 d + 2 Sobol points, sees the same noise, and maximises log
expected improvement. Regret is that of the best run, without its noise. Each search is kept under
--out and is not made again, so give another folder after changing a model.
"""

import json
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from botorch import test_functions
from botorch.acquisition import LogExpectedImprovement
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpytorch_brownian import AutoKrigingGP, KrigingGP

from .common import in_box, machine, parser, sobol, table
from .peers import single_task_gp

#: Each is minimised. Our models learn the noise where there is any; SingleTaskGP always does.
PROBLEMS = {
    "Branin-2": test_functions.Branin(),
    "EggHolder-2": test_functions.EggHolder(),
    "Rastrigin-3": test_functions.Rastrigin(3),
    "Ackley-4": test_functions.Ackley(4),
    "Rosenbrock-4": test_functions.Rosenbrock(4),
    "Michalewicz-5": test_functions.Michalewicz(5),
    "Hartmann-6": test_functions.Hartmann(6),
    "StyblinskiTang-8": test_functions.StyblinskiTang(8),
    "Levy-10": test_functions.Levy(10),
    "Branin-2, noisy": test_functions.Branin(noise_std=2.5),
    "Hartmann-3, noisy": test_functions.Hartmann(3, noise_std=0.1),
    "Ackley-5, noisy": test_functions.Ackley(5, noise_std=0.2),
}

Fit = Callable[[Tensor, Tensor, bool], Any]


def ours(model: Any, X: Tensor, Y: Tensor, noisy: bool) -> Any:
    return model(X, Y, likelihood=GaussianLikelihood() if noisy else None).fit()


PEER = "SingleTaskGP"
MODELS: dict[str, Fit] = {
    PEER: lambda X, Y, noisy: single_task_gp(X, Y),
    "KrigingGP": partial(ours, KrigingGP),
    "AutoKrigingGP": partial(ours, AutoKrigingGP),
}


def maximise(criterion: Callable[[Tensor], Tensor], bounds: Tensor, best: Tensor) -> Tensor:
    """Steepest ascent from four starts, in a fraction of the time of ``optimize_acqf``.

    Three are the best of many random points, and one is the best of some near the ``best`` run.
    """
    dim, rows = len(best), torch.arange(4, device=best.device)
    near = torch.randn(32, dim).to(best) * torch.logspace(-2.5, -1, 32).to(best).unsqueeze(-1)
    near = (near + (best - bounds[0]) / (bounds[1] - bounds[0])).clamp(0, 1)
    unit = torch.cat([torch.rand(224, dim).to(best), near])
    with torch.no_grad():
        values = criterion(in_box(unit, bounds).unsqueeze(-2))
    trials = torch.cat([unit[values[:224].topk(3).indices], near[values[224:].topk(1).indices]])
    trials, lengths = trials.unsqueeze(1), best.new_tensor([0, 1e-3, 4e-3, 0.015, 0.05, 0.15, 0.4])
    for _ in range(7):
        values = criterion(in_box(trials.requires_grad_(), bounds).unsqueeze(-2))
        (slopes,) = torch.autograd.grad(values.sum(), trials)
        values, chosen = values.max(-1)
        unit, slopes = trials.detach()[rows, chosen], slopes[rows, chosen]
        slopes = slopes * torch.where(slopes > 0, unit < 1, unit > 0)
        direction = torch.nn.functional.normalize(slopes, dim=-1)
        trials = (unit.unsqueeze(1) + lengths.unsqueeze(-1) * direction.unsqueeze(1)).clamp(0, 1)
    return in_box(unit[values.topk(1).indices], bounds)


def search(f: Any, fit: Fit, seed: int, steps: int, refit: int) -> Tensor:
    """The runs of one search. A new model is fitted every ``refit`` steps, and told each run."""
    X, noisy = sobol(f.bounds, 2 * f.dim + 2, seed), f.noise_std is not None
    noise = torch.randn(len(X) + steps, 1, generator=torch.Generator().manual_seed(seed))
    noise = noise.to(X) * (f.noise_std or 0.0)
    for step in range(steps):
        Y = noise[: len(X)] - f(X, noise=False).unsqueeze(-1)
        with warnings.catch_warnings(), torch.random.fork_rng():
            warnings.simplefilter("ignore")
            torch.manual_seed(1000 * seed + step)
            if step % refit == 0:
                model = fit(X, Y, noisy)
            else:
                model = model.condition_on_observations(X[-1:], Y[-1:])
            expected = (model.posterior(X).mean.detach() if noisy else Y).flatten()
            criterion = LogExpectedImprovement(model, expected.max())
            point = maximise(criterion, f.bounds, X[expected.argmax()])
        X = torch.cat([X, point])
    return X


def regret(f: Any, path: Path, find: Callable[[], Tensor]) -> float:
    """That of the runs in ``path``, which ``find`` makes if they are not there yet."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(find().tolist()))
        path.with_suffix(".part").replace(path)
    X = f.bounds.new_tensor(json.loads(path.read_text()))
    # BoTorch states some optima to five decimals only.
    return max(f(X, noise=False).min().item() - f.optimal_value, 1e-5)


def report(regrets: dict[str, dict[str, list[float]]]) -> str:
    """From each problem's regrets by model and seed, the ratios of the medians to the peer's."""
    models = [model for model in next(iter(regrets.values())) if model != PEER]
    rows, ratios = [], []
    for name, found in regrets.items():
        theirs = statistics.median(found[PEER])
        ratios.append([statistics.median(found[model]) / theirs for model in models])
        wins = [sum(a < b for a, b in zip(found[m], found[PEER], strict=True)) for m in models]
        rows.append([name, theirs, *ratios[-1], ", ".join(map(str, wins))])
    for name, summary in (("Median", statistics.median), ("Worst", max)):
        rows.append([name, "", *map(summary, zip(*ratios, strict=True)), ""])
    header = ["", f"{PEER}'s median regret", *(f"{model}, ratio" for model in models)]
    return table([*header, f"Seeds won, of {len(found[PEER])}"], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=4)
    arguments.add_argument("--steps", type=int, default=20, help="runs after the first design")
    arguments.add_argument("--refit", type=int, default=4, help="steps from one fit to the next")
    arguments.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = arguments.parse_args()
    print(machine(args.device), "\n")
    folder = args.out / "regret" / f"{args.steps}_steps_refit_{args.refit}"
    regrets = {name: {model: [] for model in (PEER, *args.models)} for name in args.problems}
    for seed in range(args.seeds):
        for name, found in regrets.items():
            f = PROBLEMS[name].to(args.device)
            for model, values in found.items():
                find = partial(search, f, MODELS[model], seed, args.steps, args.refit)
                values.append(regret(f, folder / model / f"{name} {seed}.json", find))
    print(report(regrets))


if __name__ == "__main__":
    main()
