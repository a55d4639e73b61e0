"""GPyTorch likelihoods. Importing them does not import BoTorch."""

from .robust_nugget import RobustNuggetLikelihood
from .stochastic_kriging import StochasticKrigingLikelihood

__all__ = ["RobustNuggetLikelihood", "StochasticKrigingLikelihood"]
