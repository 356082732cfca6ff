"""The loop shape for each kind of device. Every use of XLA's internals is in this file."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

T = TypeVar("T")

# tiled: for CPUs. Narrow tiles that stay in cache, and the noise drawn a block of steps at a time.
# unrolled: for GPUs and TPUs. One wide array, the noise inline, and a block of steps in one kernel.
# reversible: for single paths. Fixed trip counts and checkpoints, so that reverse mode works.
Shape = Literal["tiled", "unrolled", "reversible"]

ELEMENTWISE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy cos div eq exp expm1
    floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub
    tanh xor""".split()  # noqa: SIM905
)
# The primitives that XLA can emit inside one CPU kernel, without calling a library.
_INLINE = ELEMENTWISE.union(
    """broadcast_in_dim concatenate cond custom_jvp_call dynamic_slice dynamic_update_slice iota jit pvary
    reduce reduce_and reduce_max reduce_min reduce_or reduce_sum reshape scan slice split squeeze stack tile
    transpose unstack while""".split()  # noqa: SIM905
)
_MOST_OUTPUTS = 12
_TESTED = ((0, 10), (0, 12))


def devices() -> list[Any]:
    """The local devices, or the one that `jax.default_device` has chosen."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return list(jax.local_devices())
    return list(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else [chosen]


def shape() -> Shape:
    return "tiled" if devices()[0].platform == "cpu" else "unrolled"


def workers() -> list[Any]:
    """The device of each thread that feeds one.

    XLA runs a CPU loop on one core, so each core gets a thread. An accelerator gets two, so
    that one has a chunk queued while the other reads its results.
    """
    found = devices()
    if found[0].platform != "cpu":
        return found * 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return [found[i % len(found)] for i in range(max(cores, len(found)))]


def apart(always: Array, compute: Callable[[], T]) -> T:
    """`compute()`, stored before use. `always` is true, but the compiler must not know it.

    XLA's CPU back end fuses a cheap producer into each of its consumers, and so repeats it.
    It drops optimisation barriers in some releases, but it never fuses across a conditional.
    """
    traced = jax.jit(compute)
    like = traced.eval_shape()
    return lax.cond(always, traced, lambda: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like))


def either(a: Array, b: Array) -> Array:
    """The bitwise or, of floats too."""
    bits = np.dtype(f"uint{8 * a.dtype.itemsize}")
    return lax.bitcast_convert_type(lax.bitcast_convert_type(a, bits) | lax.bitcast_convert_type(b, bits), a.dtype)


@jax.custom_jvp
def together(arrays: list[Array]) -> list[Array]:
    """The identity on arrays of one shape, which makes XLA compute them in a single stored loop.

    A CPU fusion has one output, so what several states share is computed once for each. The
    exception is a reduction with several operands. This one takes the bitwise or of two copies
    of each value, which LLVM then folds away.
    """
    twice = [jnp.broadcast_to(a[..., None], (*a.shape, 2)) for a in arrays]
    zeros = [np.zeros((), a.dtype) for a in arrays]
    return list(lax.reduce(twice, zeros, lambda x, y: list(map(either, x, y)), (arrays[0].ndim,)))


together.defjvp(lambda primals, tangents: (together(*primals), list(*tangents)))


def fused(tree: T, operands: int) -> T:
    """`together` on a step's results, which are computed from about `operands` arrays."""
    leaves, structure = jax.tree.flatten(tree)
    most = _MOST_OUTPUTS
    if jax.__version_info__ < (0, 12):
        # Here LLVM must test each output against each operand for overlap, and gives up past 128 tests.
        most = max(n for n in range(1, most + 1) if n == 1 or n * operands + n * (n - 1) // 2 <= 128)
    for size in dict.fromkeys(leaf.shape for leaf in leaves):
        alike = [i for i, leaf in enumerate(leaves) if leaf.shape == size]
        for group in (alike[i : i + most] for i in range(0, len(alike), most)):
            if len(group) > 1:
                for i, value in zip(group, together([leaves[i] for i in group])):
                    leaves[i] = value
    return jax.tree.unflatten(structure, leaves)


def lane_sums(a: Array, b: Array) -> tuple[Array, Array]:
    """Both sums along the last axis. As a pair they become one vectorised loop on the CPU."""
    zero = np.zeros((), a.dtype)
    return lax.reduce((a, b), (zero, zero), lambda x, y: (x[0] + y[0], x[1] + y[1]), (a.ndim - 1,))


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """Under `vmap`, one flag for all lanes, so that a `cond` on it stays a real branch."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane(lanes: int, _: Any, flag: Array) -> tuple[Array, bool]:
    halves = flag[: (lanes + 1) // 2], flag[lanes // 2 :]
    return jnp.add(*lane_sums(*(half.astype(jnp.int32) for half in halves))) > 0, False


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
    for inner in core.subjaxprs(jaxpr):
        yield from _primitives(inner)


def _marked(traced: Callable[[], T]) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(traced(), xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _marking_works() -> bool:
    if _TESTED[0] <= jax.__version_info__[:2] <= _TESTED[1]:
        return True

    def doubled(x: Array) -> Array:
        return _marked(jax.jit(lambda: lax.fori_loop(0, 3, lambda _, y: 2 * y, x)))

    try:
        with jax.core.eval_context():
            return bool((jax.jit(doubled)(jnp.ones(8)) == 8).all())
    except Exception:  # whatever a later release makes of the marks, the plain loop still works
        return False


def one_kernel(always: Array, compute: Callable[[], T]) -> T:
    """`compute()` as one CPU kernel where XLA can do that, and as the plain loop elsewhere."""
    closed, like = jax.make_jaxpr(compute, return_shape=True)()

    def run(operands: list[Any]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, operands)

    def never(operands: list[Any]) -> list[Array]:
        # XLA 0.10 aborts the process on a kernel that has an unused operand, so this branch uses each.
        touched = sum(jnp.ravel(v)[0].astype(jnp.float32) for v in operands if np.size(v))
        return [jnp.full(a.shape, touched).astype(a.dtype) for a in jax.tree.leaves(like)]

    # The conditional also keeps XLA from splitting an operation over threads, which a kernel cannot do.
    traced = functools.partial(
        jax.jit(lambda flag, operands: lax.cond(flag, run, never, operands)), always, list(closed.consts)
    )
    inline = _marking_works() and _INLINE.issuperset(_primitives(closed.jaxpr))
    return jax.tree.unflatten(jax.tree.structure(like), _marked(traced) if inline else traced())
