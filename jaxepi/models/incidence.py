"""Incidence functions f(S, I, R), for `sirs_logistic(incidence=...)` or a model of one's own."""

import dataclasses
from typing import Any

from ..base import checks

__all__ = ["beddington_deangelis", "bilinear", "liu_levin_iwasa", "non_monotone", "saturated", "standard"]


def bilinear(S: Any, I: Any, R: Any = 0.0) -> Any:
    """SI"""
    return S * I


def standard(S: Any, I: Any, R: Any = 0.0) -> Any:
    """SI / N, with N = S + I + R"""
    return S * I / (S + I + R)


class _Family:
    """An incidence with constants. Equal constants make equal functions, which share compiled code."""

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, checks.number(value, name))


@dataclasses.dataclass(frozen=True)
class saturated(_Family):
    """SI / (1 + αI)"""

    alpha: float = 1.0

    def __call__(self, S: Any, I: Any, R: Any = 0.0) -> Any:
        return S * I / (1 + self.alpha * I)


@dataclasses.dataclass(frozen=True)
class non_monotone(_Family):
    """SI / (1 + αI²)"""

    alpha: float = 1.0

    def __call__(self, S: Any, I: Any, R: Any = 0.0) -> Any:
        return S * I / (1 + self.alpha * I**2)


@dataclasses.dataclass(frozen=True)
class liu_levin_iwasa(_Family):
    """S I^p / (1 + αI^q)"""

    alpha: float = 1.0
    p: float = 1.0
    q: float = 1.0

    def __call__(self, S: Any, I: Any, R: Any = 0.0) -> Any:
        return S * I**self.p / (1 + self.alpha * I**self.q)


@dataclasses.dataclass(frozen=True)
class beddington_deangelis(_Family):
    """SI / (1 + aS + bI)"""

    a: float = 1.0
    b: float = 1.0

    def __call__(self, S: Any, I: Any, R: Any = 0.0) -> Any:
        return S * I / (1 + self.a * S + self.b * I)
