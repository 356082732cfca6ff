"""A number with its error."""

from typing import Any, NamedTuple

import numpy as np

from .checks import is_traced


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
