"""The part of every model that holds the runs, and makes models with more runs or fewer outputs."""

from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from itertools import chain
from typing import Any, Self, TypeVar

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import Likelihood
from gpytorch.models import GP
from torch import Tensor, nn

from ..common.batching import rebatch
from ..common.devices import on_device
from ..common.inputs import Runs, Table, as_runs, inputs_to_batch, outputs_from_batch
from ..kriging.process import noise_level
from ..likelihoods import StochasticKrigingLikelihood
from ..numerics.replicates import group_rows
from .design import Design, KnownNoiseLikelihood, build_design, conflicts, ungrouped
from .modules import batched
from .scaling import Scaling, fit_input_transform, fit_outcome_transform

T = TypeVar("T")

#: The default limit on the number of sites. Time grows with its cube, and memory with its square.
MAX_SITES = 8000


class DataModel(GPyTorchModel, GP):
    """Runs are kept in the user's units, and everything else is derived from them on demand.

    So each transform is applied exactly once, whatever was loaded, conditioned on or refitted.
    Rows that cannot join the training runs (fantasies, with their own batch shape, noise or
    gradient) are kept apart as *imagined* runs.
    """

    _runs: Runs
    _imagined: tuple[Runs, ...]
    likelihood: Likelihood

    def _start(
        self,
        runs: Runs,
        likelihood: Likelihood | str,
        input_transform: Any,
        outcome_transform: Any,
        max_sites: int,
    ) -> None:
        """Take the first data. A string for ``likelihood`` asks for stochastic kriging's."""
        super().__init__()
        self._cache: dict[str, tuple[Tensor, Any, object]] = {}
        self._runs, self._imagined, self.max_sites = runs, (), max_sites
        self._num_outputs = runs.Y.shape[-1]
        self._check_size(runs, grouped=isinstance(likelihood, str))
        # BoTorch looks for these attributes, so they are absent rather than None.
        if (transform := fit_input_transform(input_transform, runs.X)) is not None:
            self.input_transform = transform
        x = runs.X if transform is None else transform.preprocess_transform(runs.X)
        if (for_outputs := fit_outcome_transform(outcome_transform, runs, x)) is not None:
            self.outcome_transform = for_outputs
        if isinstance(likelihood, str):
            y = outputs_from_batch(self._scaling().warped(runs)[0], self.num_outputs)
            self.likelihood = StochasticKrigingLikelihood(runs.X, y.to(runs.Y), likelihood)  # type: ignore[arg-type]
        else:
            self.likelihood = batched(likelihood, self._parameter_batch, runs.X)
            self._set_runs(runs)

    @property
    def _replicated(self) -> bool:
        return isinstance(self.likelihood, StochasticKrigingLikelihood)

    def _check_size(self, runs: Runs, grouped: bool) -> None:
        size = runs.X.shape[-2]
        if size > self.max_sites and grouped:
            size = group_rows(runs.X).row.shape[-1]
        if size > self.max_sites:
            raise ValueError(
                f"train_X has {size} sites, and exact kriging is limited to max_sites="
                f"{self.max_sites}. Raise max_sites if you have the time and memory, or take the "
                "variational route: pass the kernel to BoTorch's SingleTaskVariationalGP."
            )

    def _check_conflicts(self, runs: Runs) -> None:
        if noise_level(self.likelihood) is None and (rows := conflicts(runs.broadcast())):
            raise ValueError(
                f"The same input has different outputs in {'; '.join(rows)}, so the model cannot "
                "interpolate. For replicates of a noisy simulator use StochasticKrigingGP."
            )

    def _set_runs(self, runs: Runs) -> None:
        self._check_size(runs, self._replicated)
        self._check_conflicts(runs)
        self._runs, self._cache = runs, {}
        self._refresh()

    def _refresh(self) -> None:
        """Update what the modules hold of the runs."""
        scaling = self._scaling()
        y, variances = scaling.warped(self._runs)
        if isinstance(self.likelihood, KnownNoiseLikelihood):
            variances = torch.zeros_like(y) if variances is None else variances
            self.likelihood.show((variances / scaling.scale.square()).squeeze(-1).to(self._runs.Y))
        elif self._replicated:
            x = inputs_to_batch(self._runs.X, self.num_outputs)
            self.likelihood._set_replicates(x, y.to(x))

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments: the data set's tensors, and ``options`` as they are."""
        return super().construct_inputs(training_data) | options

    # What is derived from the runs.

    def _transforms(self) -> list[nn.Module]:
        names = ("input_transform", "outcome_transform")
        return [getattr(self, name) for name in names if name in self._modules]

    def _cached(
        self, name: str, modules: Iterable[nn.Module], build: Callable[[], T], tag: object = None
    ) -> T:
        """``build()``, again only if ``tag`` or the value of one of the modules' tensors changed.

        Values are compared because GPyTorch's setters write through ``.data``, unseen by torch.
        """
        tensors = chain.from_iterable(chain(m.parameters(), m.buffers()) for m in modules)
        with torch.no_grad():
            key = torch.cat([self._runs.Y.new_zeros(1), *(t.reshape(-1) for t in tensors)])
        old = self._cache.get(name)
        if old is None or old[2] != tag or not torch.equal(old[0], key):
            with torch.inference_mode(False), torch.no_grad():
                old = self._cache[name] = (key, build(), tag)
        return old[1]

    def _scaling(self) -> Scaling:
        modules: Any = self._modules
        return Scaling(
            modules.get("input_transform"), modules.get("outcome_transform"), self._runs.Y
        )

    def _own_design(self) -> Design:
        """The design without the imagined runs."""
        return self._cached(
            "design",
            self._transforms(),
            lambda: build_design(self._runs, self._scaling(), self.likelihood),
        )

    def _design(self) -> Design:
        design, scaling = self._own_design(), self._scaling()
        for runs in self._imagined:
            overrides = runs.Yvar is not None and self._runs.Yvar is None
            design = design.extend(ungrouped(runs, scaling, None if overrides else self.likelihood))
        return design

    def _all_runs(self) -> Runs:
        runs = self._runs
        for more in self._imagined:
            runs = runs.extend(more)
        return runs

    @property
    def _parameter_batch(self) -> torch.Size:
        return self._runs.X.shape[:-2] + (self.num_outputs,) * (self.num_outputs > 1)

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the data, without the outputs."""
        shapes = (t.shape[:-2] for runs in self._imagined for t in runs if t is not None)
        return torch.broadcast_shapes(self._runs.X.shape[:-2], *shapes)

    @property
    def train_X(self) -> Tensor:
        """The training inputs in the user's units: ``batch x n x d``."""
        return self._all_runs().X.expand(*self.batch_shape, -1, -1)

    @property
    def train_Y(self) -> Tensor:
        """The training outputs in the user's units: ``batch x n x m``."""
        return self._all_runs().Y.expand(*self.batch_shape, -1, -1)

    @property
    def train_Yvar(self) -> Tensor | None:
        """Their known variances, if any were given."""
        variances = self._all_runs().Yvar
        return None if variances is None else variances.expand(*self.batch_shape, -1, -1)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """As in BoTorch: transformed in evaluation mode only, and repeated for each output."""
        X = self.train_X if self.training else self._scaling().training_inputs(self.train_X)
        X = inputs_to_batch(X, self.num_outputs)
        return (X.expand(*self.train_targets.shape, -1),)

    @property
    def train_targets(self) -> Tensor:
        """As in BoTorch: transformed, and ``batch x [m x] n``."""
        scaling = self._scaling()
        y = scaling.warped(Runs(self.train_X, self.train_Y))[0]
        return ((y - scaling.offset) / scaling.scale).squeeze(-1).to(self._runs.Y)

    # Module plumbing.

    def _set_transformed_inputs(self) -> None:
        """Nothing to do: the runs are never replaced by their transforms."""

    def _clear_cache(self) -> None:
        """GPyTorch calls this on ``train()``, which so picks up changes that are not to tensors."""
        self._cache = {}

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for transform in self._transforms():
            transform.eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        runs = self._runs.map(fn)
        if runs.X is not self._runs.X:
            self._runs, self._cache = runs, {}
            self._imagined = tuple(more.map(fn) for more in self._imagined)
        return super()._apply(fn, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Load parameters and transforms. As in BoTorch, the data is no part of the state."""
        if assign and (floats := [t for t in state_dict.values() if t.is_floating_point()]):
            self.to(floats[0])
        result = nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)
        if not self._replicated:
            self._refresh()
        return result

    # New models from this one.

    def _copy(self) -> Self:
        """A copy with its own parameters, which shares the runs."""
        return deepcopy(self, {id(runs): runs for runs in (self._runs, *self._imagined)})

    def _parts(self) -> nn.Module:
        """The modules that have parameters for each member of the batch."""
        return nn.ModuleList(part for part in self.children() if part not in self._transforms())

    def _as_batch(self, runs: Runs) -> Self:
        """These parameters and transforms with other runs, whose batch shape may be larger."""
        model, runs = self._copy(), runs.broadcast()
        model._runs, model._imagined = runs, ()
        rebatch(model._parts(), model._parameter_batch, lambda tensor: tensor)
        model._set_runs(runs)
        return model

    def _imagine(self, runs: Runs) -> Self:
        model = self._copy()
        model._imagined = (*self._imagined, runs)
        model._cache = {k: v for k, v in self._cache.items() if k in ("design", "frozen")}
        return model

    def _can_join(self, runs: Runs) -> bool:
        batch = self._runs.X.shape[:-2]
        shapes = [t.shape[:-2] for t in runs if t is not None]
        overrides = runs.Yvar is not None and self._runs.Yvar is None
        return torch.broadcast_shapes(batch, *shapes) == batch and not (
            overrides and noise_level(self.likelihood) is not None
        )

    def _join(self, runs: Runs) -> None:
        self._set_runs(self._runs.extend(runs).broadcast())

    def _join_imagined(self) -> None:
        """Make the imagined runs part of the training runs, as a fit needs."""
        if not all(map(self._can_join, self._imagined)):
            raise UnsupportedError(
                "This model was conditioned on runs with a batch shape or noise of their own, so "
                "it cannot be fitted. Build a new model from its train_X and train_Y."
            )
        while self._imagined:
            self._join(self._imagined[0])
            self._imagined = self._imagined[1:]

    def condition_on_observations(
        self, X: Table, Y: Table, noise: Table | None = None, **kwargs: Any
    ) -> Self:
        """A model with further runs, at the same parameters and transforms.

        Args:
            X: ``batch x n' x d`` inputs.
            Y: ``batch' x n' x m`` outputs. Further leading dimensions make a batch of models.
            noise: Their variances, in the user's units. Needed if the model has ``train_Yvar``.
        """
        if kwargs:
            raise TypeError(f"condition_on_observations takes no argument {min(kwargs)!r}.")
        runs = as_runs(X, Y, noise, names=("X", "Y", "noise"), like=self._runs)
        if noise is None and self._runs.Yvar is not None:
            raise ValueError("The model has train_Yvar, so new runs need their variances: noise=.")
        if self._replicated and noise is None and not self._imagined:
            return self._as_batch(self._runs.extend(runs))
        tracked = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in runs)
        if self._imagined or not self._can_join(runs) or tracked:
            self._check_conflicts(self._runs.extend(runs))
            return self._imagine(runs.map(torch.clone))
        model = self._copy()
        model._join(runs)
        return model

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        raise UnsupportedError(
            "The runs of a model do not change. Use condition_on_observations, or build a new "
            "model and load this one's state_dict into it."
        )

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """How ``ModelListGP`` conditions: it passes inputs as given, but outputs transformed."""
        if self.num_outputs > 1:
            raise UnsupportedError("ModelListGP can only condition members with one output each.")
        if inputs.dim() == 2 and targets.shape[:-1] == (1,):  # Standardize added this dimension.
            targets = targets[0]
        Y, Yvar = targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1)
        if hasattr(self, "outcome_transform"):
            if self._runs.X.dim() > 2:
                raise UnsupportedError(
                    "ModelListGP mixes up the batches of scaled outputs. Condition each member."
                )
            Y, Yvar = self.outcome_transform.untransform(Y, Yvar, X=self.transform_inputs(inputs))
        return self.condition_on_observations(inputs, Y, Yvar)

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of these outputs alone, with the parameters that they have here."""
        if not idcs or not all(-self.num_outputs <= i < self.num_outputs for i in idcs):
            raise ValueError(f"idcs must name some of the {self.num_outputs} outputs, got {idcs}.")
        model, idcs = self._copy(), [i % self.num_outputs for i in idcs]
        if idcs == list(range(self.num_outputs)):
            return model
        if len(set(idcs)) < len(idcs):
            raise ValueError(f"idcs must not repeat an output, got {idcs}.")
        index = (slice(None),) * (self._runs.X.dim() - 2) + (idcs if len(idcs) > 1 else idcs[0],)
        rebatch(model._parts(), self._parameter_batch, lambda tensor: tensor[index])
        if hasattr(self, "outcome_transform"):
            with on_device(self._runs.X.device):
                model.outcome_transform = self.outcome_transform.subset_output(idcs).eval()

        def subset(runs: Runs) -> Runs:
            variances = None if runs.Yvar is None else runs.Yvar[..., idcs]
            return Runs(runs.X, runs.Y[..., idcs], variances)

        model._num_outputs, model._imagined = len(idcs), tuple(map(subset, self._imagined))
        model._set_runs(subset(self._runs))
        return model
