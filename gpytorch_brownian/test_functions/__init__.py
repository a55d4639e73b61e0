"""The papers' problems, as BoTorch test functions."""

from .analytic import Alpine1, Camel3, Camel6, Step, Xiong1D, Xiong2D
from .physical import Borehole, CreditRisk, KirchhoffPlate, PlatinumPlate

__all__ = [
    "Alpine1",
    "Borehole",
    "Camel3",
    "Camel6",
    "CreditRisk",
    "KirchhoffPlate",
    "PlatinumPlate",
    "Step",
    "Xiong1D",
    "Xiong2D",
]
