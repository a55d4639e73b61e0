"""Build other packages' modules, which take no device argument, where the data is."""

from contextlib import AbstractContextManager, nullcontext

import torch


def default_device() -> torch.device:
    """In older releases, torch's own function for this overlooks ``with torch.device(...)``."""
    return torch.empty(0).device


def on_device(device: torch.device | str) -> AbstractContextManager:
    """Make ``device`` the default. That slows every call, so it is skipped where it already is."""
    device = torch.device(device)
    return nullcontext() if device == default_device() else device
