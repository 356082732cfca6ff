"""Loops over the rows of an array, which are compiled once however many rows there are."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
FEW = 3  # calls that `for_each` writes out


def counted_loop(count: int | Array, body: Callable[[Array, T], T], carry: T) -> T:
    """`fori_loop` as a `while`, in which `batching.across_lanes` keeps the lanes last."""
    first = jnp.int32(0), carry
    return lax.while_loop(lambda both: both[0] < count, lambda both: (both[0] + 1, body(*both)), first)[1]


def once_if(needed: Array, change: Callable[[T], T], carry: T) -> T:
    """`change(carry)` if it is `needed`. A `cond` would copy the carry where it is not; a loop works in place."""
    return lax.while_loop(lambda both: both[0], lambda both: (jnp.array(False), change(both[1])), (needed, carry))[1]


def scan_first(count: Array | None, body: Callable[[T, Any], tuple[T, Any]], carry: T, rows: Any) -> tuple[T, Any]:
    """`lax.scan` over the first `count` of the `rows`, or over all for None. The results of the others are zeros."""
    if count is None:
        return lax.scan(body, carry, rows)
    traced, length = jax.jit(body), len(jax.tree.leaves(rows)[0])
    one_row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)
    empty = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), traced.eval_shape(carry, one_row)[1])

    def turn(i: Array, both: tuple[T, Any]) -> tuple[T, Any]:
        carry, result = traced(both[0], jax.tree.map(lambda a: row(a, i), rows))
        return carry, jax.tree.map(lambda a, new: with_row(a, i, new), both[1], result)

    return counted_loop(jnp.minimum(count, length), turn, (carry, empty))


def with_row(rows: Array, i: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, new, i, 0, allow_negative_indices=False)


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
            return with_row(found, i, function(*(row(column, i) for column in stacked)))

        found = counted_loop(len(alike), fill, jnp.zeros(stacked[0].shape, int)) if on_cpu else function(*stacked)
        results |= {i: lax.index_in_dim(found, place, keepdims=False) for place, i in enumerate(alike)}
    return [results[i] for i in range(len(calls))]
