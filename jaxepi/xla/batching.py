"""`vmap` for the step of a model with array states or whole people on the CPU, with the lanes always last.

`jax.vmap` moves the batch axis to the front whenever an array meets a parameter, and XLA then
transposes inside the loop. Sums and matrix products are also written out here as elementwise
work, which vectorises over the lanes and needs no library call.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from .fusion import ELEMENTWISE, materialize
from .loops import counted_loop
from .staging import Staged, bind

_MOST_TERMS = 24  # of a sum that is written out
_CHAINS = 3  # partial sums, so that the processor need not wait for each addition
_PIECE = 12  # terms of a longer one for each turn of its loop, whose factors then stay in registers
_REDUCTIONS = {
    "reduce_sum": jnp.add,
    "reduce_max": jnp.maximum,
    "reduce_min": jnp.minimum,
    "reduce_or": jnp.logical_or,
    "reduce_and": jnp.logical_and,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # with the parameter that holds the function


class _Batched(NamedTuple):
    value: Array  # with the lanes as an extra last axis


Operand = _Batched | Array  # a plain array is shared by all lanes


def _broadcast(operand: Operand, shape: tuple[int, ...]) -> Array:
    """An operand of an elementwise operation whose result, with its lanes, has `shape`."""
    if isinstance(operand, _Batched):
        return jnp.broadcast_to(operand.value, shape)
    return lax.broadcast_in_dim(operand, shape, tuple(range(jnp.ndim(operand))))


def _folded(combine: Callable[[Array, Array], Array], term: Callable[..., Array], *factors: Array) -> Array:
    """`term` of the factors' first rows, combined with that of their second rows, and so on.

    Long runs of rows are a loop over pieces, each of which is written out.
    """

    def written_out(first: Array | None, pieces: Sequence[Array]) -> Array:
        terms = [term(*rows) for rows in zip(*map(list, pieces))]
        terms = terms if first is None else [first, *terms]
        chains = [functools.reduce(combine, terms[i::_CHAINS]) for i in range(min(_CHAINS, len(terms)))]
        return functools.reduce(combine, chains)

    count = len(factors[0])
    if count <= _MOST_TERMS:
        return written_out(None, factors)
    pieces = (count - 1) // _PIECE
    head = count - pieces * _PIECE

    def add_piece(i: Array, total: Array) -> Array:
        at = head + i * _PIECE
        return written_out(
            total, [lax.dynamic_slice_in_dim(a, at, _PIECE, allow_negative_indices=False) for a in factors]
        )

    return counted_loop(pieces, add_piece, written_out(None, [a[:head] for a in factors]))


def _product(equation: Any, operands: Sequence[Operand], always: Array) -> Array:
    contracted, _ = equation.params["dimension_numbers"]

    def by_term(operand: Operand, axes: Sequence[int]) -> Array:
        value = operand.value if isinstance(operand, _Batched) else jnp.asarray(operand)[..., None]
        return _terms_first(value, axes).astype(equation.outvars[0].aval.dtype)

    def term(a: Array, b: Array) -> Array:
        return jnp.expand_dims(a, range(a.ndim - 1, a.ndim + b.ndim - 2)) * b

    left, right = map(by_term, operands, contracted)
    return materialize(always, lambda: _folded(jnp.add, term, left, right))


def _terms_first(value: Array, axes: Sequence[int]) -> Array:
    """With the `axes` as one, in front."""
    moved = jnp.moveaxis(value, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])


def _terms(equation: JaxprEqn, value: Array) -> int:
    return math.prod(value.shape[axis] for axis in equation.params["axes"])


def _reduction(equation: JaxprEqn, value: Array, always: Array) -> Array:
    rows = _terms_first(value, equation.params["axes"])
    return materialize(always, lambda: _folded(_REDUCTIONS[equation.primitive.name], lambda row: row, rows))


def _with_lanes(operand: Operand, width: int) -> Array:
    if isinstance(operand, _Batched):
        return operand.value
    return _broadcast(operand, (*jnp.shape(operand), width))


def _values(operands: Sequence[Operand]) -> list[Array]:
    return [operand.value if isinstance(operand, _Batched) else operand for operand in operands]


def _rearranged(equation: Any, operands: Sequence[Operand], width: int) -> Sequence[Array] | None:
    """The results of an operation that only picks, joins or stores elements; None if it is no such one."""
    name, params = equation.primitive.name, equation.params
    if name == "concatenate":
        return [lax.concatenate([_with_lanes(operand, width) for operand in operands], params["dimension"])]
    if name == "broadcast_in_dim" and len(operands) == 1:
        shape, axes = params["shape"], params["broadcast_dimensions"]
        return [lax.broadcast_in_dim(_values(operands)[0], (*shape, width), (*axes, len(shape)))]
    arrays = {"dynamic_slice": 1, "dynamic_update_slice": 2, "reduce": len(operands) // 2}.get(name)
    if arrays is None or any(isinstance(operand, _Batched) for operand in operands[arrays:]):
        return None
    values, others = [_with_lanes(operand, width) for operand in operands[:arrays]], _values(operands[arrays:])
    if name == "reduce":
        return bind(equation, [*values, *others])
    starts = [*others, jnp.zeros_like(others[0])]
    if name == "dynamic_slice":
        return [lax.dynamic_slice(values[0], starts, (*params["slice_sizes"], width), allow_negative_indices=False)]
    return [lax.dynamic_update_slice(values[0], values[1], starts, allow_negative_indices=False)]


def _evaluate(closed: Any, operands: Sequence[Operand], width: int, always: Array) -> list[Operand]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands]))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, read(equation.invars), width, always)))
    return read(jaxpr.outvars)


def _may_have_lanes(closed: Any, has_lanes: Sequence[bool]) -> list[bool]:
    """For each result, given it for each argument."""
    reached = {v for v, has in zip(closed.jaxpr.invars, has_lanes) if has}
    for equation in closed.jaxpr.eqns:
        if any(not isinstance(v, Literal) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
    return [not isinstance(v, Literal) and v in reached for v in closed.jaxpr.outvars]


class _LanesDiffer(Exception):
    """In how long a loop runs."""


def _looped(equation: Any, operands: Sequence[Operand], width: int, always: Array) -> list[Operand]:
    """A `while` that ends for all lanes at once."""
    params = equation.params
    tests, constants = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    has_lanes = [isinstance(operand, _Batched) for operand in operands[tests:]]
    fixed, carried = has_lanes[: constants - tests], has_lanes[constants - tests :]
    for _ in carried:
        carried = list(map(operator.or_, carried, _may_have_lanes(params["body_jaxpr"], fixed + carried)))

    def packed(carry: Sequence[Operand]) -> list[Array]:
        return [_with_lanes(value, width) if has else value for value, has in zip(carry, carried)]  # type: ignore[misc]

    def unpacked(carry: Sequence[Array]) -> list[Operand]:
        return [_Batched(value) if has else value for value, has in zip(carry, carried)]

    def going(carry: list[Array]) -> Array:
        (goes,) = _evaluate(params["cond_jaxpr"], [*operands[:tests], *unpacked(carry)], width, always)
        if isinstance(goes, _Batched):
            raise _LanesDiffer
        return goes

    def body(carry: list[Array]) -> list[Array]:
        return packed(_evaluate(params["body_jaxpr"], [*operands[tests:constants], *unpacked(carry)], width, always))

    return unpacked(lax.while_loop(going, body, packed(operands[constants:])))


def _branched(equation: Any, operands: Sequence[Any], width: int, always: Array) -> list[Operand]:
    """A `cond` on which all lanes agree."""

    def branch(closed: Any) -> list[Array]:
        return [_with_lanes(result, width) for result in _evaluate(closed, operands[1:], width, always)]

    branches = [functools.partial(branch, closed) for closed in equation.params["branches"]]
    return list(map(_Batched, lax.switch(operands[0], branches)))


def _apply(equation: Any, operands: Sequence[Operand], width: int, always: Array) -> Sequence[Operand]:
    name = equation.primitive.name
    batched = [isinstance(operand, _Batched) for operand in operands]
    values = _values(operands)
    if not any(batched):
        return bind(equation, values)
    if name in ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, width)
        return [_Batched(bind(equation, [_broadcast(operand, shape) for operand in operands])[0])]
    if name in _CALLS:
        return _evaluate(equation.params[_CALLS[name]], operands, width, always)
    if name == "cond" and not batched[0]:
        return _branched(equation, operands, width, always)
    if name == "while":
        with contextlib.suppress(_LanesDiffer):
            return _looped(equation, operands, width, always)
    if name == "dot_general" and not equation.params["dimension_numbers"][1][0]:
        return [_Batched(_product(equation, operands, always))]
    if name in _REDUCTIONS and _terms(equation, values[0]) > 1:
        return [_Batched(_reduction(equation, values[0], always))]
    if (results := _rearranged(equation, operands, width)) is not None:
        return list(map(_Batched, results))
    lane_axes = [-1 if has_lanes else None for has_lanes in batched]
    if name == "custom_vmap_call":
        with contextlib.suppress(ValueError):  # `in_any_lane` and `lane_range` give one answer for all lanes
            return jax.vmap(lambda *args: bind(equation, args), lane_axes, None)(*values)
    return list(map(_Batched, jax.vmap(lambda *args: bind(equation, args), lane_axes, -1)(*values)))


def across_lanes(function: Callable[..., Any], shared: Any, batched: Any, width: int, always: Array) -> Any:
    """`function(shared, lane)` for each lane of the pytree `batched`. `always` is as for `materialize`."""
    one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), batched)
    staged = Staged(function, shared, one_lane, inline_custom_rules=True)
    leaves = [*jax.tree.leaves(shared), *map(_Batched, jax.tree.leaves(batched))]
    results = staged.replay(leaves, lambda equation, operands, _: _apply(equation, operands, width, always))
    return jax.tree.map(lambda result: _with_lanes(result, width), results, is_leaf=lambda r: isinstance(r, _Batched))
