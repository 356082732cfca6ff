"""Work that few lanes of a CPU's tile need, done for those alone. In a tile of 256, some lane has a rare event."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import row, with_row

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
        arrays = [with_row(array, lane, new) for array, new in results]
        return first_from(lane + 1), arrays

    return lax.while_loop(lambda carry: carry[0] < lanes, in_lane, (first_from(0), arrays))[1]


Run = Callable[[list[Any], list[Array]], list[Array]]  # from what stays and what changes, the latter's new values


def _batching_sparsely(run: Run) -> Callable[[Array, list[Any], list[Array]], list[Array]]:
    call = jax.custom_batching.custom_vmap(lambda _, constants, changed: run(constants, changed))

    @call.def_vmap
    def in_lanes(lanes: int, batched: Any, needed: Array, constants: list[Any], changed: list[Array]) -> Any:
        def with_lanes(value: Array, has_them: bool) -> Array:
            return value if has_them else jnp.broadcast_to(value, (lanes, *value.shape))

        def in_lane(lane: Array, rows: list[Array]) -> list[Array]:
            return run([row(value, lane) if has else value for value, has in zip(constants, batched[1])], rows)

        arrays = list(map(with_lanes, changed, batched[2]))
        return _lane_by_lane(in_lane, with_lanes(needed, batched[0]), arrays), [True] * len(changed)

    return call


def _is_float(value: Any) -> bool:
    return jnp.result_type(value).kind == "f"


def _with_derivative(run: Run) -> Callable[[Array, list[Any], list[Array]], list[Array]]:
    """The tangents are just more values. JAX's own rule for them would batch the lanes twice."""
    call = jax.custom_jvp(_batching_sparsely(run))

    def no_tangent(value: Array) -> np.ndarray:
        return np.zeros(np.shape(value), jax.dtypes.float0)

    def joined(values: list[Any], tangents: list[Any]) -> list[Any]:
        return [*values, *(tangent for value, tangent in zip(values, tangents) if _is_float(value))]

    def parted(both: list[Any], count: int) -> tuple[list[Any], list[Any]]:
        tangents = iter(both[count:])
        return both[:count], [next(tangents) if _is_float(value) else no_tangent(value) for value in both[:count]]

    @call.defjvp
    def jvp(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        needed, constants, changed = primals

        def run_both(*both: list[Any]) -> list[Array]:
            values, changes = zip(parted(both[0], len(constants)), parted(both[1], len(changed)))
            return joined(*jax.jvp(run, values, changes))

        found = _batching_sparsely(run_both)(needed, joined(constants, tangents[1]), joined(changed, tangents[2]))
        return parted(found, len(changed))

    return call


def where_needed(needed: Array, function: Callable[[T], T], operand: T) -> T:
    """`function(operand)`, which must change nothing unless it is `needed`. It has derivatives in forward mode."""
    leaves, tree = jax.tree.flatten(operand)
    closed = jax.make_jaxpr(lambda leaves: jax.tree.leaves(function(jax.tree.unflatten(tree, leaves))))(leaves)
    changing = [i for i, (old, new) in enumerate(zip(closed.jaxpr.invars, closed.jaxpr.outvars)) if old is not new]
    others = [i for i in range(len(leaves)) if i not in changing]  # in the loop they would be copied at each turn

    def run(constants: list[Any], changed: list[Array]) -> list[Array]:
        inputs = dict(zip([*changing, *others], [*changed, *constants]))
        results = jax.core.eval_jaxpr(closed.jaxpr, constants[len(others) :], *map(inputs.get, range(len(leaves))))
        return [results[i] for i in changing]

    constants = [*(leaves[i] for i in others), *closed.consts]
    results = _with_derivative(run)(needed, constants, [leaves[i] for i in changing])
    return jax.tree.unflatten(tree, list((dict(enumerate(leaves)) | dict(zip(changing, results))).values()))
