# %% [markdown]
# # Robust kriging
#
# Sites that lie close together get large weights of opposite sign, which magnify any numerical
# error in the simulator. The rc-value measures that: errors of Euclidean norm `e` move a prediction
# by at most `e` times the rc-value.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.utils.sampling import draw_sobol_samples

from gpytorch_brownian import (
    KrigingGP,
    RobustKrigingGP,
    pareto_curve,
    plot_rc_value,
    plot_surface,
    relative_deviation,
)
from gpytorch_brownian.test_functions import Camel6

output = Path("output")
output.mkdir(exist_ok=True)
simulator = Camel6()
spread = draw_sobol_samples(simulator.bounds, n=24, q=1, seed=0).squeeze(1)
X = torch.cat([spread, 0.97 * spread[:4]])
y = simulator(X)

# %% [markdown]
# `max_rc` bounds the rc-value and changes nothing where it was already lower. `rho` smooths
# everywhere, as a nugget does.

# %%
models = {
    "classical": KrigingGP(X, y).fit(),
    "max_rc=1.4": RobustKrigingGP(X, y, max_rc=1.4).fit(),
    "rho=0.01": RobustKrigingGP(X, y, rho=0.01).fit(),
}
figure, axes = plt.subplots(2, 3, figsize=(11, 5.5), layout="constrained")
for column, (name, model) in zip(axes.T, models.items(), strict=True):
    plot_surface(model, ax=column[0]).set_title(name)
    plot_rc_value(model, ax=column[1])
figure.savefig(output / "robust.png")

# %% [markdown]
# At the worst point, most of the robustness costs little accuracy.

# %%
points = draw_sobol_samples(simulator.bounds, n=256, q=1, seed=1).squeeze(1)
worst = points[models["classical"].rc_value(points).argmax()]
for rc, mse in zip(*pareto_curve(models["classical"], worst, num_points=6), strict=True):
    print(f"rc-value {rc:5.2f}: mean squared error {mse:.3f}")

# %% [markdown]
# The rc-value takes the parameters as fixed. `relative_deviation` perturbs the data and fits again.

# %%
for name, model in models.items():
    print(f"{name}: {relative_deviation(model, points, radius=0.1, num_samples=30).max():.2f}")
