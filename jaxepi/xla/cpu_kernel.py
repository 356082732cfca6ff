"""Has XLA compile a whole loop as one CPU kernel, which spares its runtime's cost for each operation."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from .fusion import ELEMENTWISE

T = TypeVar("T")

# The primitives that XLA can emit inside one CPU kernel, without calling a library.
_INLINE = ELEMENTWISE.union(
    """broadcast_in_dim concatenate cond custom_jvp_call custom_vmap_call dynamic_slice dynamic_update_slice iota jit
    atan2 eq_to exp2 gather le_to lgamma lt_to nextafter pad rev tan
    pvary reduce reduce_and reduce_max reduce_min reduce_or reduce_sum reshape scan slice split squeeze stack tile
    transpose unstack while""".split()  # noqa: SIM905
)
_LIBRARY_SIZE = 4096  # from so many numbers on XLA gives a reduction to a library, and then fails inside a kernel
_OLDEST_TESTED, _NEWEST_TESTED = (0, 10), (0, 12)  # releases of JAX


def _is_inline(equation: Any) -> bool:
    name, first = equation.primitive.name, equation.invars[:1]
    if name in ("reduce_sum", "reduce_max", "reduce_min") and first[0].aval.dtype.kind == "f":
        return first[0].aval.size < _LIBRARY_SIZE
    return name in _INLINE


def _fits(jaxpr: core.Jaxpr) -> bool:
    return all(map(_is_inline, jaxpr.eqns)) and all(map(_fits, core.subjaxprs(jaxpr)))


def _marked(traced: Callable[[], T]) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(traced(), xla_cpu_small_call="true", inlineable="false")


@functools.cache
def _marking_works() -> bool:
    if _OLDEST_TESTED <= jax.__version_info__[:2] <= _NEWEST_TESTED:
        return True

    def doubled_thrice(x: Array) -> Array:
        return _marked(jax.jit(lambda: lax.fori_loop(0, 3, lambda _, y: 2 * y, x)))

    try:
        with jax.core.eval_context():
            return bool((jax.jit(doubled_thrice)(jnp.ones(8)) == 8).all())
    except Exception:  # whatever a later release makes of the marks, the plain loop still works
        return False


def one_kernel(always: Array, compute: Callable[[], T]) -> T:
    """`compute()` as one CPU kernel where XLA can do that, and as the plain loop elsewhere."""
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run(operands: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, operands)

    def never(operands: list[Array]) -> list[Array]:
        # XLA 0.10 aborts the process on a kernel that has an unused operand, so this branch uses each.
        touched = sum(jnp.ravel(v)[0].astype(jnp.float32) for v in operands if np.size(v))
        return [jnp.full(a.shape, touched).astype(a.dtype) for a in jax.tree.leaves(shapes)]

    # The conditional also keeps XLA from splitting an operation over threads, which a kernel cannot do.
    conditional = jax.jit(lambda flag, operands: lax.cond(flag, run, never, operands))
    if not (_marking_works() and _fits(closed.jaxpr)):
        return jax.tree.unflatten(jax.tree.structure(shapes), conditional(always, list(closed.consts)))
    # XLA would move a constant into the kernel, and so leave its operand unused.
    arguments = jax.tree.map(lax.optimization_barrier, (always, list(closed.consts)))
    return jax.tree.unflatten(jax.tree.structure(shapes), _marked(functools.partial(conditional, *arguments)))
