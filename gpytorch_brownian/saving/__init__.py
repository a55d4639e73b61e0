"""Save a model to a file, and load it without running any code from that file."""

from .file import load, save

__all__ = ["load", "save"]
