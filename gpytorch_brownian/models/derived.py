"""New models from a model: with more runs, with fantasies, or with fewer outputs."""

from collections.abc import Callable
from operator import itemgetter
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from botorch.models.utils import fantasize as fantasize_flag
from botorch.sampling import MCSampler
from torch import Tensor

from ..common.batching import rebatch
from ..common.devices import on_device
from ..common.inputs import Runs, Table, as_runs, join_rows, outputs_from_batch
from ..data.reader import read_variances
from ..numerics.rounding import snap
from ..numerics.shapes import broadcast_shapes
from . import protocol, solving

if TYPE_CHECKING:
    from .base import SurrogateModel

M = TypeVar("M", bound="SurrogateModel")


def condition(model: M, X: Table, Y: Table, noise: Table | None) -> M:
    X = protocol.as_given(X)
    X, Y = model._inputs.read(X, "X", model._data.first.X), model._outputs.numeric(Y, "Y")
    X = snap(join_rows(model._data.runs.X, X))[..., -X.shape[-2] :, :] if X.numel() else X
    noise = read_variances(noise, "noise", model._outputs)
    runs = as_runs(X, Y, noise, names=("X", "Y", "noise"), like=model._data.first)
    if noise is None and model._data.first.Yvar is not None:
        raise ValueError("The model has train_Yvar, so new runs need their variances: noise=.")
    # A few runs past the limit do not end an exact model; its next fit does.
    solver = solving.solver_for(model, model._data.extended(runs), model._replicated, slack=1.25)
    model._check_later(runs)
    model = model._conditioned(runs.map(torch.clone))
    solving.switch_to(model, solver)
    model._show_noise()
    return model


def believing(model: M, X: Tensor, draw: Callable[[Any], Tensor], noise: Tensor | None) -> M:
    """Conditioned on what ``draw`` takes from the Gaussian of new runs at ``X``."""
    solution = model._solved()
    with fantasize_flag():
        Y = draw(solution.gaussian(solution.points(X), True if noise is None else noise))
    if noise is None and (typical := solution.typical_variances()) is not None:
        noise = outputs_from_batch(typical, model.num_outputs)
    variances = None if noise is None else noise.to(Y).expand(*X.shape[:-1], model.num_outputs)
    return model._conditioned(solution.scaling.unwarped(Runs(X, Y, variances)))


def fantasize(model: M, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None) -> M:
    if observation_noise is not None and not torch.is_tensor(observation_noise):
        raise TypeError(f"observation_noise must be a tensor or None, got {observation_noise}.")
    X = model._inputs.read(X, "X", model._data.first.X)
    X = X.expand(*broadcast_shapes(X.shape[:-2], model.batch_shape), -1, -1)
    if X.shape[-2] == 0:
        empty = X.new_empty(*sampler.sample_shape, *X.shape[:-1], model.num_outputs)
        return model._conditioned(Runs(X, empty))
    return believing(model, X, sampler, observation_noise)


def subset(model: M, idcs: list[int]) -> M:
    if not idcs or not all(-model.num_outputs <= i < model.num_outputs for i in idcs):
        raise ValueError(f"idcs must name some of the {model.num_outputs} outputs, got {idcs}.")
    model, idcs = model._copy(), [i % model.num_outputs for i in idcs]
    if idcs == list(range(model.num_outputs)):
        return model
    if len(set(idcs)) < len(idcs):
        raise ValueError(f"idcs must not repeat an output, got {idcs}.")
    for part, batch in model._parts():
        wanted = idcs if batch == model._output_batch else [0]
        index = (slice(None),) * (len(batch) - 1) + (wanted if len(idcs) > 1 else wanted[0],)
        rebatch(part, batch, itemgetter(index))
    if hasattr(model, "outcome_transform"):
        with on_device(model._data.first.X.device):
            model.outcome_transform = model.outcome_transform.subset_output(idcs).eval()

    model._data = model._data.map(
        lambda runs: Runs(runs.X, *(t if t is None else t[..., idcs] for t in runs[1:]))  # type: ignore[arg-type]
    )
    model._outputs = model._outputs.subset(idcs)
    model._settle()
    return model
