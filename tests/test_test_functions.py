import math

import pytest
from botorch import test_functions as botorch_functions
from scipy.optimize import brentq
from scipy.stats import norm

from benchmarks.boundary import moved
from benchmarks.common import grid
from gpytorch_brownian import test_functions as ours
from tests.support import close, tensor, uniform


def test_camels_match_botorchs():
    X = 2 * uniform(9, 2) - 1
    close(ours.Camel6()(X), botorch_functions.SixHumpCamel()(X), 1e-14)
    close(ours.Camel3()(X), botorch_functions.ThreeHumpCamel()(X), 1e-14)


def test_borehole_is_the_formula_as_the_paper_prints_it():
    x = tensor([[0.05, 25050, 89335, 1050, 89.55, 760, 1400, 9855]])
    drop, log_ratio = 2 * math.pi * 89335 * 290, math.log(25050 / 0.05)
    expected = drop / (
        log_ratio * (1 + 2 * 1400 * 89335 / (log_ratio * 0.05**2 * 9855) + 89335 / 89.55)
    )
    close(ours.Borehole()(x), [expected], 1e-14)


def test_credit_risk():
    expected = sum(
        3 * norm.cdf((a * x - norm.ppf(0.99)) / math.sqrt(1 - a * a))
        for a in (0.85, 0.25)
        for x in (2, 7)
    )
    close(ours.CreditRisk()(tensor([[2, 7]])), [expected], 1e-13)


def test_kirchhoff_plate_has_the_ranges_that_the_paper_reports():
    f, region = ours.KirchhoffPlate(bounds=[(0, math.inf)] * 3), ours.KirchhoffPlate().bounds
    for change, expected in (((0, 1.4e6, 1.8e6), 1325), ((1, 1e5, 3e5), 796), ((2, 0.1, 0.7), 28)):
        y = 1e5 * f(grid(moved(region, *change), 9))
        assert (y.max() - y.min()).item() == pytest.approx(expected, rel=1e-3, abs=0.5)


def test_platinum_plate_against_the_series():
    biot, fourier = 20 * 0.5e-3 / 71.6, 25.1e-6 * 100 / 0.5e-3**2
    roots = [
        brentq(lambda z: z * math.tan(z) - biot, k * math.pi, k * math.pi + 1, xtol=1e-15)
        for k in range(5)
    ]
    left = sum(
        4 * math.sin(z) / (2 * z + math.sin(2 * z)) * math.exp(-z * z * fourier) for z in roots
    )
    close(ours.PlatinumPlate()(tensor([[0.0], [100.0]])), [270, 1200 - 930 * left], 1e-10)
