"""The one time loop. What is stepped, and what is recorded, is up to the caller."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..xla.backend import Shape
from .clock import Clock

Carry = TypeVar("Carry")


def _choose(condition: Array, new: Carry, old: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def march(
    step: Callable[[Carry, Array, Array, Array], Carry],
    pause: Callable[[Carry, Array], tuple[Carry, Any]],
    carry: Carry,
    clock: Clock,
    noise: Any,
    shape: Shape,
) -> tuple[Carry, Any]:
    """Run `step(carry, t, h, increments)` along the clock, and `pause(carry, t)` after each segment.

    Returns the last carry, and what `pause` recorded at each of the clock's times.
    """
    size, whole = clock.block, clock.t_end / clock.steps

    def time(index: Array) -> Array:
        # Not index * h, whose rounding would move an intervention on day 30 by a whole step.
        return index.astype(whole.dtype) * clock.t_end / clock.steps

    def segment(before: Carry, bounds: tuple[Array, Array, Array]) -> tuple[Carry, Any]:
        first, last, fraction = bounds
        h, base = fraction * whole, first & ~1  # a pair of steps shares its random bits
        scale = jnp.sqrt(h)

        def masked(carry: Carry, index: Array, dw: Array) -> Carry:
            return _choose((first <= index) & (index < last), step(carry, time(index), h, dw), carry)

        def tiled(carry: Carry, at: Array) -> Carry:
            row = noise.rows(at, size, scale)

            def body(i: Array, carry: Carry) -> Carry:
                return step(carry, time(at + i), h, row(i))

            return lax.fori_loop(jnp.maximum(first - at, 0), jnp.minimum(last - at, size), body, carry)

        def unrolled(carry: Carry, at: Array) -> Carry:
            for i in range(0, size, 2):
                for j, dw in enumerate(noise.pair(at + i, scale)):
                    carry = masked(carry, at + i + j, dw)
            return carry

        def reversible(carry: Carry, at: Array) -> Carry:
            def run(carry: Carry) -> Carry:
                inputs = at + jnp.arange(size), noise.block(at, size, scale)
                return lax.scan(lambda c, x: (masked(c, *x), None), carry, inputs)[0]

            return lax.cond(at < last, run, lambda c: c, carry)

        block = {"tiled": tiled, "unrolled": unrolled, "reversible": jax.checkpoint(reversible)}[shape]
        needed = jnp.where(last > first, lax.div(last - base + (size - 1), jnp.int32(size)), 0)
        after = lax.fori_loop(
            0,
            needed if clock.blocks is None else clock.blocks,
            lambda i, carry: block(carry, base + jnp.int32(i) * size),
            before,
        )
        after, record = pause(after, time(last) + (h - whole))
        return (_choose(fraction < 1, before, after) if clock.sides else after), record

    body = jax.checkpoint(segment) if shape == "reversible" else segment
    return lax.scan(body, carry, (clock.first, clock.last, clock.fraction))


def asked(clock: Clock, records: Any) -> Any:
    """`march`'s records without those of the segments that only lead to a time."""
    return records if clock.rows is None else jax.tree.map(lambda a: a[clock.rows], records)
