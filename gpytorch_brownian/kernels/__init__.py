"""GPyTorch kernels. Importing them does not import BoTorch."""

from .boundary_scale import BoundaryScaleKernel
from .brownian_integrated import BIMaternKernel, BIPEXPKernel
from .fbf import FBFKernel
from .gibf import GIBFKernel
from .power_exponential import PowerExponentialKernel
from .product_matern import ProductMaternKernel

__all__ = [
    "BIMaternKernel",
    "BIPEXPKernel",
    "BoundaryScaleKernel",
    "FBFKernel",
    "GIBFKernel",
    "PowerExponentialKernel",
    "ProductMaternKernel",
]
