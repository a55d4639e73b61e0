"""Keep what was derived from some modules until one of their tensors changes."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")


class _Entry(NamedTuple):
    places: list[int]
    flat: list[Tensor]
    key: Tensor
    tag: object
    value: Any


class Cache(dict[str, _Entry]):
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
        tensors, old = [t for t in tensors if t is not None], self.get(name)
        places = [t.data_ptr() for t in tensors if t.is_contiguous()]
        # Flat views follow their tensors' values, and hold on to the memory that they point to.
        same = old is not None and old.places == places and len(places) == len(tensors)
        flat = old.flat if old and same else [t.detach().reshape(-1) for t in tensors]
        key = torch.cat(flat) if flat else torch.empty(0, device="cpu")
        if old is None or old.tag != tag or not torch.equal(old.key, key):
            with torch.inference_mode(False), torch.no_grad():
                old = _Entry(places, flat, key, tag, build())
        self[name] = old if same else old._replace(places=places, flat=flat)
        return old.value

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty."""
        return Cache, ()
