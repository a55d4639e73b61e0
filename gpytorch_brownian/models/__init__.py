"""BoTorch models. Each is a short assembly of the solver and the GPyTorch modules."""

from . import paths  # noqa: F401  Registers the sample paths with BoTorch.
