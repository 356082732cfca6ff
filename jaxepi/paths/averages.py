"""Averages over paths as pure JAX functions, with derivatives whose memory ignores steps and paths."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, PartitionSpec

from ..model.equations import State
from ..model.model import Model
from ..xla import backend
from .clock import Clock
from .tile import Lanes, tile_width
from .walkers import Tangent, Walker

MOST_PATHS = 2**31 - 2**24  # in one call, since they are counted in int32


class Spread(NamedTuple):
    """How paths are laid over devices."""

    shape: backend.Shape
    width: int
    devices: tuple[Any, ...]  # none for wherever the call is made


def spread(model: Model, paths: int, *, sharded: bool = True) -> Spread:
    devices = backend.devices() if sharded else []
    widest = tile_width(model) if backend.shape() == "tiled" else 2**18
    share = -(-paths // max(len(devices), 1))
    width = min(widest, max(1 << (share - 1).bit_length(), 8))
    return Spread(backend.shape(), width, tuple(devices) if len(devices) > 1 else ())


class Draw(NamedTuple):
    """`count` paths from number `first`, a pair of words, of which they share the high one."""

    key: Any
    first: Any
    count: Any


def _sums(where: Spread, vary: Any, model: Model, walker: Any, clock: Clock, draw: Draw) -> Array:
    """[time, 2, channel]: the sums of the walker's channels and of their squares, or of their tangents."""
    count, devices = jnp.asarray(draw.count, jnp.int32), max(len(where.devices), 1)

    def on_device(device: Array, model: Model, walker: Any, clock: Clock, draw: Draw, count: Array) -> Array:
        def tile(i: Array) -> Array:
            offset = (i * devices + device[0]) * where.width
            index = offset + jnp.arange(where.width, dtype=jnp.int32)
            shifted = index.astype(jnp.uint32) + draw.key[1] * np.uint32(1_000_003)
            lanes = Lanes(walker, model, vary(shifted) if vary else {}, where.width)

            def pause(walk: Any, t: Array) -> tuple[Any, Array]:
                seen = lanes.observe(walk, t)
                parts = [jnp.where(index < count, v, 0) for v in (seen if isinstance(walker, Tangent) else [seen])]
                sums = backend.lane_sums(parts[0], parts[0] * parts[0])
                return walk, jnp.stack([*sums, *(backend.lane_sums(parts[0], v)[1] for v in parts[1:])])

            first = jnp.stack([draw.first[0], draw.first[1] + offset.astype(jnp.uint32)])
            return lanes.run(clock, lanes.noise(draw.key, first, where.width), where.shape, pause)[1]

        traced = jax.jit(tile)

        def add(i: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            total, term = totals[0], traced(i) + totals[1]  # Kahan's summation
            return total + term, term - ((total + term) - total)

        zeros = jnp.zeros(traced.eval_shape(jnp.int32(0)).shape)
        tiles = (-(-count // where.width) - device[0] + devices - 1) // devices
        return lax.fori_loop(jnp.int32(0), tiles, add, (zeros, zeros))[0][None]

    run: Callable[..., Array] = on_device
    if where.devices:
        mesh, split = Mesh(np.array(where.devices), ("paths",)), PartitionSpec("paths")
        run = jax.shard_map(run, mesh=mesh, in_specs=(split, *[PartitionSpec()] * 5), out_specs=split, check_vma=False)
    return run(jnp.arange(devices, dtype=jnp.int32), model, walker, clock, draw, count).sum(0)


def _means(where: Spread, vary: Any, model: Model, walker: Any, clock: Clock, draw: Draw) -> Array:
    # One member of a batch already fills a core or a device, and keeps its tuned loop this way.
    sums = jax.custom_batching.sequential_vmap(functools.partial(_sums, where, vary))(model, walker, clock, draw)
    return sums / jnp.maximum(draw.count, 1).astype(sums.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _moments(where: Spread, vary: Any, moving: tuple[Model, Any], fixed: tuple[Clock, Draw]) -> tuple[Array, Array]:
    means = _means(where, vary, *moving, *fixed)
    return means[:, 0], means[:, 1]


def _moments_jvp(where: Spread, vary: Any, primals: Any, tangents: Any) -> Any:
    (model, walker), fixed = primals
    direction = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}
    means = _means(where, vary, model, Tangent(walker, direction), *fixed)
    return (means[:, 0], means[:, 1]), (means[:, 2], jnp.zeros_like(means[:, 1]))


_moments.defjvp(_moments_jvp, symbolic_zeros=True)


def averages(
    model: Model,
    walker: Walker,
    clock: Clock,
    draw: Draw,
    where: Spread,
    vary: Callable[[Array], State] | None = None,
) -> tuple[Array, Array]:
    """The mean and variance, as [time, channel], of the vector that `walker` observes.

    `vary` gives each path values of its own from its index, shifted by the seed. `jax.jvp` works on the mean;
    for `jax.grad`, wrap the calling function in `reversible`.
    """
    mean, square = _moments(where, vary, (model, walker), (clock, draw))
    return mean, lax.stop_gradient(jnp.maximum(square - mean * mean, 0))


def slopes(function: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
    """A function of a vector, and its derivative in each element along a new first axis."""
    basis = jnp.eye(at.size, dtype=at.dtype)
    if at.size == 1:
        value, slope = jax.jvp(function, (at,), (basis[0],))
        return value, jax.tree.map(lambda a: a[None], slope)
    values, found = lax.map(lambda unit: jax.jvp(function, (at,), (unit,)), basis)
    return jax.tree.map(lambda a: a[0], values), found


def reversible(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`function(moving, fixed)`, with every derivative in `moving` taken in forward mode.

    Reverse mode would store each step of each path. This takes one forward pass for each number
    that is being differentiated, and leaves JAX only a small matrix to transpose.
    """
    wrapped = jax.custom_jvp(function)

    def jvp(primals: Any, tangents: Any) -> Any:
        (leaves, tree), fixed = jax.tree.flatten(primals[0]), primals[1]
        moved = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(t, SymbolicZero)}
        at, unravel = ravel_pytree({i: leaves[i] for i in moved})

        def of_vector(vector: Array) -> Any:
            values = unravel(vector)
            return function(jax.tree.unflatten(tree, [values.get(i, leaf) for i, leaf in enumerate(leaves)]), fixed)

        value, jacobian = slopes(of_vector, at)
        change = ravel_pytree(moved)[0]
        return value, jax.tree.map(lambda a: jnp.tensordot(change, a, 1, precision="highest"), jacobian)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
