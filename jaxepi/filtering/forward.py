"""The bootstrap particle filter of one cohort."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..model.model import Model
from ..paths.readings import Weight
from ..paths.tile import tile_width
from ..backend import devices
from ..xla.cpu_kernel import one_kernel
from .course import Course, Legs
from .particles import Packer, Particle, Swarm
from .resampling import Families, parents_of, weighed
from .stepper import Counted, Stepper

T = TypeVar("T")
_AXIS = "paths"
_FAMILY_BLOCK = 16  # observations
Look = Callable[[Swarm, Particle, Legs, Array], tuple[Any, Any]]  # (…, its key) -> the walk to go on with, and a record


class Spread(NamedTuple):
    """The particles are `shares` × `tiles` tiles of `width` lanes."""

    paths: int
    shares: int
    tiles: int
    width: int
    devices: tuple[Any, ...]  # one for each share, if there are several

    @property
    def lanes(self) -> int:
        return self.shares * self.tiles * self.width


def spread_out(model: Model, paths: int, among: tuple[devices.Device, ...]) -> Spread:
    shares, widest = len(among), tile_width(model) if devices.loop_shape() == "tiled" else paths
    tiles = math.ceil(paths / shares / widest)
    return Spread(paths, shares, tiles, 8 * math.ceil(paths / shares / tiles / 8), among * (shares > 1))


class Stops(NamedTuple):
    """What happened at the end of each leg."""

    log_likelihood: Array
    effective: Array
    failed: Array
    flaw: Array
    parents: Array | None  # of the next leg's particles
    particles: Array | None  # packed, before their marks were renewed
    seen: Any  # by `look`, with the lanes last


class Filtered(NamedTuple):
    stops: Stops
    variance: Array
    last: Particle


def on_each_device(function: Callable[..., T], spread: Spread) -> Callable[..., T]:
    """Each runs all of it, but for the work that `_in_shares` divides."""
    if not spread.devices:
        return function
    mesh = Mesh(np.array(spread.devices), (_AXIS,))
    return jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)


def _in_shares(function: Callable[[Array, Array], T], spread: Spread, packed: Array, parents: Array) -> T:
    """`function(particles, their numbers)` on the resampled particles, a share on each device; lanes are last."""
    size = spread.lanes // spread.shares
    first = size * lax.axis_index(_AXIS) if spread.devices else jnp.int32(0)
    own = packed.at[:, lax.dynamic_slice_in_dim(parents, first, size)].get(mode="promise_in_bounds")
    results = function(own, first + jnp.arange(size, dtype=jnp.int32))
    if not spread.devices:
        return results
    packer = Packer(jax.eval_shape(lambda: jax.tree.map(lambda leaf: leaf[..., 0], results)), int)
    return packer.unpack(lax.all_gather(packer.pack(results, size), _AXIS, axis=1, tiled=True))


def _tile_by_tile(function: Callable[[Array, Array], Array], spread: Spread, packed: Array, numbers: Array) -> Array:
    def next_tile(i: Array, packed: Array) -> Array:
        own, lanes = (lax.dynamic_slice_in_dim(a, i * spread.width, spread.width, -1) for a in (packed, numbers))
        return lax.dynamic_update_slice_in_dim(packed, function(own, lanes), i * spread.width, -1)

    return function(packed, numbers) if spread.tiles == 1 else lax.fori_loop(0, spread.tiles, next_tile, packed)


def first_particles(swarm: Swarm, model: Model, lanes: int) -> Particle:
    keys = swarm.keys(jnp.arange(lanes, dtype=jnp.int32), 0)
    return jax.vmap(functools.partial(swarm.begin, model), -1, -1)(keys)


def packer_of(swarm: Swarm) -> tuple[Packer, Particle]:
    """And an example of one particle."""
    example = jax.eval_shape(swarm.begin, swarm.model, jnp.zeros(2, jnp.uint32))
    example = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), example)
    return Packer(example, int), example


def run_filter(
    swarm: Swarm, course: Course, spread: Spread, *, history: bool = False, look: Look | None = None
) -> Filtered:
    """With `history`, it keeps what a gradient needs."""
    model, (packer, example) = swarm.model, packer_of(swarm)
    stepper = Stepper(model, swarm.process, example.walk, {})
    table = stepper.coefficients({}, course.steps, moves=False)
    walker = Counted(
        stepper.requests, lambda i, walk, draws: stepper.step(table.at(i, swarm.process.on_cpu), None, walk, draws)
    )

    def through_leg(leg: Legs, packed: Array, numbers: Array) -> Array:
        particles, tile = packer.unpack(packed), swarm.tile(walker, len(numbers))
        walks = swarm.renewed(particles.walk, numbers, leg)
        walks, _ = tile.loop(
            walks, swarm.clock(leg), swarm.sources(numbers), swarm.pace.shape, lambda w, _: (w, None)
        )()
        return packer.pack(particles._replace(walk=walks), len(numbers))

    def at_stop(leg: Legs, particle: Particle, key: Array) -> tuple[Particle, Weight, Any]:
        weight, marks = swarm.stop(model, particle, leg)
        walk, seen = (particle.walk, None) if look is None else look(swarm, particle, leg, key)
        return Particle(walk, marks), weight, seen

    def of_share(leg: Legs, packed: Array, numbers: Array) -> tuple[Array, Array | None, Weight, Any]:
        tiles = functools.partial(_tile_by_tile, functools.partial(through_leg, leg), spread, packed, numbers)
        arrived = one_kernel(leg.always, tiles) if swarm.pace.shape == "tiled" else tiles()
        keys = swarm.keys(numbers, leg.first + 1)
        particles, weights, seen = jax.vmap(functools.partial(at_stop, leg), -1, -1)(packer.unpack(arrived), keys)
        return packer.pack(particles, len(numbers)), arrived if history else None, weights, seen

    def next_leg(carry: tuple[Array, Array, Families], inputs: tuple[Legs, Array, Array]) -> tuple[Any, Stops]:
        (packed, parents, families), (leg, uniform, ends_block) = carry, inputs
        packed, arrived, weights, seen = _in_shares(functools.partial(of_share, leg), spread, packed, parents)
        shares, *found = weighed(weights, spread.paths)
        parents = jnp.where(leg.is_observed | (found[2] > 0), parents_of(shares, spread.paths, uniform), everyone)
        families = families.resampled(shares, parents, spread.paths)
        families = lax.cond(ends_block, Families.founded_anew, lambda families: families, families)
        return (packed, parents, families), Stops(*found, parents if history or look else None, arrived, seen)  # type: ignore[call-arg]

    everyone, legs = jnp.arange(spread.lanes, dtype=jnp.int32), course.legs
    bits = swarm.keys(jnp.arange(len(legs.first)), 2**31 - 1)[0]
    inputs = legs, (bits >> 8).astype(float) * 2.0**-24, block_ends(legs, _FAMILY_BLOCK)
    first = (
        packer.pack(first_particles(swarm, model, spread.lanes), spread.lanes),
        everyone,
        Families.first(spread.lanes),
    )
    (packed, _, families), stops = lax.scan(next_leg, first, inputs)
    return Filtered(stops, families.total_variance, packer.unpack(packed))


def block_ends(legs: Legs, size: int) -> Array:
    """For each leg, whether it completes a block of so many observations."""
    return legs.is_observed & (jnp.cumsum(legs.is_observed, dtype=jnp.int32) % size == 0)
