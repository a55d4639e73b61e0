"""Fit a model: settle its prior on all its runs, find the parameters, and add the local details."""

from typing import TYPE_CHECKING, Any, TypeVar

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor, nn

from ..common.progress import Progress
from ..data.dataset import Dataset
from ..data.noise import noise_level
from ..data.sites import Sites
from ..fitting.detail import fit_detail
from ..fitting.fit import PROGRESS_STEPS, Options
from ..fitting.objective import LiveLoss
from ..kriging.local import sample_of
from ..kriging.local_detail import Detail
from . import migration, solving

if TYPE_CHECKING:
    from .base import SurrogateModel

M = TypeVar("M", bound="SurrogateModel")


def fit(model: M, num_starts: int | None, max_iter: int, seed: int, progress: bool | None) -> M:
    num_starts = model._num_starts if num_starts is None else num_starts
    if num_starts < 1 or max_iter < 1:
        raise ValueError(f"num_starts and max_iter must be 1 or more: {num_starts}, {max_iter}.")
    before = model._data, model._format, model.solver
    absorb(model)
    try:
        with (
            torch.inference_mode(False),
            Progress(f"Fitting {type(model).__name__}", PROGRESS_STEPS, progress) as bar,
        ):
            options = Options(model._solver, num_starts, max_iter, seed, bar)
            model._fit(sample(model, model._placement().sites), options)
            fit_details(model)
    except BaseException:
        if before[0].first.X.shape[:-2] == model.batch_shape:
            model._data, model._format, model.solver = before
            model._settle()
        raise
    model._fitted = True
    return model.eval()


def check_fittable(model: "SurrogateModel") -> None:
    data, learns = model._data, noise_level(model.likelihood) is not None
    if (data.batch_shape != data.first.X.shape[:-2] and not model._replicated) or (
        learns and any(map(data.brings_noise, data.later))
    ):
        raise UnsupportedError(
            "This model was conditioned on runs with a batch shape or noise of their own, so "
            "it cannot be fitted. Build a new model from its train_X and train_Y."
        )


def absorb(model: "SurrogateModel") -> None:
    """Settle the prior on all the runs, as a fit needs."""
    check_fittable(model)
    if model._data.later or model._format != migration.FORMAT:
        model._format = migration.FORMAT
        data = Dataset(model._data.runs.broadcast())
        if model._wanted_solver == "auto":
            solving.switch_to(model, solving.solver_for(model, data, model._replicated))
        model._replace_data(data)


def loss(model: "SurrogateModel", mll: MarginalLogLikelihood | None) -> Tensor:
    check_fittable(model)
    model._fitted = True  # Another optimiser is at work.
    if model.batch_shape != model._data.first.X.shape[:-2]:
        absorb(model)
    # Fixing or replacing a parameter changes which priors count.
    learned = tuple(id(p) for p in model.parameters() if p.requires_grad)

    def build() -> list[LiveLoss]:
        sites = sample(model, model._placement().sites)
        return [LiveLoss(p, sites, model._solver) for p in model._judged(sites)]

    losses = [loss() for loss in model._cache.value("loss", model._transforms(), build, learned)]
    return sum(losses[1:], losses[0])


def sample(model: "SurrogateModel", sites: Sites) -> Sites:
    """The sites that the processes are fitted to."""
    return sample_of(model._processes()[0], sites) if model.solver == "local" else sites


def fit_details(model: "SurrogateModel") -> None:
    """After a fit to a subsample, learn what all the sites add to it."""
    sites, processes = model._first().sites, model._processes()
    _set_details(model, {})
    if solving.is_local(model, sites):
        _set_details(model, {k: fit_detail(processes[k], sites) for k in model._used()})


def _set_details(model: "SurrogateModel", details: dict[int, Detail]) -> None:
    model._modules.pop("details", None)
    if details:
        model.details = nn.ModuleDict({str(k): v for k, v in details.items()})
        model.details.to(model._data.first.X)


def match_details(model: "SurrogateModel", state: dict[str, Any], prefix: str) -> None:
    """Take on the details that the state has. The exact solver has no use for them."""
    start = prefix + "details."
    keys = [key for key in state if key.startswith(start)]
    if model.solver == "exact":
        for key in keys:
            del state[key]
    boxes = {k: state.get(f"{start}{k}.box") for k in range(len(model._processes()))}
    batch = model._parameter_batch
    _set_details(model, {k: Detail(batch, box) for k, box in boxes.items() if box is not None})
