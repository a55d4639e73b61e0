"""Refuse work that cannot fit in memory, before any of it is done."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch


@cache
def capacity(device: torch.device) -> float:
    """All the bytes that the device has, or that a container may use. Infinite if unknown."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def require_memory(size: float, device: torch.device, work: str, way_on: str) -> None:
    if size > capacity(device):
        raise ValueError(
            f"{work} needs about {size / 1e9:,.1f} GB of memory, and there are "
            f"{capacity(device) / 1e9:,.1f} GB. {way_on}"
        )
