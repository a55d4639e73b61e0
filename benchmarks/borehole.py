"""Fit the borehole simulator, and compare the error and coverage with stock BoTorch."""

from matplotlib.figure import Figure

from gpytorch_brownian import AutoKrigingGP, KrigingGP
from gpytorch_brownian.test_functions import Borehole

from .common import halton, latin, parser, score_model, table, timed
from .peers import single_task_gp

MODELS = {
    "AutoKrigingGP": lambda X, y: AutoKrigingGP(X, y).fit(),
    "KrigingGP": lambda X, y: KrigingGP(X, y).fit(),
    "BoTorch SingleTaskGP": single_task_gp,
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=40, help="size of the Latin hypercube")
    args = arguments.parse_args()
    simulator = Borehole().to(args.device)
    X, test_X = latin(simulator.bounds, args.runs, seed=0), halton(simulator.bounds)
    truth, rows = simulator(test_X), []
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for ax, (name, fit) in zip(figure.subplots(1, 3, sharey=True), MODELS.items(), strict=True):
        model, seconds = timed(lambda fit=fit: fit(X, simulator(X)))
        found = score_model(model, test_X, truth)
        rows.append((name, found.rmse, 100 * found.coverage, found.width, seconds))
        errors = model.posterior(test_X).mean.detach()[:, 0] - truth
        ax.plot(truth.cpu(), errors.cpu(), ".", ms=3)
        ax.set(title=f"{name}: RMSE {found.rmse:.2f}", xlabel="true flow, m³ a year")
    figure.axes[0].set_ylabel("prediction error")
    print(f"Borehole: {args.runs} runs, {len(test_X)} test points\n")
    print(table(["Model", "RMSE", "95% intervals cover, %", "Their width", "Fit, s"], rows))
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "borehole.png", dpi=110)
    print(f"Saved {args.out / 'borehole.png'}")


if __name__ == "__main__":
    main()
