"""AutoKrigingGP and four peers on real simulators; and with each single kernel, on formulas.

Writes scoreboard.md and scoreboard.png to --out. The peers' settings are in peers.py.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import gpytorch_brownian as gb

from . import datasets, simulators
from .common import geometric_mean, machine, parser, score, table, timed
from .peers import PEERS, SIMULATOR_PEERS, Method, predictor
from .problems import Case, suites

#: By method: ``designs x (RMSE, coverage, width, seconds, CRPS)``.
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
    return found.rmse, found.coverage, found.width, seconds, found.crps


def best_peer(results: Results) -> str:
    return min(PEERS, key=lambda name: results[name][:, 0].mean())


def ratio(results: Results, method: str, column: int = 0) -> float:
    return results[method][:, column].mean() / results[best_peer(results)][:, column].mean()


def report(title: str, problems: dict[str, Results]) -> str:
    seconds = {m: sum(r[m][:, 3].mean() for r in problems.values()) for m in METHODS}
    overall = []
    for method in (*OURS, *PEERS):
        ratios = [ratio(r, method) for r in problems.values()]
        coverage = [100 * r[method][:, 1].mean() for r in problems.values()]
        width = geometric_mean([ratio(r, method, 2) for r in problems.values()])
        crps = [
            r[method][:, 4].mean() / min(r[p][:, 4].mean() for p in PEERS)
            for r in problems.values()
        ]
        accuracy = (
            geometric_mean(ratios),
            float(np.median(ratios)),
            max(ratios),
            geometric_mean(crps),
        )
        times = seconds[method], seconds[method] / seconds["SMT"]
        overall.append((method, *accuracy, float(np.mean(coverage)), min(coverage), width, *times))
    header = [
        "Method",
        "RMSE ratio",
        "Median",
        "Worst",
        "CRPS ratio",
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


class Row(NamedTuple):
    """One problem in the figure."""

    name: str
    ratio: float
    coverage: float
    peers: list[float]  #: Their coverages.


def row(name: str, ratio: float, results: Results, peers: dict[str, Method]) -> Row:
    auto, *others = (100 * results[method][:, 1].mean() for method in ("Auto", *peers))
    return Row(name, ratio, auto, others)


def figure(groups: dict[str, list[Row]], path: Path) -> None:
    """A bar from the best peer to Auto, beside Auto's coverage and the range of the peers'."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    sizes = [len(rows) for rows in groups.values()]
    picture = Figure(figsize=(10, 0.8 * len(sizes) + 0.2 * sum(sizes)), layout="constrained")
    panels = picture.subplots(
        len(sizes), 2, squeeze=False, width_ratios=[3, 2], height_ratios=sizes
    )
    for (left, right), (title, rows) in zip(panels, groups.items(), strict=True):
        names, ratios, coverage, peers = zip(*sorted(rows, key=lambda r: r.ratio), strict=True)
        places, ends = np.arange(len(rows)), np.maximum(ratios, 0.1)
        left.barh(places, ends - 1, 0.7, 1, color=["C0" if end < 1 else "C3" for end in ends])
        for place, end, value in zip(places, ends, ratios, strict=True):
            side = "right" if end < 1 else "left"
            left.text(end, place, f" {value:.2g} ", ha=side, va="center", fontsize="x-small")
        left.set(xscale="log", xlim=(0.065, 2), yticks=places, yticklabels=names)
        left.set_xticks([0.1, 0.25, 0.5, 1, 2], ["0.1 or less", "0.25", "0.5", "1", "2"])
        left.xaxis.set_minor_formatter(NullFormatter())
        left.set_title(title, fontsize="medium")
        right.hlines(places, np.min(peers, 1), np.max(peers, 1), "0.8", lw=4, label="the peers")
        right.plot(coverage, places, "o", ms=4, label="Auto")
        right.set(xlim=(20, 102), yticks=[])
        right.set_title("Coverage of 95% intervals, %", fontsize="medium")
        for ax, line in ((left, 1), (right, 95)):
            ax.axvline(line, color="0.3", lw=1)
            ax.set_ylim(len(rows) - 0.4, -0.6)
            ax.tick_params(labelsize="small")
    panels[0, 1].legend(loc="upper left", fontsize="small")
    picture.savefig(path, dpi=80)


def main() -> None:
    arguments = parser(__doc__, data=True)
    arguments.add_argument("--designs", type=int, default=5, help="designs for each problem")
    arguments.add_argument("--seeds", type=int, default=2, help="splits of each real output")
    arguments.add_argument(
        "--suites", nargs="+", choices=list(suites(None)), default=list(suites(None))
    )
    args = arguments.parse_args()
    torch.set_default_dtype(torch.float64)
    real = simulators.run(args.data, args.seeds, args.device) if args.data and args.seeds else {}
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
        f"Written by `python -m benchmarks.scoreboard`: {machine(args.device)}. "
        "The method, and what the defaults were tuned on, are in [benchmarks.md](benchmarks.md).\n",
        "![Each problem's error and coverage](scoreboard.png)\n",
        *([simulators.report(real)] if real else []),
        f"In the suites below, each problem has {args.designs} designs. Ratios are to the best "
        "peer on it, and are averaged geometrically. Fit times are summed over one design of "
        "each problem.\n",
        *(report(title, problems) for title, problems in found.items()),
        "".join(f"- {datasets.credit(name)}\n" for name in names),
    ]
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "scoreboard.md").write_text("\n".join(parts), encoding="utf-8")
    groups = {
        f"{title.capitalize()}: Auto's RMSE over the best peer's": [
            row(name, ratio(r, "Auto"), r, PEERS) for name, r in problems.items()
        ]
        for title, problems in found.items()
    }
    rows = [
        row(f"{o.simulator}, {o.name}", simulators.ratio(r, "Auto"), r, SIMULATOR_PEERS)
        for o, r in real.items()
    ]
    first = {"Real simulators: Auto's CRPS over the best peer's": rows} if rows else {}
    figure(first | groups, args.out / "scoreboard.png")
    print("\n".join(parts))


if __name__ == "__main__":
    main()
