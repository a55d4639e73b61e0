# %% [markdown]
# # A first surrogate, and mean reversion
#
# Xiong's function is wiggly on the left and calm on the right, so the design is dense on the left.
# A stationary model learns a short lengthscale there, and on the right it sags back to the mean
# between the runs. A Brownian kernel has no mean to return to.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import RBFKernel

from gpytorch_brownian import AutoKrigingGP, KrigingGP, load, plot_loo, plot_slice, save
from gpytorch_brownian.test_functions import Xiong1D

torch.set_default_dtype(torch.float64)
output = Path("output")
output.mkdir(exist_ok=True)

simulator = Xiong1D()
X = torch.cat([torch.linspace(0, 0.36, 13), torch.linspace(0.4, 1, 4)]).unsqueeze(-1)
y = simulator(X)

# %% [markdown]
# `fit()` returns the model. Inputs and outputs are scaled inside it, and every result comes back in
# your units.

# %%
stationary = KrigingGP(X, y, covar_module=RBFKernel()).fit()
model = KrigingGP(X, y).fit()
print(model.summary())

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
plot_slice(stationary, truth=simulator, ax=axes[0]).set_title(
    "Gaussian kernel: reverts to the mean"
)
plot_slice(model, truth=simulator, ax=axes[1]).set_title("BIPEXP kernel: does not")
axes[0].get_legend().remove()
figure.savefig(output / "mean_reversion.png", dpi=100)

# %% [markdown]
# No kernel wins everywhere. `AutoKrigingGP` fits several and weights them by their errors.

# %%
auto = AutoKrigingGP(X, y).fit()
test_X = torch.linspace(0, 1, 1000).unsqueeze(-1)
for name, fitted in {"Gaussian": stationary, "BIPEXP": model, "Auto": auto}.items():
    errors = fitted.posterior(test_X).mean[:, 0] - simulator(test_X)
    print(f"{name}: RMSE {errors.square().mean().sqrt():.4f}")

# %% [markdown]
# Without a test set, leave-one-out predictions show whether to trust the intervals.

# %%
plot_loo(auto).figure.savefig(output / "leave_one_out.png")
save(auto, output / "xiong.zip")
print(load(output / "xiong.zip").posterior([0.5]).mean)
