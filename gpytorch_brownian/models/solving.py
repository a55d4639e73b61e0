"""Which solver a model's runs get, and how its predictor is put together."""

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING

from ..common.sobol import sobol
from ..data.dataset import Dataset
from ..data.placement import Placement
from ..data.sites import Points, Sites
from ..kriging.gaps import GapPredictor, has_gaps
from ..kriging.local import JOINT_POINTS, is_large
from ..kriging.solver import Predictor
from ..kriging.spare_runs import SpareRunsPredictor, doubted_share
from ..kriging.update import UpdatedPredictor
from .solvers import choose

if TYPE_CHECKING:
    from .base import SurrogateModel


def solver_for(model: "SurrogateModel", data: Dataset, replicated: bool, slack: float = 1.0) -> str:
    """The solver for these runs. It refuses too many."""
    X, Y, _ = data.first
    batch = X.shape[:-2] + (1 if model._shared else Y.shape[-1],)
    shape = batch + (data.count_sites(replicated), X.shape[-1])
    return choose(
        model._wanted_solver, model.max_sites, shape, model._members_solved, X.device, slack
    )


def switch_to(model: "SurrogateModel", solver: str) -> None:
    """A model that has outgrown the exact solver keeps the local one."""
    if (model.solver, solver) == ("exact", "local"):
        model.solver = solver
        model._settle()


def is_local(model: "SurrogateModel", sites: Sites) -> bool:
    """Whether these sites are solved locally. The local solver is exact on a small design."""
    return model.solver == "local" and is_large(model._processes()[0], sites)


def design_has_gaps(model: "SurrogateModel") -> bool:
    columns = enumerate(model._inputs.columns)
    discrete = [i for i, column in columns if column.kind in ("category", "boolean")]
    sites = model._first().sites
    return has_gaps(sites, discrete + list(range(len(model._inputs.columns), sites.x.shape[-1])))


def probes(model: "SurrogateModel", count: int, margin: float = 0.0) -> Points:
    """Points spread over the first runs' box, and a ``margin`` of each range beyond it."""
    X, sites, scaling = model._data.first.X, model._first().sites, model._scaling()
    low, high = X.aminmax(dim=-2, keepdim=True)
    unit = (sobol(count, X, seed=0) * (1 + 2 * margin) - margin).expand(*low.shape[:-2], -1, -1)
    inputs = model._inputs if scaling.indicators is None else scaling.indicators.ranked
    points = scaling.points(inputs.spread(unit, low, high), training=True)
    # Where the margin leaves a transform's domain, a site stands in.
    valid = points.x.isfinite().all(-1, keepdim=True)
    return Points(
        points.x.where(valid, sites.x[..., :1, :]),
        points.raw.where(valid, sites.raw[..., :1, :]),
    )


def doubts(model: "SurrogateModel") -> list[Callable[[Predictor], Predictor]]:
    """The steps that widen a fitted posterior by what its design cannot tell."""
    steps: list[Callable[[Predictor], Predictor]] = [GapPredictor] * design_has_gaps(model)
    if doubted_share(model._first().sites).any():
        steps.append(lambda base: SpareRunsPredictor(base, probes(model, 64)))
    return steps


def predictor_for(model: "SurrogateModel", placement: Placement) -> Predictor:
    """Plain kriging is solved again for later runs. Anything else is updated as a Gaussian.

    The local solver takes many later runs as it does first ones, as an update would be slow.
    """
    sites, data, local = placement.sites, model._data, is_local(model, placement.sites)
    many = local and sites.size > model._first().sites.size + JOINT_POINTS
    if many and data.batch_shape == data.first.X.shape[:-2] and not data.tracked:
        return reduce(lambda p, step: step(p), model._adjustments(), model._solve(placement))

    def adjusted() -> Predictor | None:
        steps = model._adjustments() or [lambda base: base] * (model._shared or local)
        return (
            reduce(lambda p, step: step(p), steps, model._solve(model._first())) if steps else None
        )

    base = model._cache.value("first solved", [model], adjusted, (model._fitted, local))
    if base is None:
        return model._solve(placement)
    count = base.sites.size
    if sites.size == count:
        return base
    later = Sites._make([*(t[..., count:, :] for t in sites[:-2]), *sites[-2:]])
    block = JOINT_POINTS // 2 if local else 64
    return UpdatedPredictor(base, later, lambda: model._solve(placement), block)
