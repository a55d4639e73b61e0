"""Bring the ``state_dict`` of an earlier release up to date. A saved file's state comes here too.

A state's ``record`` holds its format, whether it was fitted, and the mark of its first runs.
Format 1 has none. To predict as it did, such a model keeps these rules until it is fitted again:

- Under a warp, multiplicative errors multiply the warped output.
- A ``BoundaryGP`` has no slack in its taper, until it is conditioned on a run there.
- An ``AutoKrigingGP`` conditions each member on its own.
"""

from typing import Any

import torch
from torch import Tensor

from ..common.devices import on_device
from .lineup import FORMAT_1

FORMAT = 2


def _match_members(model: Any, keys: set[str]) -> None:
    """A default ``AutoKrigingGP`` takes on the members of the state, until its next full fit."""
    count = len({key.split(".")[1] for key in keys if key.startswith("members.")})
    # No later default has the power exponential third, and then GIBF.
    marks = {
        "members.2.covar_module.base_kernel.raw_nu",
        "members.3.covar_module.base_kernel.raw_theta",
    }
    old = count == len(FORMAT_1) and marks <= keys
    with on_device(model.train_X.device):
        if old and model._additions is not None:
            model._set_members(FORMAT_1, None, None)
        elif count and not old and model._additions is None:
            model._set_members(list(model._defaults), None, model._defaults)


def upgrade(model: Any, state: dict[str, Any], prefix: str) -> Tensor:
    """Fit ``state`` and ``model`` to each other, in place. Returns the record."""
    if getattr(model, "_additions", None) is not None:  # As after ``load``, which sets no defaults.
        model._defaults = model._additions
    if getattr(model, "_defaults", None) is not None:
        _match_members(model, {k.removeprefix(prefix) for k in state if k.startswith(prefix)})
    if prefix + "record" in state:
        return state.pop(prefix + "record")
    complete = all(prefix + name in state for name, _ in model.named_parameters())
    return torch.tensor([1 if complete else model._format, 1, 2**62, 0], device="cpu")
