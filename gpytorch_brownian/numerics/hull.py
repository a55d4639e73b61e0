"""Which points lie strictly inside the convex hull of the others, in any dimension."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

_PUSH = 1e-6


def inside_hull(x: Tensor) -> Tensor:
    """A mask over the rows of ``x`` (``n x d``).

    A point is inside if, pushed slightly away from the centre, it is still a convex combination of
    the points. That is one small least squares problem for each; listing the facets instead takes
    time exponential in the dimension.
    """
    points = (x - x.mean(0)).detach().cpu().double().numpy()
    points = points / np.maximum(np.abs(points).max(0), np.finfo(float).tiny)
    system = np.vstack([points.T, np.ones(len(points))])
    gaps = [
        nnls(system, np.append(point * (1 + _PUSH), 1.0), maxiter=50 * len(points))[1]
        for point in points
    ]
    return torch.tensor(np.array(gaps) < 1e-4 * _PUSH, device=x.device)
