"""GPyTorch's own tests of what a kernel must do."""

import math
import unittest
from functools import partial

from gpytorch.test import base_kernel_test_case

import gpytorch_brownian as gb


def boundary_kernel(ard_num_dims=None, **kwargs):
    base = gb.FBFKernel(ard_num_dims=ard_num_dims, batch_shape=kwargs.get("batch_shape"))
    return gb.BoundaryScaleKernel(base, [gb.Boundary({0: -math.inf}, 0.0)], **kwargs)


class Contract(base_kernel_test_case.BaseKernelTestCase):
    def create_kernel_no_ard(self, **kwargs):
        return type(self).make(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return type(self).make(ard_num_dims=num_dims, **kwargs)


class TestFBF(Contract, unittest.TestCase):
    make = gb.FBFKernel


class TestBIPEXP(Contract, unittest.TestCase):
    make = gb.BIPEXPKernel


class TestQuadrature(Contract, unittest.TestCase):
    make = partial(gb.BIPEXPKernel, method="quadrature")


class TestBIMatern(Contract, unittest.TestCase):
    make = gb.BIMaternKernel


class TestPowerExponential(Contract, unittest.TestCase):
    make = gb.PowerExponentialKernel


class TestProductMatern(Contract, unittest.TestCase):
    make = gb.ProductMaternKernel


class TestGIBF(Contract, unittest.TestCase):
    make = gb.GIBFKernel


class TestBoundaryScale(Contract, unittest.TestCase):
    make = boundary_kernel
