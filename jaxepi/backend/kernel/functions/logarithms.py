"""Logarithms, and the inverse hyperbolic functions."""

import math

import numpy as np

from jaxepi.backend.kernel.functions import coefficients
from jaxepi.backend.kernel.functions.bits import FORMATS, flip_sign
from jaxepi.backend.kernel.functions.constants import LOG_2_PARTS
from jaxepi.backend.kernel.functions.values import Value, polynomial, where


def _nearest_exponent(x: Value) -> Value:
    """Return the integer e that puts x / 2**e between √½ and √2, for a positive normal `x`."""
    threshold = int(x.dtype.type(math.sqrt(0.5)).view(f"i{x.dtype.itemsize}"))
    return (x.view("i") - threshold).shift_right_arithmetic(FORMATS[x.width].fraction_bits)


def _lower_exponent(x: Value, amount: Value) -> Value:
    """Subtract an integer from the exponent field of `x`."""
    return (x.view("i") - (amount << FORMATS[x.width].fraction_bits)).view("f")


def _as_float(exponent: Value, like: Value) -> Value:
    """Convert a small integer by way of int32, since AVX2 cannot convert a vector of int64."""
    return exponent.convert(np.int32).convert(like.dtype)


def decompose(x: Value) -> tuple[Value, Value]:
    """Return the floats e and f in x = 2**e (1 + f), where 1 + f is between √½ and √2 and `x` is positive."""
    layout = FORMATS[x.width]
    subnormal = x < layout.smallest_normal
    normal = where(subnormal, x * 2.0**layout.precision, x)
    exponent = _nearest_exponent(normal)
    e = _as_float(exponent, x)
    return where(subnormal, e - layout.precision, e), _lower_exponent(normal, exponent) - 1


def _curvature(f: Value) -> Value:
    """Return log(1 + f) - f, for 1 + f between √½ and √2."""
    if f.width == 32:
        return f * f * polynomial(f, coefficients.LOG)
    # With s = f / (2 + f), log(1 + f) is 2 atanh(s), whose series is far shorter, and 2s is f - sf.
    s = f / (f + 2)
    z = s * s
    return s * (z * polynomial(z, coefficients.ATANH) - f)


def _assemble(e: Value, f: Value) -> Value:
    """Return e log(2) + log(1 + f)."""
    head, tail = LOG_2_PARTS[f.width]
    return e * head + (f + (e * tail + _curvature(f)))


def _with_edges(x: Value, logarithm: Value) -> Value:
    """Put in the logarithm's values where `x` is not a finite positive number."""
    edge = where(x.equals(0), -math.inf, x.filled(math.nan))
    return where(x > 0, where(x < math.inf, logarithm, x), edge)


def log(x: Value) -> Value:
    """Return the natural logarithm."""
    return _with_edges(x, _assemble(*decompose(x)))


def log2(x: Value) -> Value:
    """Return the logarithm to base 2, which is exact for powers of 2."""
    e, f = decompose(x)
    rest = _curvature(f) * (1 / math.log(2)) + f * (1 / math.log(2) - 1)
    return _with_edges(x, e + (f + rest))


def log1p(x: Value) -> Value:
    """Return log(1 + x), without the rounding of 1 + x."""
    rounded = x + 1
    exponent = _nearest_exponent(rounded)
    # The two terms of 1 + x are scaled separately. The first is negligible long before it would underflow.
    one = _lower_exponent(x.filled(1), exponent.at_most(100))
    f = _lower_exponent(x, exponent) + (one - 1)
    return where(x.equals(0), x, _with_edges(rounded, _assemble(_as_float(exponent, x), f)))


def _log1p_or_doubled(size: Value, argument: Value) -> Value:
    """Return log1p(argument), or its limit log(2 size) where `size` is so large that the argument may overflow."""
    huge = size > 1 / FORMATS[size.width].epsilon
    logarithm = log1p(where(huge, size, argument))
    return where(huge, logarithm + math.log(2), logarithm)


def asinh(x: Value) -> Value:
    """Return the inverse hyperbolic sine."""
    size, z = abs(x), x * x
    return flip_sign(_log1p_or_doubled(size, size + z / (1 + (1 + z).sqrt())), x)


def acosh(x: Value) -> Value:
    """Return the inverse hyperbolic cosine."""
    t = x - 1
    return where(x < 1, math.nan, _log1p_or_doubled(x, t + (t * t + (t + t)).sqrt()))


def atanh(x: Value) -> Value:
    """Return the inverse hyperbolic tangent."""
    size = abs(x)
    return flip_sign(0.5 * log1p((size + size) / (1 - size)), x)
