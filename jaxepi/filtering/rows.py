"""Arithmetic on rows that have an element for each particle. No result depends on the order of a scatter's sums."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.mapping import map_rows

_BLOCK = 2**13  # terms that are added in one run


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return `function(*arguments)`, for a function of whole rows."""
    results = map_rows(function, *jax.tree.map(lambda array: array[None], arguments))
    return jax.tree.map(lambda array: array[0], results)


def total(row: Array) -> Array:
    """Return the sum of a row. A long one is added in blocks, which keeps the rounding small."""
    if len(row) <= 2 * _BLOCK:
        return row.sum()
    whole = len(row) - len(row) % _BLOCK
    return row[:whole].reshape(-1, _BLOCK).sum(1).sum() + row[whole:].sum()


def counts_by_group(groups: Array, counts: Array) -> Array:
    """Return the sum of the integers in each group. The groups are sorted, and numbered below the row's length."""
    return jnp.zeros_like(counts).at[groups].add(counts, mode="promise_in_bounds", wrap_negative_indices=False)


def sums_by_group(groups: Array, values: Array) -> Array:
    """Return the same for floats. They are added as integers of their own width, in units that cannot overflow."""
    unit = jnp.maximum(total(jnp.abs(values)), 1e-20) / 2.0 ** (8 * values.dtype.itemsize - 2)
    units = jnp.rint(values * (1 / unit)).astype(f"int{8 * values.dtype.itemsize}")
    return counts_by_group(groups, units).astype(values.dtype) * unit


def running_sums(groups: Array, values: Array, count: Array) -> Array:
    """Return the cumulative sums of the first `count` columns, begun anew in each of the sorted groups.

    This is Hillis and Steele's scan, which ends as soon as it has spanned the longest group.
    """
    places = jnp.arange(len(groups), dtype=jnp.int32)

    def shifted(array: Array, span: Array) -> Array:
        return lax.dynamic_slice_in_dim(jnp.concatenate([array, array], -1), len(groups) - span, len(groups), -1)

    def has_partner(span: Array) -> Array:
        return (places >= span) & (places < count) & (shifted(groups, span) == groups)

    def doubled(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sums, span, is_joined = carry
        return sums + jnp.where(is_joined[None], shifted(sums, span), 0), 2 * span, has_partner(2 * span)

    first = values, jnp.int32(1), has_partner(jnp.int32(1))
    return lax.while_loop(lambda carry: carry[2].any(), doubled, first)[0]
