"""Lets a pure function take values that differ between the devices of a user's `shard_map`.

With `check_vma`, JAX writes those differences into the types, and a loop may not start with a constant and go on with
such a value. The functions here never communicate between the devices. So the types are hidden from them, and put
back on their results.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec

from ..base import checks

F = TypeVar("F", bound=Callable[..., Any])


def _axes_of(aval: Any) -> frozenset[Hashable]:
    return frozenset(aval.manual_axis_type.varying)


def array_type(shape: tuple[int, ...], dtype: Any) -> jax.core.ShapedArray:
    """Return the type of an array that is whole on each device of the user's mesh, if there is one."""
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec(*[None] * len(shape)))
    return jax.core.ShapedArray(shape, dtype, sharding=whole)


def _retyped_type(aval: Any, axes: frozenset[Hashable]) -> Any:
    sharding = array_type(aval.shape, aval.dtype).sharding
    return aval.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


# It changes no number, and says that its operand varies along exactly the mesh's `axes`.
_retyped = core.Primitive("retyped")
_retyped.def_impl(lambda value, axes: value)
_retyped.def_abstract_eval(_retyped_type)
mlir.register_lowering(_retyped, lambda _, value, axes: [value])
batching.defvectorized(_retyped)
ad.deflinear2(_retyped, lambda cotangent, value, axes: [_retyped.bind(cotangent, axes=_axes_of(value.aval))])


def accepts_varying_values(function: F) -> F:
    """Make a pure function work in a `shard_map` that checks which values vary."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        given = [*arguments, *keywords.values()] if jax.sharding.get_abstract_mesh().manual_axes else []
        traced = filter(checks.is_traced, jax.tree.leaves(given))
        axes = frozenset().union(*(_axes_of(jax.typeof(leaf)) for leaf in traced))
        if not axes:
            return function(*arguments, **keywords)

        def hidden_leaf(leaf: Any) -> Any:
            if not checks.is_traced(leaf):
                return leaf
            # The derivative in a value that the devices share is the sum of theirs, which this cast brings about.
            varying = lax.pcast(leaf, tuple(axes - _axes_of(jax.typeof(leaf))), to="varying")
            return _retyped.bind(varying, axes=frozenset())

        def hidden(argument: Any) -> Any:
            return jax.tree.map(hidden_leaf, argument) if checks.is_traced(argument) else argument

        results = function(*map(hidden, arguments), **{name: hidden(value) for name, value in keywords.items()})
        return jax.tree.map(lambda result: _retyped.bind(jnp.asarray(result), axes=axes), results)

    return cast(F, run)
