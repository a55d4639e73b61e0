"""FBF and BIPEXP on public simulator runs, fitted as in the papers (REML, lookup table)."""

from gpytorch_brownian import BIPEXPKernel, FBFKernel, KrigingGP, PowerExponentialKernel

from . import datasets
from .common import machine, parser, score_model, table
from .peers import single_task_gp

OUTPUTS = {
    "nilson_kuusk": "y",
    "heat_exchanger": "y_a",
    "piston_slap": "noise_db",
    "humanity": "casualties_day2",
}
KERNELS = {"FBF": FBFKernel, "BIPEXP": BIPEXPKernel, "PEXP": PowerExponentialKernel}


def main() -> None:
    args = parser(__doc__, data=True).parse_args()
    rows = []
    for name, output in OUTPUTS.items():
        (X, y), test = (
            [t.to(args.device) for t in datasets.read(args.data, name, part, output)]
            for part in ("train", "test")
        )
        models = [
            KrigingGP(X, y, covar_module=kernel(ard_num_dims=X.shape[1]), objective="reml").fit()
            for kernel in KERNELS.values()
        ]
        errors = [score_model(model, *test).rmse for model in (*models, single_task_gp(X, y))]
        rows.append((f"{name}, {output}", f"{len(y)} / {len(test[1])}", *errors))
    print(machine(args.device), "\n")
    print(table(["Test RMSE", "Train / test", *KERNELS, "SingleTaskGP"], rows))
    print(*map(datasets.credit, OUTPUTS), sep="\n")


if __name__ == "__main__":
    main()
