"""AutoKrigingGP, each single kernel and four peers, on the same designs.

Writes scoreboard.md and scoreboard.png to --out. The peers' settings are in peers.py.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import gpytorch_brownian as gb

from . import datasets
from .common import machine, parser, score, table, timed
from .peers import PEERS, Method, predictor
from .problems import Case, suites

#: By method: ``designs x (RMSE, coverage, width, seconds)``.
Results = dict[str, np.ndarray]


def single(kernel: Callable) -> Method:
    return lambda X, y: predictor(
        gb.KrigingGP(X, y, covar_module=kernel(ard_num_dims=X.shape[1])).fit()
    )


OURS: dict[str, Method] = {
    "Auto": lambda X, y: predictor(gb.AutoKrigingGP(X, y).fit()),
    "FBF": single(gb.FBFKernel),
    "BIPEXP": lambda X, y: predictor(gb.KrigingGP(X, y).fit()),
    "PEXP": single(gb.PowerExponentialKernel),
    **{f"GIBF({m})": single(partial(gb.GIBFKernel, m, origin=0.5)) for m in (1, 2, 4)},
}
# The default call runs first, so that its time includes building the lookup tables.
METHODS = {"BIPEXP": OURS["BIPEXP"]} | OURS | PEERS


def measure(method: Method, case: Case) -> tuple[float, ...]:
    predict, seconds = timed(lambda: method(case.X, case.y))
    found = score(*predict(case.test_X), case.test_y)
    return found.rmse, found.coverage, found.width, seconds


def best_peer(results: Results) -> str:
    return min(PEERS, key=lambda name: results[name][:, 0].mean())


def ratio(results: Results, method: str, column: int = 0) -> float:
    return results[method][:, column].mean() / results[best_peer(results)][:, column].mean()


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def report(title: str, problems: dict[str, Results]) -> str:
    seconds = {m: sum(r[m][:, 3].mean() for r in problems.values()) for m in METHODS}
    overall = []
    for method in (*OURS, *PEERS):
        ratios = [ratio(r, method) for r in problems.values()]
        coverage = [100 * r[method][:, 1].mean() for r in problems.values()]
        width = geometric_mean([ratio(r, method, 2) for r in problems.values()])
        accuracy = geometric_mean(ratios), float(np.median(ratios)), max(ratios)
        times = seconds[method], seconds[method] / seconds["SMT"]
        overall.append((method, *accuracy, float(np.mean(coverage)), min(coverage), width, *times))
    header = [
        "Method",
        "RMSE ratio",
        "Median",
        "Worst",
        "Coverage, %",
        "Lowest",
        "Width ratio",
        "Fit, s",
        "Over SMT",
    ]
    each = [
        (
            name,
            best_peer(r),
            r[best_peer(r)][:, 0].mean(),
            *(ratio(r, m) for m in OURS),
            100 * r["Auto"][:, 1].mean(),
        )
        for name, r in problems.items()
    ]
    detail = table(["Problem (n)", "Best peer", "Its RMSE", *OURS, "Auto's coverage, %"], each)
    return f"## Suite: {title} ({len(problems)} problems)\n\n{table(header, overall)}\n{detail}"


def figure(found: dict[str, dict[str, Results]], path: Path) -> None:
    from matplotlib.figure import Figure

    problems = {name: r for suite in found.values() for name, r in suite.items()}
    picture = Figure(figsize=(9, 1.5 + 0.22 * len(problems)), layout="constrained")
    left, right = picture.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    rows = np.arange(len(problems))
    for method, marker in zip(["Auto", *PEERS], "o^vs+", strict=True):
        style = {"marker": marker, "ls": "", "ms": 7 if method == "Auto" else 4, "label": method}
        left.plot([ratio(r, method) for r in problems.values()], rows, **style)
        right.plot([100 * r[method][:, 1].mean() for r in problems.values()], rows, **style)
    for ax, line in ((left, 1), (right, 95)):
        ax.axvline(line, color="0.5", lw=1, zorder=0)
        ax.grid(axis="y", color="0.93")
        for start in np.cumsum([len(suite) for suite in found.values()])[:-1]:
            ax.axhline(start - 0.5, color="black", lw=0.8)
    left.set(
        xscale="log",
        xlabel="RMSE over the best peer's",
        yticks=rows,
        yticklabels=list(problems),
        ylim=(len(rows) - 0.5, -0.5),
    )
    right.set(xlabel="coverage of 95% intervals, %")
    picture.legend(
        *left.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        title="Suites from the top: " + ", ".join(found),
    )
    picture.savefig(path, dpi=90)


def main() -> None:
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--designs", type=int, default=5, help="designs for each problem")
    arguments.add_argument(
        "--suites", nargs="+", choices=list(suites(None)), default=list(suites(None))
    )
    args = arguments.parse_args()
    torch.set_default_dtype(torch.float64)
    found: dict[str, dict[str, Results]] = {title: {} for title in args.suites}
    for title in args.suites:
        for name, problem in suites(args.data)[title].items():
            cases = [Case(*(t.to(args.device) for t in problem(k))) for k in range(args.designs)]
            results = {
                m: np.array([measure(f, case) for case in cases]) for m, f in METHODS.items()
            }
            found[title][f"{name} ({len(cases[0].y)})"] = results
            print(f"{name}: {ratio(results, 'Auto'):.2f} of {best_peer(results)}", flush=True)
    names = list(datasets.SOURCES)[:4] if args.data else []
    parts = [
        "# Scoreboard\n",
        f"Written by `python -m benchmarks.scoreboard`: {machine(args.device)}, "
        f"{args.designs} designs for each problem. Ratios are to the peer with the lowest RMSE "
        "on that problem, and are averaged geometrically. "
        "Fit times are summed over one design of each problem. "
        "The method is in [benchmarks.md](benchmarks.md).\n",
        "![Each problem's error and coverage](scoreboard.png)\n",
        *(report(title, problems) for title, problems in found.items()),
        "".join(f"- {datasets.credit(name)}\n" for name in names),
    ]
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "scoreboard.md").write_text("\n".join(parts), encoding="utf-8")
    figure(found, args.out / "scoreboard.png")
    print("\n".join(parts))


if __name__ == "__main__":
    main()
