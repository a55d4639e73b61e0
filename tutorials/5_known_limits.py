# %% [markdown]
# # Known limits, and sequential design
#
# A platinum plate heats up in a fluid at 1200 K, so its temperature tends to 1200 as time grows.
# State that in your own units.

# %%
import math
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt

from gpytorch_brownian import (
    Boundary,
    BoundaryGP,
    KrigingGP,
    ProductMaternKernel,
    SequentialDesign,
    plot_slice,
    sequential_design,
)
from gpytorch_brownian.test_functions import PlatinumPlate

output = Path("output")
output.mkdir(exist_ok=True)
simulator = PlatinumPlate(bounds=[(0, 3000)])
models = {
    "Stationary": partial(KrigingGP, covar_module=ProductMaternKernel()),
    "With the limit": partial(BoundaryGP, boundaries=[Boundary(at={0: math.inf}, value=1200.0)]),
}

# %% [markdown]
# Run the simulator where the variance is largest, until a run falls inside a 98% interval that is
# at most 200 K wide. The model that knows the limit spends no runs on the plateau.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    design = sequential_design(
        simulator, [[0], [1200]], budget=30, model=model, initial_X=[100, 700], interval_width=200
    )
    plot_slice(design.model, bounds=simulator.bounds, level=0.98, truth=simulator, ax=ax)
    ax.set(title=f"{name}: {len(design.X)} runs", xlabel="time, s", ylabel="K", ylim=(0, 2000))
figure.savefig(output / "known_limits.png")

# %% [markdown]
# If the simulator runs elsewhere, ask for points and tell the results when they arrive.

# %%
design = SequentialDesign([[0], [1200]], model=models["With the limit"], num_initial=4)
for _ in range(3):
    points = design.ask(2)
    design.tell(points, simulator(points))
print(design.X.T, design.model.posterior([1e6]).mean)
