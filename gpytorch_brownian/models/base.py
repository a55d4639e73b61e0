"""The base class of all models: what a model holds, and its interface."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.utils import fantasize as fantasize_flag
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor, nn

from ..common.batching import rebatch
from ..common.devices import on_device
from ..common.inputs import Runs, Table, inputs_to_batch, outputs_from_batch
from ..common.memory import require_memory
from ..data.categories import Indicators
from ..data.columns import Columns
from ..data.dataset import Dataset
from ..data.noise import KnownNoiseLikelihood, check_shared_noise, noise_level
from ..data.placement import Placement, place
from ..data.reader import Training
from ..data.saturate import Saturate
from ..data.scaling import Scaling, fit_input_transform, fit_outcome_transform
from ..data.sites import Sites
from ..fitting.fit import Options
from ..kriging.process import Process
from ..kriging.solver import Moments, Predictor, Solver
from ..kriging.trend import check_enough_sites
from ..likelihoods import StochasticKrigingLikelihood
from . import derived, migration, protocol, solving, training
from .cache import Cache
from .modules import batched
from .posterior import normal, without_floor
from .results import LeaveOneOut, Prediction
from .solution import Solution
from .solvers import SOLVERS
from .summary import Summary, one_line, summarise

_PRIOR = ("first", "frozen", "first solved")  # What is cached, and holds after conditioning.


class SurrogateModel(GPyTorchModel, GP, FantasizeMixin):
    """The interface that all models of this package share.

    A model says which processes it has, and how they are fitted and combined. A posterior is
    differentiable in its inputs and in the runs that were conditioned on, not in the parameters.
    """

    _data: Dataset
    _inputs: Columns
    _outputs: Columns
    #: ``"exact"`` or ``"local"``: the solver in use.
    solver: str
    _wanted_solver: str | None  #: What the user asked for; ``None`` if there is no local solver.
    _members_solved = 1  #: About how many processes predict, for the estimate of memory.
    _fitted = False
    _shared: bool  #: Whether the outputs share their processes.
    _cache: Cache
    #: The saved format whose rules the parameters were found under. See ``migration``.
    _format: int
    likelihood: Likelihood
    #: BoTorch looks for the transforms by name, so they are absent rather than ``None``.
    input_transform: Any
    outcome_transform: Any
    max_sites: int | None
    _num_starts = 4

    @abstractmethod
    def _processes(self) -> list[Process]:
        """The model's own modules, as the solver takes them."""

    @abstractmethod
    def _fit(self, sites: Sites, options: Options) -> None:
        """Find the parameters, and change none of them unless that succeeds."""

    @abstractmethod
    def _solve(self, placement: Placement) -> Predictor:
        """Factorise the frozen processes."""

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """The entries of :meth:`summary` that differ between models."""

    # Construction: _start decides and checks, and _assemble does neither. load calls only that.

    def _start(
        self,
        table: Training,
        input_transform: Any,
        outcome_transform: Any,
        settings: dict[str, Any],
    ) -> None:
        runs, likelihood, inputs, outputs, rows = table
        with on_device(runs.X.device):
            data, replicated = Dataset(runs), settings.get("method") is not None
            shared, wanted = settings.get("outputs") == "shared", settings.get("solver")
            if shared and wanted == "local":
                raise UnsupportedError("The local solver needs outputs='independent'.")
            wanted = None if shared and wanted == "auto" else wanted
            self.max_sites, self._wanted_solver, self._shared = (
                settings["max_sites"],
                wanted,
                shared,
            )
            settings |= {
                "solver": solving.solver_for(self, data, replicated),
                "wanted_solver": wanted,
            }
            data.check(replicated, likelihood is not None, rows)
            if shared:
                check_shared_noise(runs, likelihood, replicated)
            for_inputs = fit_input_transform(input_transform, runs.X)
            for_outputs = fit_outcome_transform(outcome_transform, runs, for_inputs)
            settings |= {"input_transform": for_inputs, "outcome_transform": for_outputs}
            self._assemble(data, likelihood=likelihood, columns=(inputs, outputs), **settings)
        self._check_sites()

    def _check_sites(self) -> None:
        check_enough_sites(self._processes()[0].trend, self._first().sites)

    def _assemble(
        self,
        data: Dataset,
        *,
        likelihood: Likelihood | None,
        max_sites: int | None,
        columns: tuple[Columns, Columns],
        method: Any = None,
        outputs: str = "independent",
        solver: str = "exact",
        wanted_solver: str | None = None,
        **transforms: nn.Module | None,
    ) -> None:
        """Put the model together. With a ``method``, repeated inputs are replicates."""
        super().__init__()
        if solver not in SOLVERS:
            raise ValueError(f"A saved model's solver is 'exact' or 'local', got {solver!r}.")
        self._data, self._cache, self._format = data, Cache(), migration.FORMAT
        self.solver, self._wanted_solver = solver, wanted_solver
        self.max_sites, runs = max_sites, data.first
        for name in ("input_transform", "outcome_transform"):
            if transforms[name] is not None:
                self.add_module(name, transforms[name])
        self._inputs, self._outputs = columns
        if outputs not in ("independent", "shared"):
            raise ValueError(f"outputs must be 'independent' or 'shared', got {outputs!r}.")
        self._shared = outputs == "shared"
        if self._inputs.categories:
            self.category_transform = Indicators(self._inputs, runs)
        if method is not None:
            y = outputs_from_batch(self._scaling().warped(runs)[0], self.num_outputs)
            likelihood = StochasticKrigingLikelihood._of_model(
                self._scaling().encoded(runs.X), y.to(runs.Y), method, solver == "local"
            )
        likelihood = KnownNoiseLikelihood() if likelihood is None else likelihood
        self.likelihood = batched(likelihood, self._parameter_batch, runs.X)
        self.register_load_state_dict_post_hook(_after_loading)
        self._show_noise()

    def _settings(self) -> dict[str, Any]:
        """The arguments of :meth:`_assemble` that give this model's structure, all spelled out."""
        derived = isinstance(self.likelihood, KnownNoiseLikelihood) or self._replicated
        return {
            "likelihood": None if derived else self.likelihood,
            "method": self.likelihood.method if self._replicated else None,
            "max_sites": self.max_sites,
            "solver": self.solver,
            "wanted_solver": self._wanted_solver,
            "outputs": "shared" if self._shared else "independent",
            "columns": (self._inputs, self._outputs),
            "input_transform": self._modules.get("input_transform"),
            "outcome_transform": self._modules.get("outcome_transform"),
        }

    def _settle(self) -> None:
        """Derive again what the prior takes from the first runs."""
        self._cache, runs = Cache(), self._data.first
        if self._replicated:
            scaling, kept = self._scaling(), self._data.kept
            x = inputs_to_batch(scaling.encoded(runs.X), self.num_outputs)
            kept = kept if kept is None else inputs_to_batch(kept, self.num_outputs)
            self.likelihood._local = self.solver == "local"
            self.likelihood._set_replicates(x, scaling.warped(runs)[0].to(x), kept)
        self._show_noise()

    def _show_noise(self) -> None:
        if isinstance(self.likelihood, KnownNoiseLikelihood):
            data, scaling = self._data, self._scaling()
            runs = data.runs if data.batch_shape == data.first.X.shape[:-2] else data.first
            y, variances = scaling.warped(runs.broadcast())
            variances = torch.zeros_like(y) if variances is None else variances
            self.likelihood.show((variances / scaling.scale.square()).squeeze(-1).to(runs.Y))

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments: the data set's tensors, and ``options`` as they are."""
        if categories := options.pop("categorical_features", None):  # As Ax calls them.
            options["cat_dims"] = categories
        return super().construct_inputs(training_data) | options

    # What is derived from the runs.

    @property
    def _solver(self) -> Solver:
        return SOLVERS[self.solver]

    @property
    def _replicated(self) -> bool:
        return isinstance(self.likelihood, StochasticKrigingLikelihood)

    @property
    def _output_batch(self) -> torch.Size:
        return self._data.first.X.shape[:-2] + (self.num_outputs,) * (self.num_outputs > 1)

    @property
    def _parameter_batch(self) -> torch.Size:
        batch = self._output_batch
        return batch[:-1] + (1,) if self._shared and self.num_outputs > 1 else batch

    def _transforms(self) -> list[nn.Module]:
        return [part for name, part in self.named_children() if name.endswith("_transform")]

    def _scaling(self) -> Scaling:
        get: Any = self._modules.get
        transforms = get("input_transform"), get("outcome_transform")
        return Scaling(
            *transforms, self._data.first.Y, self._format == 1, get("category_transform")
        )

    def _first(self) -> Placement:
        return self._cache.value(
            "first",
            self._transforms(),
            lambda: place(
                self._data.first, self._scaling(), self.likelihood, True, self._data.kept
            ),
        )

    def _placement(self) -> Placement:
        placement, scaling = self._first(), self._scaling()
        for runs in self._data.later:
            likelihood = None if self._data.brings_noise(runs) else self.likelihood
            placement = placement.extend(place(runs, scaling, likelihood, False))
        return placement

    def _frozen(self) -> list[Process]:
        """Copies of the processes in the solver's precision, which later changes do not reach."""

        def freeze() -> list[Process]:
            dtype, processes = self._scaling().dtype, list(map(deepcopy, self._processes()))
            for k, detail in getattr(self, "details", {}).items():
                processes[int(k)].detail = deepcopy(detail)
            return [p.to(dtype).requires_grad_(False).eval() for p in processes]

        return self._cache.value("frozen", [self], freeze)

    def _adjustments(self) -> list[Callable[[Predictor], Predictor]]:
        """What is done to the posterior of the first runs, in turn."""
        honest = self._fitted and self._format > 1 and self._processes()[0].objective == "map"
        return solving.doubts(self) if honest else []

    def _solved(self) -> Solution:
        def solve() -> Solution:
            placement, scaling = self._placement(), self._scaling()
            parts = placement, scaling, self._data, self.likelihood, self._inputs
            return Solution(
                solving.predictor_for(self, placement),
                *parts,
                solving.is_local(self, placement.sites),
            )

        return (
            solve()
            if self._data.tracked
            else self._cache.value("solved", [self], solve, self._fitted)
        )

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self._data.first.Y.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the data, without the outputs."""
        return self._data.batch_shape

    @property
    def train_X(self) -> Tensor:
        """The training inputs in the user's units: ``batch x n x d``."""
        return self._data.runs.X.expand(*self.batch_shape, -1, -1)

    @property
    def train_Y(self) -> Tensor:
        """The training outputs in the user's units: ``batch x n x m``."""
        return self._data.runs.Y.expand(*self.batch_shape, -1, -1)

    @property
    def train_Yvar(self) -> Tensor | None:
        """Their known variances, if any were given."""
        variances = self._data.runs.Yvar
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
        return ((y - scaling.offset) / scaling.scale).squeeze(-1).to(self._data.first.Y)

    # Fitting.

    def fit(
        self,
        num_starts: int | None = None,
        *,
        max_iter: int = 200,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Self:
        """Estimate the parameters, each data set and output on its own, and return the model.

        The fit is reproducible, and does not touch the global random state.

        Args:
            num_starts: How many starts to optimise from. 1 is a warm start, from the current
                parameters.
            max_iter: The most iterations for each start.
            seed: Chooses the other starts.
            progress: Whether to show progress. By default, for long fits, on a terminal or in a
                notebook.

        Raises:
            ModelFittingError: If every start fails. The model is then as it was.
        """
        return training.fit(self, num_starts, max_iter, seed, progress)

    def _used(self) -> list[int]:
        """The processes that have a part in predictions."""
        return [0]

    def _replace_data(self, data: Dataset) -> Self:
        """Keep the parameters and transforms for other runs, whose batch shape may be larger."""
        before, self._data = self._parameter_batch, data
        if self._parameter_batch != before:
            for part, batch in self._parts():
                rebatch(part, batch, lambda tensor: tensor)
        self._settle()
        return self

    def custom_fit(
        self, mll: MarginalLogLikelihood, *args: Any, **kwargs: Any
    ) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls: :meth:`fit`, or the optimiser that was passed to it."""
        return protocol.fit_for_botorch(self, mll, *args, **kwargs)

    def _judged(self, sites: Sites) -> list[Process]:
        """The processes as the loss takes them."""
        return self._processes()

    def _after_optimizer(self) -> None:
        """Finish a fit that another optimiser has run."""

    def compute_custom_loss(
        self, mll: MarginalLogLikelihood | None = None, **kwargs: Any
    ) -> Tensor:
        """What :meth:`fit` minimises, for each site: the loss of BoTorch's ``get_loss_closure``."""
        return training.loss(self, mll)

    # Prediction.

    def posterior(  # type: ignore[override]
        self,
        X: Table,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior | TransformedPosterior:
        """The joint posterior at ``batch x q x d`` inputs, the trend's uncertainty included.

        Args:
            X: The inputs. For many points, the covariance is computed only if it is asked for.
            output_indices: The outputs wanted; by default all.
            observation_noise: ``True`` adds the noise of one new run. With ``train_Yvar``, that
                is its mean. A tensor gives the variances to add, in the user's units.
            posterior_transform: A BoTorch posterior transform.
        """
        if self.training:
            self.eval()
        if output_indices is not None and list(output_indices) != list(range(self.num_outputs)):
            noise, wanted = observation_noise, list(output_indices)
            if torch.is_tensor(noise) and noise.shape[-1] == self.num_outputs:
                noise = noise[..., wanted]
            part = (
                self.subset_output(wanted)
                if self._data.tracked
                else self._cache.value(f"of {wanted}", [self], lambda: self.subset_output(wanted))
            )
            return part.posterior(X, None, noise, posterior_transform)
        solution = self._solved()
        points = solution.points(X)
        x = points.x if self.num_outputs == 1 else points.x.squeeze(-3)
        if observation_noise is True and protocol.is_entropy_search(self, X):
            observation_noise = 0.01 * solution.gaussian(points, False).variance
        posterior = solution.unwarped(solution.gaussian(points, observation_noise), x)
        if posterior_transform is None:
            return posterior
        return without_floor(posterior_transform(posterior, X=x))

    def predict(
        self, X: Table, level: float = 0.95, observation_noise: bool | Tensor = False
    ) -> Prediction:
        """The ``mean``, the ``sd``, and the ``lower`` and ``upper`` ends of a central interval.

        Under a warp of the output, the interval is the warp's own, and need not be symmetric.

        Args:
            X: The inputs. A data frame's columns are matched by name.
            level: The interval's probability.
            observation_noise: As for :meth:`posterior`.
        """
        self._warn_unless_fitted()
        return self._solved().predict(X, level, observation_noise)

    def _warn_unless_fitted(self, stacklevel: int = 3) -> None:
        if not self._fitted:
            message = f"This {type(self).__name__} is not fitted, so its parameters are arbitrary."
            warnings.warn(f"{message} Call fit() first.", stacklevel=stacklevel)

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> Any:
        """As for ``ExactGP``: the prior in training mode, else the posterior; both scaled."""
        if self.training:
            return super().__call__(*inputs, **kwargs)
        moments = self._solved().predictor.predict(protocol.points_of(self, inputs[0]), True)
        return normal(Moments(*(part.to(self._data.first.Y) for part in moments)), 1)

    def forward(self, x: Tensor) -> Any:
        raise UnsupportedError(
            f"This {type(self).__name__} has no prior that GPyTorch could use alone. Fit it with "
            "fit() or fit_gpytorch_mll, and cross-validate it with loo()."
        )

    def weights(self, X: Table) -> Tensor:
        """The weight of each training row in the prediction at each row of ``X``.

        Returns:
            ``len(X) x n`` for one output, and ``m x len(X) x n`` for several, after any batch.
        """
        solution = self._solved()
        shape, runs = solution.points(X).x.shape, self._data.runs.X
        size = 24 * shape[:-1].numel() * runs.shape[-2] * self.num_outputs
        require_memory(
            size, runs.device, f"A table of weights for {shape[-2]} points", "Ask for fewer."
        )
        return solution.pointwise(X, solution.weights)

    @property
    def _perturbation(self) -> str:
        return getattr(self.likelihood, "perturbation", "additive")

    def rc_value(self, X: Table, perturbation: str | None = None, relative: bool = False) -> Tensor:
        """How much the prediction magnifies errors in the outputs: Siem and den Hertog's rc-value.

        Errors of Euclidean norm ``nu`` move the prediction by at most ``nu`` times this value.

        Args:
            X: The inputs.
            perturbation: ``"additive"`` gives ``|c|``, the norm of the weights.
                ``"multiplicative"`` gives ``|y c|``. By default, the model's own kind.
            relative: Give the paper's relative value ``|c|^2 / max |c_i|``: the same worst move,
                over the largest single error that causes it.

        Returns:
            One value for each row of ``X``, laid out like :meth:`weights`.
        """
        return self._solved().rc_value(X, perturbation or self._perturbation, relative)

    @torch.no_grad()
    def loo(self) -> LeaveOneOut:
        """Predict each training row from the other sites, at the current parameters.

        The trend is estimated again for each. The variance includes the row's own noise, so
        ``(train_Y - mean) / variance.sqrt()`` should look standard normal.
        """
        return self._solved().loo()

    @torch.no_grad()
    def summary(self) -> Summary:
        """Accuracy, the inputs' weights and the parameters, as a printable dictionary."""
        return summarise(self)

    def __repr__(self) -> str:
        return one_line(self)

    def _name_inputs(self, names: Sequence[str]) -> None:
        self._set_columns(self._inputs.named(names), self._outputs)

    def _set_columns(self, inputs: Columns, outputs: Columns) -> None:
        """For a model that was built from the numbers of a table that had been read already."""
        self._inputs, self._outputs, self._cache = inputs, outputs, Cache()

    # New models from this one.

    def _copy(self) -> Self:
        """A copy with its own parameters, which shares the runs."""
        return deepcopy(self, {id(self._data): self._data})

    def _parts(self) -> Iterator[tuple[nn.Module, torch.Size]]:
        """The modules that have tensors for each entry of a batch, and that batch."""
        for part in (part for part in self.children() if part not in self._transforms()):
            yield part, self._output_batch if hasattr(part, "by_output") else self._parameter_batch

    def _conditioned(self, runs: Runs) -> Self:
        """The one way to condition. The prior, and what was solved for the first runs, stay."""
        model = self._copy()
        model._data = self._data.extended(runs)
        model._cache.update({k: v for k, v in self._cache.items() if k in _PRIOR})
        return model

    def _check_later(self, runs: Runs) -> None:
        """Refuse runs that the model cannot be conditioned on."""
        data = Dataset(self._data.runs, (runs,))
        data.check(self._replicated, noise_level(self.likelihood) is not None)
        for warp in self._scaling().warps[:1]:
            if isinstance(warp, Saturate):
                warp._check(runs.Y, "Y")

    def transform_inputs(self, X: Tensor, input_transform: nn.Module | None = None) -> Tensor:
        """As in BoTorch. The result remembers ``X``, for :func:`protocol.as_given`."""
        result = super().transform_inputs(X, input_transform)
        if fantasize_flag.on() and result is not X:
            result._given = X  # type: ignore[attr-defined]
        return result

    def condition_on_observations(
        self, X: Table, Y: Table, noise: Table | None = None, **kwargs: Any
    ) -> Self:
        """A model with further runs, and the same prior until it is fitted again.

        Args:
            X: ``batch x n' x d`` inputs.
            Y: ``batch' x n' x m`` outputs. Further leading dimensions make a batch of models.
            noise: Their variances, in the user's units. Needed if the model has ``train_Yvar``.
        """
        if kwargs:
            raise TypeError(f"condition_on_observations takes no argument {min(kwargs)!r}.")
        return derived.condition(self, X, Y, noise)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A batch of models, each conditioned on one sample of new runs at ``X``."""
        return derived.fantasize(self, X, sampler, observation_noise)

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        raise UnsupportedError(
            "The runs of a model do not change. Use condition_on_observations, or build a new "
            "model and load this one's state_dict into it."
        )

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """How ``ModelListGP`` conditions: it passes inputs as given, but outputs transformed."""
        return protocol.condition_on_targets(self, inputs, targets, noise)

    def subset_output(self, idcs: list[int]) -> Self:
        """A model of these outputs alone, with the parameters that they have here."""
        return derived.subset(self, idcs)

    # Module plumbing.

    def _set_transformed_inputs(self) -> None:
        """Nothing to do: the runs are never replaced by their transforms."""

    _revert_to_original_inputs = _set_transformed_inputs
    # Where BoTorch looks for the runs in the user's units, as in sample_points_around_best.
    _has_transformed_inputs = True
    _original_train_inputs = train_X

    def _clear_cache(self) -> None:
        """GPyTorch calls this on ``train()``, which so picks up changes that are not to tensors."""
        self._cache = Cache()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for transform in self._transforms():
            transform.eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        data = self._data.map(lambda runs: runs.map(fn))
        if data.first.X is not self._data.first.X:
            self._data, self._cache = data, Cache()
        return super()._apply(fn, *args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        mark = self._data.mark()
        destination[prefix + "record"] = torch.cat(
            [mark.new_tensor([self._format, self._fitted]), mark]
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        record = migration.upgrade(self, state, prefix)
        self._format, self._fitted = int(record[0]), bool(record[1])
        self._data = self._data.divided_at(record[2:])
        training.match_details(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *args)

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
        return nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)


def _after_loading(model: SurrogateModel, _: Any) -> None:
    model._settle()
