"""The loss of many parameter vectors at once: several starts, for several data sets."""

from copy import deepcopy
from itertools import chain
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import NormalPrior
from torch import Tensor

from ..common.batching import Slot, batch_shape_holders, slots
from ..common.devices import on_device
from ..data.sites import Sites
from ..kriging.process import Process
from ..kriging.solver import AmplitudeMode, Loss, Problem, Solver
from .search_space import SearchSpace, blocks

#: What a kernel may raise at parameters that it cannot handle.
NUMERICAL_ERRORS = (RuntimeError, ValueError, ArithmeticError)

_BLOCK = 2**23  # Rows times their cost in one evaluation.


def is_trusted(process: Process) -> bool:
    """Whether every module is known to take a batch of parameters."""
    package = __name__.partition(".")[0]
    return not process.own_priors() and all(
        type(module).__module__.startswith(
            (package, "gpytorch.constraints", "gpytorch.likelihoods")
        )
        or type(module) in (ScaleKernel, NormalPrior)
        for module in process.modules()
    )


def _registered(named_priors: list[tuple[Any, ...]], rank: int) -> Tensor | float:
    """The negative log density of the user's own priors, for each member of the batch."""
    total: Tensor | float = 0.0
    for name, module, prior, read, _ in named_priors:
        value = read(module)
        density = prior.log_prob(value)
        if density.numel() > value.numel():
            raise ValueError(f"{name} has a batch shape. Give all members of a batch one prior.")
        total = total - density.reshape(*density.shape[:rank], -1).sum(-1)
    return total


class LiveLoss:
    """The same loss at the process's own parameters, for other optimisers. It is for each site."""

    def __init__(self, process: Process, sites: Sites, solver: Solver) -> None:
        self.process, self.batch = process, sites.batch_shape
        self.problem = solver.problem(process, sites)
        self._penalised = [block for block in blocks(process, sites) if block.penalty is not None]
        self._priors = process.own_priors()
        self._narrow = any(p.dtype != sites.y.dtype for p in process.parameters())

    def __call__(self) -> Tensor:
        if self._narrow:
            state = {
                name: tensor.to(self.problem.size.dtype) if tensor.is_floating_point() else tensor
                for name, tensor in chain(
                    self.process.named_parameters(), self.process.named_buffers()
                )
            }
            loss = torch.func.functional_call(self.process, state, (self.problem,))
        else:
            loss = self.process(self.problem)
        total = loss.reshape(self.batch) + _registered(self._priors, len(self.batch))
        for block in self._penalised:
            assert block.penalty is not None
            total = total + block.penalty(block.coordinate(block.value())).reshape(self.batch)
        return total / self.problem.size[..., 0, 0]


class Evaluator:
    """A working copy of a process, whose parameters are replaced at each call.

    Args:
        process: A process with one batch dimension, its members.
        space: Its search space.
        mode: How the amplitude is read.
        constant: Whether a boundary mean's constant is solved for.
        stacked: Whether rows are evaluated as one batch, with the constraints bypassed. Otherwise
            each is evaluated alone and unbatched, which any module can do.
    """

    def __init__(
        self,
        process: Process,
        space: SearchSpace,
        mode: AmplitudeMode,
        constant: bool,
        stacked: bool,
    ) -> None:
        self.space, self.mode, self.constant, self.stacked = space, mode, constant, stacked
        self.process = deepcopy(process)
        twin = dict(zip(process.modules(), self.process.modules(), strict=True))
        self._holders = batch_shape_holders(self.process)
        self._priors = self.process.own_priors()
        self._free = [
            (Slot(twin[b.slot.owner], b.slot.name, 1), b.slot.event_shape, b.constraint)
            for b in space.blocks
        ]
        free = [slot for slot, _, _ in self._free]
        stored = [(slot, slot.tensor.detach()) for slot in slots(self.process)]
        self._fixed = [(slot, tensor) for slot, tensor in stored if slot not in free]
        for slot, tensor in stored:
            delattr(slot.owner, slot.name)
            vars(slot.owner)[slot.name] = tensor
        if stacked:
            for slot, _, constraint in self._free:
                if constraint is not None:
                    with on_device("cpu"):
                        identity = Interval(0.0, 1.0, transform=None)
                    vars(slot.owner)[f"{slot.name}_constraint"] = identity
        self.last_error: Exception | None = None

    def loss(self, problem: Problem, position: Tensor, members: Tensor) -> Loss:
        """The loss with its priors, for ``rows x entries`` positions. Each field has ``rows``."""
        if not self.stacked and len(members) > 1:
            rows = [
                self.loss(problem, position[k : k + 1], members[k : k + 1])
                for k in range(len(members))
            ]
            return Loss._make(
                None if parts[0] is None else torch.cat(parts) for parts in zip(*rows, strict=True)
            )

        def pick(tensor: Tensor) -> Tensor:
            tensor = tensor if len(tensor) == 1 else tensor.index_select(0, members)
            return tensor if self.stacked else tensor[0]

        batch = torch.Size([len(members)] * self.stacked)
        coordinates = self.space.coordinates(position, members)
        values = self.space.values(coordinates, members).split(self.space.sizes, dim=-1)
        for (slot, shape, constraint), value in zip(self._free, values, strict=True):
            value = value.reshape(batch + shape)
            raw = (
                value if self.stacked or constraint is None else constraint.inverse_transform(value)
            )
            vars(slot.owner)[slot.name] = raw
        for slot, tensor in self._fixed:
            vars(slot.owner)[slot.name] = pick(tensor)
        for holder in self._holders:
            holder.batch_shape = batch  # type: ignore[assignment]

        loss = problem.map(pick).loss(self.process, self.mode, self.constant)
        total = loss.value.reshape(-1) + _registered(self._priors, len(batch))
        parts = coordinates.split(self.space.sizes, dim=-1)
        for block, part in zip(self.space.blocks, parts, strict=True):
            if block.penalty is not None:
                total = total + block.penalty(part)
        return Loss._make(
            None if t is None else t.reshape(-1).expand(len(members))
            for t in (total, loss.amplitude, loss.constant)
        )

    def rows(self, problem: Problem) -> int:
        """How many rows to evaluate at once."""
        return max(1, _BLOCK // problem.cost)

    def __call__(
        self, problem: Problem, position: Tensor, members: Tensor, gradient: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Losses and their gradients. A row that fails gets an infinite loss."""
        size = self.rows(problem)
        results = [
            self._attempt(problem, rows, indices, gradient)
            for rows, indices in zip(position.split(size), members.split(size), strict=True)
        ]
        values, grads = (torch.cat(parts) for parts in zip(*results, strict=True))
        good = values.isfinite() & grads.isfinite().all(-1)
        return values.where(good, torch.inf), grads.where(good.unsqueeze(-1), 0.0)

    def _attempt(
        self, problem: Problem, position: Tensor, members: Tensor, gradient: bool
    ) -> tuple[Tensor, Tensor]:
        position = position.detach().requires_grad_(gradient)
        try:
            with torch.set_grad_enabled(gradient):
                values = self.loss(problem, position, members).value
                if not values.requires_grad:
                    return values, torch.zeros_like(position)
                return values.detach(), torch.autograd.grad(values.sum(), position)[0]
        except NUMERICAL_ERRORS as error:
            self.last_error = error
        if len(members) == 1:
            return position.new_full((1,), torch.inf), torch.zeros_like(position)
        rows = zip(position.split(1), members.split(1), strict=True)
        values, grads = zip(*(self._attempt(problem, *row, gradient) for row in rows), strict=True)  # type: ignore[assignment]
        return torch.cat(values), torch.cat(grads)  # type: ignore[arg-type]
