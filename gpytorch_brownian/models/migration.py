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

FORMAT = 2


def upgrade(model: Any, state: dict[str, Any], prefix: str) -> Tensor:
    """Fit ``state`` and ``model`` to each other, in place. Returns the record."""
    if prefix + "record" in state:
        return state.pop(prefix + "record")
    complete = all(prefix + name in state for name, _ in model.named_parameters())
    return torch.tensor([1 if complete else model._format, 1, 2**62, 0], device="cpu")
