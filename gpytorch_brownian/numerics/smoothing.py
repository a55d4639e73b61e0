"""Smooth the sample variances of replicated sites into a variance function.

``v(x)`` is an average of the sample variances, weighted by their degrees of freedom and by a
Gaussian window around ``x``, and mixed with a small share of the pooled variance. The window's
widths and that share maximise the leave-one-site-out likelihood of the sample variances.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from .neighbours import Tree
from .replicates import Groups, sort_rows, take_rows
from .safe import column_ranges, positive_or_one, safe_log, squared_distance

#: Into how many cells the sites of a large design are pooled. Saved models rely on it.
CELLS = 500

_NEAREST = 17
_LOG_WIDTHS = (-4.0, -3.0, -2.0, -1.0, 0.0, 1.0)
_STEPS = 30
_WIDTH_PRIOR_SD = 1.0
_FLOOR = 1e-6  # Of the pooled variance: identical replicates would reward a variance of 0.
_DIFFERENCE_DOF = 0.7  # Below 1, because neighbours share their differences.
_WINDOW_DOF = 6.0
_BLOCK = 2**22


def pooled_variance(variances: Tensor, dof: Tensor) -> Tensor:
    """The variance of all sites together, as ``... x 1 x 1``."""
    return (variances * dof).sum(-2, keepdim=True) / dof.sum(-2, keepdim=True).clamp_min(1)


def _nearest(unit: Tensor, counts: Tensor) -> Tensor:
    """For each site, the rows of itself and of the nearest others that have runs."""
    # Those without runs are moved out of reach.
    unit = unit + 1e3 * (counts == 0)
    rows = [Tree(own).nearest(own, _NEAREST) for own in unit.reshape(-1, *unit.shape[-2:])]
    return torch.stack(rows).view(*unit.shape[:-1], -1)


def evidence(
    sites: Tensor, means: Tensor, variances: Tensor, counts: Tensor, local: bool = False
) -> tuple[Tensor, Tensor]:
    """Each site's variance estimate and its degrees of freedom.

    A single run has no sample variance, but in a dense design its difference from the nearest sites
    is mostly noise. Such differences count if on average they are no larger than the replicates'
    pooled variance would make them, and fade out by the time they are three times that.
    With ``local``, only a few of the nearest sites are looked at.
    """
    dof, single = (counts - 1).clamp_min(0), counts == 1
    if not (single.any() and dof.any()):
        return variances, dof
    unit = (sites - sites[..., :1, :]) / column_ranges(sites)[1]
    own = torch.arange(sites.shape[-2], device=sites.device)
    rows = _nearest(unit, counts) if local else own.unsqueeze(0)

    def of_others(values: Tensor) -> Tensor:
        return take_rows(values, rows.flatten(-2))[..., 0].unflatten(-1, rows.shape[-2:])

    if local:
        squares = reduce(torch.add, ((c - of_others(c)).square() for c in unit.split(1, dim=-1)))
    else:
        squares = squared_distance(unit, unit)
    unused = (rows == own.unsqueeze(-1)) | (of_others(counts) == 0)
    weights = torch.where(unused, -1e30, -4 * safe_log(squares)).softmax(-1)
    differences = (means - (weights * of_others(means)).sum(-1, keepdim=True)).square() / (
        1 + (weights.square() / of_others(counts).clamp_min(1)).sum(-1, keepdim=True)
    )
    pooled = pooled_variance(variances, dof)
    excess = pooled_variance(differences, single.to(dof)) / positive_or_one(pooled)
    trust = ((3 - excess) / 2).clamp(0, 1) * (pooled > 0)
    return differences.where(single, variances), dof + _DIFFERENCE_DOF * trust * single


def in_cells(sites: Tensor, variances: Tensor, dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Many sites pooled by the nearest of a few: the cells' centres, variances and dof."""
    unit = (sites - sites[..., :1, :]) / column_ranges(sites)[1]
    rows = sort_rows(sites)[..., :: -(-sites.shape[-2] // CELLS)]
    seeds = take_rows(unit, rows)
    blocks = unit.split(_BLOCK // CELLS, dim=-2)
    cell = torch.cat([squared_distance(block, seeds).argmin(-1) for block in blocks], dim=-1)
    total = Groups(cell, rows, rows).total
    size = positive_or_one(total(dof))
    first = sites[..., :1, :]
    return first + total((sites - first) * dof) / size, total(variances * dof) / size, total(dof)


def _log_weights(x: Tensor, sites: Tensor, dof: Tensor, widths: Tensor) -> Tensor:
    centre = sites[..., :1, :]
    x, sites = (x - centre) / widths, (sites - centre) / widths
    # The term in x alone cancels when the weights are normalised.
    own = torch.where(dof > 0, safe_log(dof), -1e30) - sites.square().sum(-1, keepdim=True) / 2
    return x @ sites.mT + own.mT


def smooth_variance(
    x: Tensor, sites: Tensor, variances: Tensor, dof: Tensor, widths: Tensor, share: Tensor
) -> Tensor:
    """``v`` at the rows of ``x``, as ``... x m x 1``."""
    local = [
        _log_weights(block, sites, dof, widths).softmax(-1) @ variances
        for block in x.split(max(1, _BLOCK // sites.shape[-2]), dim=-2)
    ]
    return torch.lerp(torch.cat(local, dim=-2), pooled_variance(variances, dof), share)


def tune_smoother(sites: Tensor, variances: Tensor, dof: Tensor) -> tuple[Tensor, Tensor]:
    """Choose the widths (``... x 1 x d``) and the share (``... x 1 x 1``).

    The number of steps is fixed, so the result varies smoothly with the data.
    """
    with torch.inference_mode(False), torch.enable_grad():
        sites, variances, dof = (t.detach().clone() for t in (sites, variances, dof))
        relative = variances / positive_or_one(pooled_variance(variances, dof)) + _FLOOR
        ranges = column_ranges(sites)[1]
        itself = torch.eye(sites.shape[-2], dtype=sites.dtype, device=sites.device) * -1e30
        # A site's own estimate is not trusted beyond ten degrees of freedom.
        trust = dof.clamp_max(10) / 2

        def loss(log_widths: Tensor, logit: Tensor) -> Tensor:
            widths = ranges * log_widths.exp()
            logs = _log_weights(sites, sites, dof, widths) + itself
            weights = logs.softmax(-1)
            v = torch.lerp(weights @ relative, torch.ones_like(logit), logit.sigmoid())
            spread = (log_widths - log_widths.mean(-1, keepdim=True)) / _WIDTH_PRIOR_SD
            penalty = (spread.square().sum(-1, keepdim=True) + ((logit + 5) / 2).square()) / 2
            # A window that holds little but its own site would only return that site's estimate.
            own = ((sites - sites[..., :1, :]) / widths).square().sum(-1, keepdim=True) / 2
            held = (logs.logsumexp(-1, keepdim=True) - own).clamp_min(-30.0)
            shortfall = (math.log(_WINDOW_DOF) - pooled_variance(held, dof)).clamp_min(0)
            penalty = penalty + 4 * shortfall.square()
            return (trust * (relative / v + v.log())).sum(-2, keepdim=True) + penalty

        logit = torch.full_like(relative[..., :1, :], -5.0)
        grid = logit.new_tensor(_LOG_WIDTHS) + math.log(sites.shape[-1]) / 2
        losses = torch.cat([loss(w.expand_as(ranges), logit) for w in grid], dim=-1)
        log_widths = ((-losses).softmax(-1) @ grid.unsqueeze(-1)).expand(*logit.shape[:-1], -1)
        values = torch.cat([log_widths + torch.zeros_like(ranges), logit], dim=-1)
        # Adam, written out so that no optimiser state lands on the default device.
        momentum, energy = torch.zeros_like(values), torch.zeros_like(values)
        for step in range(1, _STEPS + 1):
            values.requires_grad_(True)
            (grad,) = torch.autograd.grad(loss(values[..., :-1], values[..., -1:]).sum(), values)
            momentum, energy = momentum.lerp(grad, 0.3), energy.lerp(grad.square(), 0.1)
            direction = momentum / (1 - 0.7**step) / ((energy / (1 - 0.9**step)).sqrt() + 0.3)
            values = values.detach() - 0.3 * (1 - step / (_STEPS + 1)) * direction
        return ranges * values[..., :-1].exp(), values[..., -1:].sigmoid()
