"""The models as a scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from gpytorch.likelihoods import GaussianLikelihood

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "KrigingRegressor needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

from .common.devices import on_device
from .common.inputs import as_runs
from .data.noise import are_replicates
from .kernels import BIMaternKernel, BIPEXPKernel, FBFKernel, GIBFKernel, PowerExponentialKernel
from .models.auto import AutoKrigingGP
from .models.base import SurrogateModel
from .models.kriging import KrigingGP
from .models.stochastic import StochasticKrigingGP

_KERNELS: dict[str, Callable[..., Any]] = {
    "fbf": FBFKernel,
    "bipexp": BIPEXPKernel,
    "bimatern": BIMaternKernel,
    "gibf": GIBFKernel,
    "pexp": PowerExponentialKernel,
}


class KrigingRegressor(RegressorMixin, BaseEstimator):
    """Kriging for arrays and data frames. Inputs and outputs need no scaling.

    Args:
        kernel: ``"auto"`` for :class:`AutoKrigingGP`, or one of ``"fbf"``, ``"bipexp"``,
            ``"bimatern"``, ``"gibf"`` and ``"pexp"``.
        noise: ``None`` interpolates, or estimates the noise from rows that repeat an input.
            ``"learn"`` estimates one variance, and a number gives it.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"`` or ``None``.
        num_starts: The optimiser's starts; by default the model's own number.
        random_state: An integer that chooses those starts. Fits are always reproducible.

    Attributes:
        model_: The fitted BoTorch model, for ``summary()``, ``loo()``, plots and ``save``.
    """

    def __init__(
        self,
        kernel: str = "auto",
        *,
        noise: float | str | None = None,
        trend: str | None = "constant",
        num_starts: int | None = None,
        random_state: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.noise = noise
        self.trend = trend
        self.num_starts = num_starts
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _saved(self) -> tuple[dict[str, Any], dict[str, Any], SurrogateModel | None]:
        """The constructor's arguments, the other attributes, and the model."""
        names = "n_features_in_", "feature_names_in_", "_is_vector"
        attributes = {name: value for name, value in vars(self).items() if name in names}
        return self.get_params(), attributes, getattr(self, "model_", None)

    def _restore(self, load_model: Callable[[Callable], SurrogateModel | None]) -> None:
        if (model := load_model(dict)) is not None:
            self.model_ = model

    def fit(self, X: Any, y: Any) -> Self:
        if self.kernel != "auto" and self.kernel not in _KERNELS:
            raise ValueError(
                f"kernel must be 'auto' or one of {list(_KERNELS)}, got {self.kernel!r}."
            )
        if isinstance(self.noise, str) and self.noise != "learn":
            raise ValueError(f"noise must be None, 'learn' or a variance, got {self.noise!r}.")
        X, y = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        with on_device("cpu"):
            model = self._model(X, y)
        seed = self.random_state
        seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed or 0
        self.model_ = model.fit(self.num_starts, seed=seed)
        self._is_vector = y.ndim == 1
        return self

    def _model(self, X: np.ndarray, y: np.ndarray) -> SurrogateModel:
        learn = isinstance(self.noise, str)
        runs = as_runs(X, y, None if learn else self.noise, names=("X", "y", "noise"))
        options: dict[str, Any] = {"trend": self.trend}
        if learn:
            options["likelihood"] = GaussianLikelihood()
        if self.kernel == "auto":
            return AutoKrigingGP(*runs, **options)
        cls = StochasticKrigingGP if are_replicates(runs, options.get("likelihood")) else KrigingGP
        return cls(*runs, covar_module=_KERNELS[self.kernel](ard_num_dims=X.shape[1]), **options)

    def predict(self, X: Any, return_std: bool = False, include_noise: bool = False) -> Any:
        """The predicted means, and with ``return_std`` their standard deviations.

        Those describe the mean response, or with ``include_noise`` one new run.
        """
        check_is_fitted(self, "model_")
        X = validate_data(self, X, dtype=np.float64, reset=False)
        posterior = self.model_.posterior(X, observation_noise=include_noise)
        parts = [t.cpu().numpy() for t in (posterior.mean, posterior.variance.sqrt())]
        mean, deviation = (part[:, 0] if self._is_vector else part for part in parts)
        return (mean, deviation) if return_std else mean
