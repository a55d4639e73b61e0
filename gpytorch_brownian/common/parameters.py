"""One way to declare a parameter with its constraint and its prior."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor

from .constraints import ends_of
from .search import Context, Search

Value = float | Sequence[float] | Tensor

#: A prior of this name is for other packages' models. This package's have their own objective.
DROP_IN_PRIOR = "drop_in_prior"


def arguments_of(module: Any, *names: str) -> dict[str, Any]:
    """Some attributes of a module, with its constraints and priors, as keyword arguments."""
    found = {name: getattr(module, name) for name in names}
    for name, child in module.named_children():
        if isinstance(child, Interval | Prior) and name != DROP_IN_PRIOR:
            found["constant_prior" if name == "mean_prior" else name.removeprefix("raw_")] = child
    return found


def _read(name: str, module: Module) -> Tensor:
    return getattr(module, f"raw_{name}_constraint").transform(getattr(module, f"raw_{name}"))


def _write(name: str, module: "ParameterModule", value: Value) -> None:
    module._assign(name, value)


def parameter(name: str) -> Any:
    """The property through which ``raw_<name>`` is read and set."""
    return property(partial(_read, name), partial(_write, name))


class ParameterModule(Module):
    """A GPyTorch module whose parameters are assigned exactly.

    Modules are made in single precision by default, so ``FBFKernel(p=1.3).double()`` would hold
    1.29999995. The value last assigned is therefore kept, and assigned again after a conversion
    unless the parameter has moved since.
    """

    _exact: dict[str, tuple[Tensor, Tensor]] = {}  # Replaced, never changed, while it is shared.
    _saved: tuple[str, ...] = ()  # The attributes that are also arguments of the constructor.

    def _arguments(self) -> dict[str, Any]:
        """What builds a module of this structure again. Its state then fills in the numbers."""
        return arguments_of(self, *self._saved)

    def _search(self, name: str, context: Context) -> Search | None:
        """How a fit moves the parameter ``name``. ``None`` leaves that to the general rules."""
        return None

    def _declare(
        self,
        name: str,
        shape: Sequence[int],
        value: Value | None,
        default: float,
        constraint: Interval,
        prior: Prior | None = None,
    ) -> None:
        """Register ``raw_<name>``. It starts at ``value``, or else at ``default`` if allowed."""
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(tuple(shape))))
        self.register_constraint(f"raw_{name}", constraint)
        if prior is not None:
            if not isinstance(prior, Prior):
                raise TypeError(f"{name}_prior must be a GPyTorch prior, got {prior!r}.")
            self.register_prior(f"{name}_prior", prior, partial(_read, name), partial(_write, name))
        if getattr(self, f"raw_{name}").is_meta:
            return
        if value is None and constraint.initial_value is None:
            low, high = ends_of(constraint)
            if low < default < high:
                value = default
            elif not constraint.enforced:
                value = min(max(default, low), high)
        if value is not None:
            self._assign(name, value)

    def _assign(self, name: str, value: Value) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        exact = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
        if exact.numel() == raw.numel():
            exact = exact.reshape(raw.shape)
        try:
            rounded = exact.expand(raw.shape).to(raw)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(raw.shape)}, got a value of shape {tuple(exact.shape)}."
            ) from None
        new = constraint.inverse_transform(rounded)
        if not (constraint.check(rounded) and new.isfinite().all()):
            low, high = ends_of(constraint)
            ends = f"({low:g}, {high:g})" if constraint.enforced else f"[{low:g}, {high:g}]"
            raise ValueError(
                f"{name} must lie in {ends}, got {value}. {name}_constraint sets that range."
            )
        raw.data.copy_(new)
        self._remember(f"raw_{name}", exact, new)

    def _remember(self, attribute: str, exact: Tensor, stored: Tensor) -> None:
        """Note that a parameter or buffer holds ``stored`` in place of ``exact``."""
        if not stored.is_meta:
            self._exact = self._exact | {attribute: (exact, stored.to("cpu", copy=True))}

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        super()._apply(fn, *args, **kwargs)
        for attribute, (exact, stored) in list(self._exact.items()):
            tensor = getattr(self, attribute)
            if tensor.dtype == stored.dtype or tensor.is_meta:
                continue
            del self._exact[attribute]
            if not torch.equal(tensor.detach().cpu(), stored.to(tensor.dtype)):
                continue
            if attribute.startswith("raw_"):
                with suppress(ValueError):  # It can round onto the end of an open interval.
                    self._assign(attribute.removeprefix("raw_"), exact)
            else:
                self._remember(attribute, exact, tensor.copy_(exact))
        return self
