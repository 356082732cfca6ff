"""Loops over the rows of an array, which are compiled once however many rows there are."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
FEW = 3  # calls that `for_each` writes out


def counted_loop(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    """`fori_loop` as a `while`, in which `batching.across_lanes` keeps the lanes last."""
    first = jnp.int32(0), carry
    return lax.while_loop(lambda both: both[0] < count, lambda both: (both[0] + 1, body(*both)), first)[1]


def row(rows: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, i, 0, keepdims=False, allow_negative_indices=False)


def for_each(function: Callable[..., Array], calls: Sequence[Sequence[Array]], on_cpu: bool) -> list[Array]:
    """`function(*call)` for each call, of an elementwise function that gives integers.

    Calls of one shape are compiled once if they are many: in turn on a CPU, and elsewhere side by side.
    """
    shapes = [jnp.broadcast_shapes(*map(jnp.shape, call)) for call in calls]
    results: dict[int, Array] = {}
    for shape in dict.fromkeys(shapes):
        alike = [i for i, own in enumerate(shapes) if own == shape]
        if len(alike) <= FEW:
            results |= {i: function(*calls[i]) for i in alike}
            continue
        columns = zip(*(calls[i] for i in alike))
        stacked = [lax.concatenate([jnp.broadcast_to(a, (1, *shape)) for a in column], 0) for column in columns]

        def fill(i: Array, found: Array, stacked: list[Array] = stacked) -> Array:
            result = function(*(row(column, i) for column in stacked))
            return lax.dynamic_update_index_in_dim(found, result, i, 0, allow_negative_indices=False)

        found = counted_loop(len(alike), fill, jnp.zeros(stacked[0].shape, int)) if on_cpu else function(*stacked)
        results |= {i: lax.index_in_dim(found, place, keepdims=False) for place, i in enumerate(alike)}
    return [results[i] for i in range(len(calls))]
