"""A number with its error."""

from typing import Any, NamedTuple

import numpy as np

from .checks import is_traced

Z95 = 1.959964


class Estimate(NamedTuple):
    """A value and its standard error, which is zero for an exact value. It is a pytree."""

    value: Any
    stderr: Any

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return repr(self)
        return f"{float(self.value):.5g} " + (f"± {float(self.stderr):.2g}" if self.stderr else "(exact)")


def wilson(p: np.ndarray, count: float) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's 95% interval. It is a little wide for bridge weights, which vary less than 0 and 1."""
    k = Z95**2 / count
    centre, half = (p + k / 2) / (1 + k), np.sqrt(k * p * (1 - p) + k * k / 4) / (1 + k)
    return np.where(p == 0, 0, np.clip(centre - half, 0, p)), np.where(p == 1, 1, np.clip(centre + half, p, 1))
