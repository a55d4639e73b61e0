# %% [markdown]
# # Replicates of a stochastic simulation
#
# The mean wait in a queue grows with its load, and so does the noise. Hand `StochasticKrigingGP`
# one row for each run, in any order.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from gpytorch_brownian import StochasticKrigingGP, plot_slice, select_order

torch.set_default_dtype(torch.float64)
torch.manual_seed(0)
output = Path("output")
output.mkdir(exist_ok=True)


def mean_wait(load):
    return load / (1 - load)


sites = torch.linspace(0.3, 0.85, 12)
X = sites.repeat_interleave(torch.randint(1, 12, (12,))).unsqueeze(-1)
Y = mean_wait(X) * (1 + 0.15 * torch.randn_like(X))
model = StochasticKrigingGP(X, Y).fit()

# %% [markdown]
# `posterior(X)` is about the mean response. With `observation_noise=True` it is about one new run.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
plot_slice(model, truth=mean_wait, ax=axes[0]).set_title("The mean response")
plot_slice(model, observation_noise=True, ax=axes[1]).set_title("One new run")
figure.savefig(output / "replicates.png")

# %% [markdown]
# More runs, at old sites or new, sharpen the model without a refit.

# %%
more = torch.full((30, 1), 0.85)
updated = model.condition_on_observations(more, mean_wait(more) * (1 + 0.15 * torch.randn(30, 1)))
print([f"{m.posterior([0.85]).variance.sqrt().item():.2f}" for m in (model, updated)])

# %% [markdown]
# The default kernel has one derivative in each input. Cross-validation can choose that order.

# %%
selection = select_order(X, Y, orders=(0, 1, 2))
print(selection.order, selection.errors)
