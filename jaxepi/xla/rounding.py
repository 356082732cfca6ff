"""A quotient that every device rounds alike. A GPU's own division may be two units in the last place off."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _halves(x: Array) -> tuple[Array, Array]:
    """The upper half of its digits, and the rest."""
    info = jnp.finfo(x.dtype)
    unsigned = np.dtype(f"uint{info.bits}")
    mask = unsigned.type(2**info.bits - 2 ** (info.nmant // 2 + 1))
    high = lax.bitcast_convert_type(lax.bitcast_convert_type(x, unsigned) & mask, x.dtype)
    return high, x - high


def rounded_quotient(a: Array, b: Array, divisor: Array) -> Array:
    """a × b / divisor. The remainder of a first guess is summed from products that are exact, and corrects it."""
    guess = a * b / divisor
    (a1, a2), (b1, b2), (q1, q2), (d1, d2) = map(_halves, (a, b, guess, divisor))
    remainder = (((a1 * b1 - q1 * d1) + (a1 * b2 - q1 * d2)) + (a2 * b1 - q2 * d1)) + (a2 * b2 - q2 * d2)
    return guess + remainder / divisor
