"""GPyTorch means. Importing them does not import BoTorch."""

from .boundary import BoundaryMean

__all__ = ["BoundaryMean"]
