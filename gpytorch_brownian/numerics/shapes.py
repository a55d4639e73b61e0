"""Shapes."""

from collections.abc import Sequence

import torch


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As torch's, which takes as long as several small tensor operations."""
    longest = torch.Size(sorted(shapes, key=len)[-1])
    if all(not shape or shape == longest for shape in shapes):
        return longest
    result = list(longest)
    for shape in shapes:
        for k, size in enumerate(shape, len(result) - len(shape)):
            if 1 != size != result[k] != 1:
                raise RuntimeError(f"The shapes {shapes} do not broadcast.")
            result[k] = result[k] if size == 1 else size
    return torch.Size(result)
