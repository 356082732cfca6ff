"""Work that few lanes of a CPU's tile need, done for those alone. In a tile of 256, some lane has a rare event."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import row

T = TypeVar("T")


def _lane_by_lane(function: Callable[[Array, list[Array]], list[Array]], needed: Array, arrays: list[Array]) -> Any:
    """`function(lane, its rows)` replaces those rows of the `arrays`, in each lane where it is `needed`."""
    lanes = np.int32(len(needed))
    places = jnp.where(needed, jnp.arange(lanes, dtype=jnp.int32), lanes)

    def first_from(place: Array | int) -> Array:
        later = jnp.where(places >= place, places, lanes)
        halves = later[: (lanes + 1) // 2], later[lanes // 2 :]  # as a pair, they become one vectorised loop
        return lax.min(*lax.reduce(halves, (lanes, lanes), lambda a, b: tuple(map(lax.min, a, b)), (0,)))

    def in_lane(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        lane, arrays = carry
        results = zip(arrays, function(lane, [row(array, lane) for array in arrays]))
        arrays = [lax.dynamic_update_index_in_dim(*pair, lane, 0, allow_negative_indices=False) for pair in results]
        return first_from(lane + 1), arrays

    return lax.while_loop(lambda carry: carry[0] < lanes, in_lane, (first_from(0), arrays))[1]


def where_needed(needed: Array, function: Callable[[T], T], operand: T) -> T:
    """`function(operand)`, which must change nothing unless it is `needed`."""
    leaves, tree = jax.tree.flatten(operand)
    closed = jax.make_jaxpr(lambda leaves: jax.tree.leaves(function(jax.tree.unflatten(tree, leaves))))(leaves)
    changing = [i for i, (old, new) in enumerate(zip(closed.jaxpr.invars, closed.jaxpr.outvars)) if old is not new]
    others = [i for i in range(len(leaves)) if i not in changing]  # in the loop they would be copied at each turn

    def run(constants: list[Any], changed: list[Array]) -> list[Array]:
        inputs = dict(zip([*changing, *others], [*changed, *constants]))
        results = jax.core.eval_jaxpr(closed.jaxpr, constants[len(others) :], *map(inputs.get, range(len(leaves))))
        return [results[i] for i in changing]

    call = jax.custom_batching.custom_vmap(lambda _, constants, changed: run(constants, changed))

    @call.def_vmap
    def in_lanes(lanes: int, batched: Any, needed: Array, constants: list[Any], changed: list[Array]) -> Any:
        def with_lanes(value: Array, has_them: bool) -> Array:
            return value if has_them else jnp.broadcast_to(value, (lanes, *value.shape))

        def in_lane(lane: Array, rows: list[Array]) -> list[Array]:
            return run([row(value, lane) if has else value for value, has in zip(constants, batched[1])], rows)

        arrays = list(map(with_lanes, changed, batched[2]))
        return _lane_by_lane(in_lane, with_lanes(needed, batched[0]), arrays), [True] * len(changed)

    results = call(needed, [*(leaves[i] for i in others), *closed.consts], [leaves[i] for i in changing])
    return jax.tree.unflatten(tree, list((dict(enumerate(leaves)) | dict(zip(changing, results))).values()))
