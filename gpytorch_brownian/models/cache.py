"""Keep what was derived from some modules until one of their tensors changes."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


class Cache(dict[str, tuple[Tensor, object, Any]]):
    """Values are compared because GPyTorch's setters write through ``.data``, unseen by torch."""

    def value(
        self, name: str, modules: Iterable[nn.Module], build: Callable[[], T], tag: object = None
    ) -> T:
        """``build()``, again only if ``tag`` or one of the modules' tensors has changed."""
        tensors: list[Any] = []
        todo = list(modules)
        for module in todo:  # Several times faster than parameters() and buffers().
            todo += [child for child in module._modules.values() if child is not None]
            tensors += module._parameters.values()
            # InputPerturbation keeps those of its last call in a buffer.
            tensors += [t for key, t in module._buffers.items() if key != "_perturbations"]
        with torch.no_grad():
            flat = [t.reshape(-1) for t in tensors if t is not None]
            key = torch.cat(flat) if flat else torch.empty(0, device="cpu")
        old = self.get(name)
        if old is None or old[1] != tag or not torch.equal(old[0], key):
            with torch.inference_mode(False), torch.no_grad():
                old = self[name] = (key, tag, build())
        return old[2]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return Cache, ()
