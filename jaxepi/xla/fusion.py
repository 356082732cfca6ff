"""Identities that steer which operations XLA fuses into one loop on the CPU. None changes a value."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy cos div eq erf exp expm1
    floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub
    tanh xor""".split()  # noqa: SIM905
)
_MOST_OUTPUTS = 12  # of one fused loop
_MOST_OVERLAP_TESTS = 128
_FOLDED_LANES = 32


def materialize(always: Array, compute: Callable[[], T]) -> T:
    """`compute()`, stored before use. `always` is true, but the compiler must not know it.

    XLA's CPU back end fuses a cheap producer into each of its consumers, and so repeats it.
    It drops optimisation barriers in some releases, but it never fuses across a conditional.
    """
    traced = jax.jit(compute)
    shapes = traced.eval_shape()
    return lax.cond(always, traced, lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes))


def stored_together(always: Array, compute: Callable[[], list[Array]]) -> list[Array]:
    """`materialize`, with the float scalars in one array, so that they are one operand of the loops that read them."""
    values = compute()
    scalars = [i for i, value in enumerate(values) if jnp.shape(value) == () and value.dtype == jnp.result_type(float)]
    others = {i: value for i, value in enumerate(values) if i not in scalars}
    packed, stored = materialize(always, lambda: (jnp.array([values[i] for i in scalars], float), others))
    stored |= {i: lax.index_in_dim(packed, place, keepdims=False) for place, i in enumerate(scalars)}
    return [stored[i] for i in range(len(values))]


def bitwise_or(a: Array, b: Array) -> Array:
    """Of floats too."""
    unsigned = np.dtype(f"uint{8 * a.dtype.itemsize}")
    bits = lax.bitcast_convert_type(a, unsigned) | lax.bitcast_convert_type(b, unsigned)
    return lax.bitcast_convert_type(bits, a.dtype)


@jax.custom_jvp
def fuse_outputs(arrays: list[Array]) -> list[Array]:
    """The identity on arrays of one shape, which makes XLA compute them in a single stored loop.

    A CPU fusion has one output, so what several states share is computed once for each. The
    exception is a reduction with several operands. This one takes the bitwise or of two copies
    of each value, which LLVM then folds away.
    """
    doubled = [jnp.broadcast_to(a[..., None], (*a.shape, 2)) for a in arrays]
    zeros = [np.zeros((), a.dtype) for a in arrays]
    return list(lax.reduce(doubled, zeros, lambda x, y: list(map(bitwise_or, x, y)), (arrays[0].ndim,)))


fuse_outputs.defjvp(lambda primals, tangents: (fuse_outputs(*primals), list(*tangents)))


def _most_outputs(operands: int) -> int:
    if jax.__version_info__ >= (0, 12):
        return _MOST_OUTPUTS

    # Here LLVM must test each output against each operand for overlap, and past its limit it does not vectorise.
    def overlap_tests(outputs: int) -> int:
        return outputs * operands + outputs * (outputs - 1) // 2

    return max((n for n in range(1, _MOST_OUTPUTS + 1) if overlap_tests(n) <= _MOST_OVERLAP_TESTS), default=1)


def fuse_step(results: T, operands: int) -> T:
    """`fuse_outputs` on a step's results, which are computed from about `operands` arrays."""
    leaves, tree = jax.tree.flatten(results)
    most = _most_outputs(operands)
    for shape in dict.fromkeys(leaf.shape for leaf in leaves):
        alike = [i for i, leaf in enumerate(leaves) if leaf.shape == shape]
        for group in (alike[i : i + most] for i in range(0, len(alike), most)):
            if len(group) > 1:
                for i, value in zip(group, fuse_outputs([leaves[i] for i in group])):
                    leaves[i] = value
    return jax.tree.unflatten(tree, leaves)


def fuse_changes(before: T, others: int, after: T) -> T:
    """`fuse_step` on those leaves that are not the same arrays as `before`. They may read so many `others` too."""
    old, (new, tree) = jax.tree.leaves(before), jax.tree.flatten(after)
    changed = {i: leaf for i, leaf in enumerate(new) if leaf is not old[i]}
    fused = fuse_step(changed, 2 * len(changed) + others + 6)
    return jax.tree.unflatten(tree, [fused.get(i, leaf) for i, leaf in enumerate(new)])


def lane_sums(a: Array, b: Array) -> tuple[Array, Array]:
    """Both sums along the last axis. As a pair they become one vectorised loop on the CPU."""
    zero = np.zeros((), a.dtype)
    return lax.reduce((a, b), (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), (a.ndim - 1,))


def folded(a: Array, b: Array) -> list[Array]:
    """Of a CPU's tile, with the same `lane_sums` on fewer lanes. From JAX 0.12 on, only this part vectorises."""
    lanes = a.shape[-1]
    if jax.__version_info__ < (0, 12) or lanes % _FOLDED_LANES or not _FOLDED_LANES < lanes <= 512:
        return [a, b]
    return fuse_outputs([functools.reduce(jnp.add, jnp.split(own, lanes // _FOLDED_LANES, -1)) for own in (a, b)])


def lane_maximum(a: Array) -> Array:
    """Along the last axis. As a pair of halves, XLA gives it to no library."""
    lanes, least = a.shape[-1], np.array(-np.inf, a.dtype)
    halves = a[..., : (lanes + 1) // 2], a[..., lanes // 2 :]
    return lax.max(*lax.reduce(halves, (least, least), lambda x, y: tuple(map(lax.max, x, y)), (a.ndim - 1,)))


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """Under `vmap`, one flag for all lanes, so that a `cond` on it stays a real branch."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane(lanes: int, _: list[bool], flag: Array) -> tuple[Array, bool]:
    front = flag[: (lanes + 1) // 2]
    back = flag[lanes // 2 :]
    raised = jnp.add(*lane_sums(front.astype(jnp.int32), back.astype(jnp.int32)))
    return in_any_lane(raised > 0), False


@jax.custom_batching.custom_vmap
def lane_range(x: Array) -> tuple[Array, Array]:
    """The least and the largest element; under `vmap`, of all lanes. Only what is not negative is rightly ordered.

    It is `in_any_lane` for comparisons with a positive bound, and needs no array of flags.
    """
    if not x.ndim:
        return x, x
    integers = np.dtype(f"int{8 * x.dtype.itemsize}")
    bits, limits = lax.bitcast_convert_type(x, integers), np.iinfo(integers)
    starts = integers.type(limits.max), integers.type(limits.min)
    ends = lax.reduce((bits, bits), starts, lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), range(x.ndim))
    return lax.bitcast_convert_type(ends[0], x.dtype), lax.bitcast_convert_type(ends[1], x.dtype)


lane_range.def_vmap(lambda _, __, x: (lane_range(x), (False, False)))


@jax.custom_batching.custom_vmap
def any_sign_bit(arrays: list[Array]) -> Array:
    """Whether any element has its sign bit set; under `vmap`, in any lane."""
    bits = [lax.bitcast_convert_type(a, np.dtype(f"int{8 * a.dtype.itemsize}")) for a in arrays]
    found = jnp.array(False)
    for shape in dict.fromkeys(own.shape for own in bits):
        joined = functools.reduce(lax.bitwise_or, [own for own in bits if own.shape == shape])
        zero = np.zeros((), joined.dtype)
        # Either half would do, but only a pair becomes one vectorised loop.
        both = lax.reduce(
            (joined, joined), (zero, zero), lambda a, b: (a[0] | b[0], lax.min(a[1], b[1])), range(len(shape))
        )
        found |= lax.bitwise_or(*both) < 0
    return found


@any_sign_bit.def_vmap
def _any_sign_bit(_: int, batched: list[list[bool]], arrays: list[Array]) -> tuple[Array, bool]:
    as_stored = [jnp.moveaxis(a, 0, -1) if has_lanes else a for a, has_lanes in zip(arrays, batched[0])]
    return any_sign_bit(as_stored), False
