"""The fields of IEEE 754 floats, and the functions that are exact operations on them."""

import math
from typing import NamedTuple

from jax import Array, lax

from jaxepi.backend.kernel.functions.values import Value, where, where_rare


class Format(NamedTuple):
    """The layout of a binary floating-point format."""

    fraction_bits: int
    bias: int

    @property
    def precision(self) -> int:
        return self.fraction_bits + 1

    @property
    def epsilon(self) -> float:
        return 2.0**-self.fraction_bits

    @property
    def smallest_normal(self) -> float:
        return 2.0 ** (1 - self.bias)


FORMATS = {32: Format(23, 127), 64: Format(52, 1023)}


def sign_bit(x: Value) -> Value:
    """Return the bits of `x` with all but the sign cleared."""
    return x.view("u") & (1 << (x.width - 1))


def flip_sign(x: Value, sign: Value) -> Value:
    """Negate `x` where the sign bit of the float `sign` is set."""
    return (x.view("u") ^ sign_bit(sign)).view("f")


def upper_half(x: Value) -> Value:
    """Truncate `x` to half its precision.

    A product of two such numbers is exact, so it does not matter whether it is fused with an addition.
    """
    dropped = (FORMATS[x.width].precision + 1) // 2
    return (x.view("i") & -(1 << dropped)).view("f")


def integer_bits(n: Value, offset: int = 0) -> Value:
    """Return an unsigned integer whose low bits are the whole float `n` plus `offset`, without a conversion."""
    return (n + (1.5 * 2.0 ** FORMATS[n.width].fraction_bits + offset)).view("u")


def scale(x: Value, n: Value) -> Value:
    """Multiply `x` by 2 to the whole float `n`. Two factors are used, so that the result can overflow or underflow."""
    layout = FORMATS[x.width]
    both = integer_bits(n, 2 * layout.bias)
    first = both >> 1
    second = both - first
    return x * (first << layout.fraction_bits).view("f") * (second << layout.fraction_bits).view("f")


def integer_significand(x: Value) -> tuple[Value, Value]:
    """Return the significand of a non-negative `x` as an unsigned integer, and its biased exponent."""
    fraction_bits = FORMATS[x.width].fraction_bits
    bits = x.view("u")
    exponent = (bits >> fraction_bits).at_least(1)
    return bits - ((exponent - 1) << fraction_bits), exponent


def rem(x: Value, y: Value) -> Value:
    """Return the exact remainder of `x / y`, with the sign of `x`, as C's `fmod` does."""
    layout = FORMATS[x.width]
    dividend, divisor = abs(x), abs(y)
    quotient = (dividend / divisor).floor()
    head = upper_half(divisor)
    remainder = (dividend - quotient * head) - quotient * (divisor - head)
    remainder = where(remainder < 0, remainder + divisor, remainder)  # The quotient was rounded up to an integer.

    # The products above are exact if the quotient is short, and if they neither underflow nor overflow.
    exact = quotient < 2.0 ** (layout.precision // 2)
    exact &= (divisor > layout.smallest_normal / layout.epsilon) & (dividend < 2.0**layout.bias)
    defined = (dividend < math.inf) & (divisor > 0)
    unchanged = dividend < divisor
    rare = defined & ~(exact | unchanged)
    (remainder,) = where_rare(rare, lambda: [_long_division(dividend, divisor, rare)], [remainder])
    return where(defined, where(unchanged, x, flip_sign(remainder, x)), math.nan)


def _long_division(dividend: Value, divisor: Value, wanted: Value) -> Value:
    """Find the remainder in integers, bringing down as many bits at a time as a word has room for."""
    layout = FORMATS[dividend.width]
    numerator, high = integer_significand(dividend)
    denominator, low = integer_significand(divisor)
    denominator = denominator.at_least(1)

    def bring_down(state: tuple[Array, Array]) -> tuple[Array, Array]:
        partial, left = map(Value, state)
        shift = left.at_most(dividend.width - layout.precision)
        return ((partial << shift) % denominator).array, (left - shift).array

    start = (numerator % denominator).array, where(wanted, high - low, 0).array
    remainder, _ = lax.while_loop(lambda state: (Value(state[1]) > 0).any(), bring_down, start)
    return Value(remainder).convert(dividend.dtype) * layout.epsilon * (low << layout.fraction_bits).view("f")


def nextafter(x: Value, y: Value) -> Value:
    """Return the neighbour of `x` in the direction of `y`.

    The comparisons are of integers, since a CPU may take subnormal floats for zero.
    """
    start, target = x.view("u"), y.view("u")
    size, target_size = abs(x).view("u"), abs(y).view("u")
    inward = (size > target_size) | sign_bit(x).differs(sign_bit(y))
    moved = where(inward, start - 1, start + 1)
    moved = where(size.equals(0), sign_bit(y) | 1, moved)
    arrived = start.equals(target) | (size | target_size).equals(0)
    return where(x.differs(x) | y.differs(y), math.nan, where(arrived, y, moved.view("f")))
