"""The one time loop. What is stepped, and what is recorded, is up to the caller."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..xla.devices import LoopShape
from ..xla.loops import scan_first
from .clock import Clock

Carry = TypeVar("Carry")
Record = TypeVar("Record")
Sources = Any  # a pytree of `noise.Generated` or `noise.Supplied`
Draws = Any  # the same pytree, with one step's numbers in their places


def _choose(condition: Array, new: Carry, old: Carry) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


@dataclasses.dataclass(frozen=True, eq=False)
class _Segment(Generic[Carry]):
    """The steps `first` to `last`, each of length `h`.

    Each loop shape has a method, which takes those of them that lie in the block from step `at`.
    """

    step: Callable[[Carry, Array, Array, Draws], Carry]
    sources: Sources
    clock: Clock
    first: Array
    last: Array
    h: Array
    root_h: Array

    def _step_if_inside(self, carry: Carry, index: Array, draws: Draws) -> Carry:
        inside = (self.first <= index) & (index < self.last)
        return _choose(inside, self.step(carry, self.clock.time(index), self.h, draws), carry)

    def tiled(self, carry: Carry, at: Array) -> Carry:
        size = self.clock.block
        rows = jax.tree.map(lambda source: source.rows(at, size, self.root_h), self.sources)

        def body(i: Array, carry: Carry) -> Carry:
            return self.step(carry, self.clock.time(at + i), self.h, jax.tree.map(lambda row: row(i), rows))

        return lax.fori_loop(jnp.maximum(self.first - at, 0), jnp.minimum(self.last - at, size), body, carry)

    def unrolled(self, carry: Carry, at: Array) -> Carry:
        def pair_of_steps(carry: Carry, even: Array) -> Carry:
            pairs = jax.tree.map(lambda source: source.pair(even, self.root_h), self.sources)
            carry = self._step_if_inside(carry, even, jax.tree.map(lambda pair: pair(0), pairs))
            return self._step_if_inside(carry, even + 1, jax.tree.map(lambda pair: pair(1), pairs))

        for i in range(0, self.clock.block, 2):
            carry = pair_of_steps(carry, at + i)
        return carry

    def reversible(self, carry: Carry, at: Array) -> Carry:
        size = self.clock.block

        def run(carry: Carry) -> Carry:
            draws = jax.tree.map(lambda source: source.block(at, size, self.root_h), self.sources)
            inputs = at + jnp.arange(size), draws
            return lax.scan(lambda carry, row: (self._step_if_inside(carry, *row), None), carry, inputs)[0]

        return lax.cond(at < self.last, run, lambda carry: carry, carry)

    def _single_step(self, index: Array, carry: Carry) -> Carry:
        draws = jax.tree.map(lambda source: source.pair(index & ~1, self.root_h)(index & 1), self.sources)
        return self.step(carry, self.clock.time(index), self.h, draws)

    def run(self, carry: Carry, shape: LoopShape) -> Carry:
        if self.clock.one_by_one and shape != "tiled":
            return lax.fori_loop(self.first, self.last, self._single_step, carry)
        block = {"tiled": self.tiled, "unrolled": self.unrolled, "reversible": jax.checkpoint(self.reversible)}[shape]
        size = self.clock.block
        even_start = self.first & ~1  # a pair of steps shares its random bits

        def take_block(i: Array, carry: Carry) -> Carry:
            return block(carry, even_start + jnp.int32(i) * size)

        if self.clock.blocks is not None:
            return lax.fori_loop(0, self.clock.blocks, take_block, carry)
        blocks = jnp.where(self.last > self.first, lax.div(self.last - even_start + (size - 1), jnp.int32(size)), 0)
        burst = self.clock.burst if shape == "unrolled" else 1
        if burst == 1:
            return lax.fori_loop(0, blocks, take_block, carry)

        # Each test of a count that is not fixed is a trip to the host. Blocks past the end do nothing.
        def take_burst(i: Array, carry: Carry) -> Carry:
            return lax.fori_loop(0, burst, lambda j, carry: take_block(i * burst + j, carry), carry)

        return lax.fori_loop(0, -(-blocks // burst), take_burst, carry)


def time_loop(
    step: Callable[[Carry, Array, Array, Draws], Carry],
    pause: Callable[[Carry, Array], tuple[Carry, Record]],
    carry: Carry,
    clock: Clock,
    sources: Sources,
    shape: LoopShape,
) -> tuple[Carry, Record]:
    """Run `step(carry, t, h, draws)` along the clock, and `pause(carry, t)` after each segment.

    Returns the last carry, and what `pause` recorded, with the segments along a new first axis.
    """
    dt = clock.t_end / clock.steps

    def segment(before: Carry, bounds: tuple[Array, Array, Array]) -> tuple[Carry, Record]:
        first, last, fraction = bounds
        h = fraction * dt
        after = _Segment(step, sources, clock, first, last, h, jnp.sqrt(h)).run(before, shape)
        after, record = pause(after, clock.time(last) + (h - dt))
        if clock.has_side_segments:
            after = _choose(fraction < 1, before, after)
        return after, record

    body = jax.checkpoint(segment) if shape == "reversible" else segment
    return scan_first(clock.used, body, carry, (clock.first, clock.last, clock.fraction))
