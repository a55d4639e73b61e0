"""How a module declares the search for each of its parameters, and the priors that several share.

A coordinate ``u`` gives the value ``shift + factor * exp(u)``, or ``shift + factor * u``. The
factor carries the parameter's natural unit, so nothing depends on the units of the data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..numerics.rounding import levels
from ..numerics.safe import column_ranges

#: A default prior of ``objective="map"``: ``... x entries`` coordinates to a negative log density.
Penalty = Callable[[Tensor], Tensor]


@dataclass
class Search:
    """The coordinates of one parameter. Tensors broadcast to ``batch x entries``."""

    factor: Tensor | float = 1.0
    shift: Tensor | float = 0.0
    log: bool = True
    #: The range of the coordinate, before the parameter's constraint narrows it.
    limits: tuple[float, float] = (-12.0, 12.0)
    #: Starts lie within ``together`` of ``centre``, and each entry within ``apart`` of that.
    #: Without a centre they lie about the current value.
    centre: Tensor | float | None = 0.0
    together: float = 1.0
    apart: float = 0.0
    #: Where a search from one start begins, if not at the centre.
    first: float | None = None
    #: Entries that keep their value, because another parameter does the same job.
    redundant: Tensor | None = None
    #: How many entries only repeat the amplitude, and do not count as parameters.
    repeats: int = 0
    #: Whether the loss flattens toward the lower limit, so that the optimiser stops short of it.
    snaps: bool = False
    penalty: Penalty | None = None


class Context(NamedTuple):
    """What a search may depend on."""

    x: Tensor  #: The ``batch x n x d`` inputs that reach the module.
    has_amplitude: bool
    lengthscale_prior: Penalty

    def spans(self, count: int) -> Tensor:
        """The range of each of ``count`` inputs, or their mean if one entry serves them all."""
        span = column_ranges(self.x)[1].reshape(-1, self.x.shape[-1])
        return span if count == span.shape[-1] else span.mean(-1, keepdim=True)


def normal(z: Tensor) -> Tensor:
    return z.square().sum(-1) / 2


def pooled_lengthscales(u: Tensor) -> Tensor:
    """The inputs are drawn toward a common level, with Cauchy tails for those that are inert."""
    level = u.mean(-1, keepdim=True)
    return ((u - level) / 0.8).square().log1p().sum(-1) + normal(level / 2)


def _coarse_inputs(x: Tensor) -> Tensor:
    """The inputs with two or three levels, in a design that crosses the levels of its inputs."""
    steps = levels(x).amax(-2)
    crossed = x.shape[-2] > 1 + steps.sum(-1, keepdim=True)
    return (crossed & (steps > 0) & (steps < 3)).reshape(-1, x.shape[-1]).all(0)


def lengthscales(count: int, context: Context) -> Search:
    # Distances grow like the square root of the dimension.
    centre, far = math.log(0.5 * math.sqrt(context.x.shape[-1])), math.log(1e4)
    search = Search(context.spans(count), limits=(-far, far), centre=centre)
    search.together, search.apart = 2.3, 0.7
    search.penalty = lambda u: context.lengthscale_prior(u - centre)
    if count > 1 and (coarse := _coarse_inputs(context.x)).any():
        # Nothing in a grid stops a short lengthscale from swinging wildly between its few levels.
        search.penalty = lambda u: (
            context.lengthscale_prior(u - centre)
            + normal((u - u.mean(-1, keepdim=True)).clamp_max(0) * coarse / 0.1)
        )
    return search


def exponent_up_to_two() -> Search:
    """Near 2, the likelihood varies with the logarithm of the gap."""
    limits = (math.log(1e-6), 0.69)
    return Search(-1.0, 2 + 1e-6, limits=limits, centre=-8.0, together=10.0, first=-1.6, snaps=True)
