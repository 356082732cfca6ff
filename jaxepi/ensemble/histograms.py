"""Histograms on the device, from the values that chunks return. Their code does not depend on the model."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from ..paths.people import as_float
from ..xla.compiling import jit_for_speed
from ..xla.fusion import materialize
from ..xla.loops import counted_loop, row, with_row
from .job import Kind
from .quantiles import BINS, Places, Scale, bin_index, fit_scale


def _cells(values: Array, scale: Array, valid: Array, kind: Kind) -> Array:
    """In the counts, or −1 for no path. `values` is [tile, ..., lane], and `scale` is [..., field]."""
    rows = jnp.arange(scale[..., 0].size, dtype=jnp.int32).reshape(*scale.shape[:-1], 1)
    index = bin_index(jnp, as_float(values), Scale(*jnp.moveaxis(scale, -1, 0)[..., None]), kind) + rows * BINS
    return jnp.where(jnp.expand_dims(valid, range(1, index.ndim - 1)), index, -1)


def no_counts(scales: list[Array]) -> list[Array]:
    return [jnp.zeros(math.prod(own.shape[:-1]) * BINS, jnp.int32) for own in scales]


def _counted(counts: Array, cells: Array) -> Array:
    return counts.at[cells.ravel()].add(1, mode="drop", wrap_negative_indices=False)


@functools.partial(jit_for_speed, static_argnames="kinds", donate_argnames="counts")
def add_paths(
    counts: list[Array],
    values: list[Array],
    scales: list[Array],
    paths: Array,
    times: Array | None,
    kinds: tuple[Kind, ...],
) -> list[Array]:
    """Counts the first `paths` paths of `Tiles.values`. For each stack, `counts` is [time × element × point × bin].

    A CPU is given the number of `times`, and takes them in turn, so that the histograms in use stay in its cache.
    """

    def of_stack(counts: Array, values: Array, scale: Array, kind: Kind) -> Array:
        tiles, lanes = values.shape[0], values.shape[-1]
        valid = jnp.arange(tiles * lanes, dtype=jnp.int32).reshape(tiles, lanes) < paths
        if times is None:
            return _counted(counts, _cells(values, scale, valid, kind))

        def counted_at(i: Array) -> Array:
            def cells() -> Array:
                own = jax.lax.dynamic_index_in_dim(values, i, 1, False, allow_negative_indices=False)
                return _cells(own, row(scale, i), valid, kind)

            stored = materialize(paths > 0, cells)  # in their own shape, their loop vectorises
            return _counted(jnp.zeros(counts.size // len(scale), counts.dtype), stored)

        def at_time(i: Array, counts: Array) -> Array:  # inside a branch, XLA keeps to one thread
            return with_row(counts, i, row(counts, i) + materialize(paths > 0, lambda: counted_at(i)))

        return counted_loop(jnp.minimum(times, len(scale)), at_time, counts.reshape(len(scale), -1)).ravel()

    return list(map(of_stack, counts, values, scales, kinds))


@functools.partial(jax.jit, static_argnames=("kinds", "paths"))
def fit_scales(chunks: list[list[Array]], kinds: tuple[Kind, ...], paths: tuple[int, ...]) -> list[Array]:
    """For each stack [time, element, point, field of `Scale`], from the first `paths` of some chunks' values."""

    def joined(values: Array, count: int) -> Array:
        return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)[..., :count]

    stacks = [jnp.concatenate(list(map(joined, parts, paths)), -1) for parts in zip(*chunks)]
    return [jnp.moveaxis(fit_scale(jnp, as_float(values), kind), 0, -1) for values, kind in zip(stacks, kinds)]


@jax.jit
def find_places(counts: list[Array], ranks: Array) -> list[Places]:
    """Of the order statistics `ranks`, [2, level]. For each stack they are [time × element × point, 2, level]."""

    def of_stack(counts: Array) -> Places:
        running = jnp.cumsum(counts.reshape(-1, 1, 1, BINS), -1)
        passed = running <= ranks[..., None]
        before = jnp.where(passed, running, 0).max(-1)
        through = jnp.where(passed, running[..., -1:], running).min(-1)
        return Places(passed.sum(-1), (ranks - before + 0.5) / (through - before))

    return list(map(of_stack, counts))
