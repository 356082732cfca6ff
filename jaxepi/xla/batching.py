"""`vmap` for the step of a model with array states on the CPU, with the lanes always last.

`jax.vmap` moves the batch axis to the front whenever an array meets a parameter, and XLA then
transposes inside the loop. Small sums and matrix products are also written out here as elementwise
work, which vectorises over the lanes and needs no library call.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .fusion import ELEMENTWISE, materialize
from .staging import Staged, bind

_MOST_TERMS = 32  # of a sum that is written out
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.logical_or,
}


class _Batched(NamedTuple):
    value: Array  # with the lanes as an extra last axis


Operand = _Batched | Array  # a plain array is shared by all lanes


def _broadcast(operand: Operand, shape: tuple[int, ...]) -> Array:
    """An operand of an elementwise operation whose result, with its lanes, has `shape`."""
    if isinstance(operand, _Batched):
        return jnp.broadcast_to(operand.value, shape)
    return lax.broadcast_in_dim(operand, shape, tuple(range(jnp.ndim(operand))))


def _is_small_product(equation: Any) -> bool:
    """Whether it is a matrix or a vector times a short vector."""
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    left, right = (variable.aval for variable in equation.invars)
    if batch or len(contracted) != 1 or min(left.ndim, right.ndim) != 1:
        return False
    return left.shape[contracted[0]] <= _MOST_TERMS


def _written_out_product(equation: JaxprEqn, operands: Sequence[Operand], always: Array) -> Array:
    def stored(operand: Operand) -> Array:
        return materialize(always, lambda: operand.value) if isinstance(operand, _Batched) else operand[..., None]

    contracted, _ = equation.params["dimension_numbers"]
    factors = [stored(operand) for operand in operands]
    left, right = (jnp.moveaxis(factor, axis, 0) for factor, (axis,) in zip(factors, contracted))
    return materialize(always, lambda: functools.reduce(jnp.add, [a * b for a, b in zip(left, right)]))


def _terms(equation: JaxprEqn, value: Array) -> int:
    return math.prod(value.shape[axis] for axis in equation.params["axes"])


def _written_out_reduction(equation: JaxprEqn, value: Array, always: Array) -> Array:
    axes = equation.params["axes"]
    reduced_first = jnp.moveaxis(value, axes, range(len(axes)))
    rows = reduced_first.reshape(_terms(equation, value), *reduced_first.shape[len(axes) :])
    return materialize(always, lambda: functools.reduce(_REDUCTIONS[equation.primitive.name], list(rows)))


def _apply(equation: Any, operands: Sequence[Operand], width: int, always: Array) -> Sequence[Operand]:
    name = equation.primitive.name
    batched = [isinstance(operand, _Batched) for operand in operands]
    values = [operand.value if isinstance(operand, _Batched) else operand for operand in operands]
    if not any(batched):
        return bind(equation, values)
    if name in ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, width)
        return [_Batched(bind(equation, [_broadcast(operand, shape) for operand in operands])[0])]
    if name == "dot_general" and _is_small_product(equation):
        return [_Batched(_written_out_product(equation, operands, always))]
    if name in _REDUCTIONS and 1 < _terms(equation, values[0]) <= _MOST_TERMS:
        return [_Batched(_written_out_reduction(equation, values[0], always))]
    lane_axes = [-1 if has_lanes else None for has_lanes in batched]
    if name == "custom_vmap_call":
        with contextlib.suppress(ValueError):  # `in_any_lane` and `lane_range` give one answer for all lanes
            return jax.vmap(lambda *args: bind(equation, args), lane_axes, None)(*values)
    results = jax.vmap(lambda *args: bind(equation, args), lane_axes, -1)(*values)
    return [_Batched(result) for result in results]


def across_lanes(function: Callable[..., Any], shared: Any, batched: Any, width: int, always: Array) -> Any:
    """`function(shared, lane)` for each lane of the pytree `batched`. `always` is as for `materialize`."""
    one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), batched)
    staged = Staged(function, shared, one_lane, inline_custom_rules=True)
    leaves = [*jax.tree.leaves(shared), *map(_Batched, jax.tree.leaves(batched))]
    results = staged.replay(leaves, lambda equation, operands, _: _apply(equation, operands, width, always))

    def with_lanes(result: Operand) -> Array:
        if isinstance(result, _Batched):
            return result.value
        return jnp.broadcast_to(jnp.asarray(result)[..., None], (*jnp.shape(result), width))

    return jax.tree.map(with_lanes, results, is_leaf=lambda result: isinstance(result, _Batched))
