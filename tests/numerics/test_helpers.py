import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from gpytorch_brownian.numerics.hull import inside_hull
from gpytorch_brownian.numerics.replicates import group_rows, take_rows
from tests.support import close, noise, uniform


@pytest.mark.parametrize("d", [2, 3, 4])
def test_hull_matches_qhull(d):
    x = uniform(60, d)
    assert set((~inside_hull(x)).nonzero().ravel().tolist()) == set(ConvexHull(x.numpy()).vertices)


def test_points_on_a_face_are_not_inside():
    x = torch.cartesian_prod(*[torch.arange(4.0)] * 2)
    assert torch.equal(inside_hull(x), ((x > 0) & (x < 3)).all(-1))


@given(st.integers(0, 999), st.integers(1, 30))
def test_groups_match_a_dictionary(seed, n):
    x, y = (3 * uniform(2, n, 2, seed=seed)).floor(), noise(2, n, 1, seed=seed)
    groups = group_rows(x)
    for k in range(2):
        found = {}
        for row, value in zip(x[k].tolist(), y[k, :, 0].tolist(), strict=True):
            found.setdefault(tuple(row), []).append(value)
        size = len(found)
        assert take_rows(x, groups.row)[k, :size].tolist() == [list(row) for row in found]
        assert groups.count[k, size:].sum() == 0
        close(groups.mean(y)[k, :size, 0], [np.mean(v) for v in found.values()], 1e-13)
        variances = [np.var(v, ddof=1) if len(v) > 1 else 0.0 for v in found.values()]
        close(groups.variance(y)[k, :size, 0], variances, 1e-13)
