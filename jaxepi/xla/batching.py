"""`vmap` for the step of a model with array states on the CPU, with the lanes always last.

`jax.vmap` moves the batch axis to the front whenever an array meets a parameter, and XLA then
transposes inside the loop. Small sums and matrix products are also written out here as elementwise
work, which vectorises over the lanes and needs no library call.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .backend import ELEMENTWISE, apart
from .staging import Staged, bind

_SMALL = 32  # the most terms of a sum that is written out
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.logical_or,
}


class _Laned(NamedTuple):
    value: Array  # with the lanes as an extra last axis


def _spread(value: Any, shape: tuple[int, ...]) -> Any:
    """An operand of an elementwise operation whose result, with its lanes, has `shape`."""
    if isinstance(value, _Laned):
        return jnp.broadcast_to(value.value, shape)
    return lax.broadcast_in_dim(value, shape, tuple(range(jnp.ndim(value))))


def _product(equation: Any, operands: Sequence[Any], always: Array) -> Array | None:
    """A matrix or a vector times a vector, or None for anything else."""
    (contracted, batch), ranks = equation.params["dimension_numbers"], [v.aval.ndim for v in equation.invars]
    if (
        batch[0]
        or len(contracted[0]) != 1
        or min(ranks) != 1
        or equation.invars[0].aval.shape[contracted[0][0]] > _SMALL
    ):
        return None
    stored = [apart(always, lambda v=v: v.value) if isinstance(v, _Laned) else v[..., None] for v in operands]  # type: ignore[misc]
    left, right = (jnp.moveaxis(value, axis, 0) for value, (axis,) in zip(stored, contracted))
    return apart(always, lambda: functools.reduce(jnp.add, [a * b for a, b in zip(left, right)]))


def _apply(equation: Any, operands: Sequence[Any], width: int, always: Array) -> list[Any]:
    name, laned = equation.primitive.name, [isinstance(v, _Laned) for v in operands]
    values = [v.value if isinstance(v, _Laned) else v for v in operands]
    if not any(laned):
        return bind(equation, values)
    if name in ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, width)
        return [_Laned(bind(equation, [_spread(v, shape) for v in operands])[0])]
    if name == "dot_general" and (found := _product(equation, operands, always)) is not None:
        return [_Laned(found)]
    if name in _REDUCTIONS:
        axes = equation.params["axes"]
        if 1 < (terms := math.prod(values[0].shape[axis] for axis in axes)) <= _SMALL:
            rows = jnp.moveaxis(values[0], axes, range(len(axes))).reshape(
                terms, *equation.outvars[0].aval.shape, width
            )
            return [_Laned(apart(always, lambda: functools.reduce(_REDUCTIONS[name], list(rows))))]
    mapped = jax.vmap(lambda *args: bind(equation, args), [-1 if lanes else None for lanes in laned], -1)
    if name == "custom_vmap_call" and equation.outvars[0].aval.dtype == bool:  # `in_any_lane`
        return [mapped(*values)[0][..., 0]]
    return [_Laned(value) for value in mapped(*values)]


def across_lanes(function: Callable[..., Any], shared: Any, laned: Any, width: int, always: Array) -> Any:
    """`function(shared, lane)` for each lane of `laned`. `always` is as for `apart`."""
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), laned)
    staged = Staged(function, shared, one, unwrapped=True)
    leaves = [*jax.tree.leaves(shared), *map(_Laned, jax.tree.leaves(laned))]
    found = staged.replay(leaves, lambda equation, operands, _: _apply(equation, operands, width, always))

    def filled(value: Any) -> Array:
        return (
            value.value
            if isinstance(value, _Laned)
            else jnp.broadcast_to(jnp.asarray(value)[..., None], (*jnp.shape(value), width))
        )

    return jax.tree.map(filled, found, is_leaf=lambda value: isinstance(value, _Laned))
