"""The gradient of a cohort's log likelihood, by one pass back along the particles' ancestors.

By Fisher's identity, the gradient is the mean, given all data, of the derivative along a path: of the observations'
log densities, and of the path's own `Score`. A term's mean is taken over the ancestors of the particles one to two
blocks of observations later (Olsson, Cappé, Douc and Moulines 2008, Bernoulli 14:155). Few particles have descendants
by then, and only those are run again.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.equations import State
from ..model.model import assign, structure_of
from ..paths.diffusion import Path
from ..paths.loop import time_loop
from ..paths.score import no_score
from ..xla.cpu_kernel import one_kernel
from ..xla.forward_mode import in_forward_mode
from ..xla.fusion import fuse_step, lane_sums
from ..xla.loops import row, with_row
from .course import Course, Legs
from .forward import Spread, Stops, block_ends, first_particles, packer_of
from .particles import Packer, Particle, Swarm
from .stepper import Coefficients, Stepper


def smoothing_block(paths: int) -> int:
    """In observations. It grows with the particles, so that the bias of cutting off the later data vanishes."""
    return max(16, round(math.sqrt(paths) / 2))


class Adjoint(NamedTuple):
    """The derivatives in what one particle carries."""

    walk: dict[str, Any]
    marks: Any  # None in the place of an integer


class Sums(NamedTuple):
    """The derivatives so far: in the steps' coefficients, and in the moving values where observations read them."""

    coefficients: Coefficients
    direct: State


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if leaf.dtype.kind == "f" else None, tree)


def _with_floats(tree: Any, floats: Any) -> Any:
    return jax.tree.map(lambda own, leaf: leaf if own is None else own, floats, tree, is_leaf=lambda own: own is None)


def _over_lanes(values: Any) -> Any:
    """Their sums. A lane whose derivative overflows is left out."""

    def total(leaf: Array) -> Array:
        leaf, half = jnp.where(jnp.isfinite(leaf), leaf, 0), leaf.shape[-1] // 2
        return jnp.add(*lane_sums(leaf[..., :half], leaf[..., half:]))

    return jax.tree.map(total, values)


def _updated(rows: Any, i: Array, new: Any) -> Any:
    return jax.tree.map(lambda a, b: with_row(a, i, b), rows, new)


class _Pass:
    """Over tiles of `width` ancestors."""

    def __init__(self, swarm: Swarm, course: Course, moving: State, width: int) -> None:
        self.packer, example = packer_of(swarm)
        self.process = process = dataclasses.replace(swarm.process, scored=True)
        self.swarm, self.moving, self.width = swarm, moving, width
        walk: Any = process.for_derivatives(swarm.model, example.walk)
        self.adjoints = Packer(Adjoint(process.differentiable(walk), _floats(example.marks)), float)
        self.stepper = Stepper(swarm.model, process, walk, moving)
        self.still = self.stepper.coefficients(moving, course.steps, moves=False)
        self.table, self.pull = jax.vjp(lambda own: self.stepper.coefficients(own, course.steps, moves=True), moving)
        # Reverse mode cannot run through a loop of events, so such a step is differentiated forwards.
        self.has_loops = bool(structure_of(swarm.model).events) or getattr(process, "has_events_as_reactions", False)

    def _at(self, step: Array) -> tuple[Coefficients, Coefficients]:
        return self.still.at(step, self.process.on_cpu), self.table.at(step, self.process.on_cpu)

    def _prepared(self, packed: Array) -> Particle:
        particles, tile = self.packer.unpack(packed), self.swarm.tile(self.process, self.width)
        return particles._replace(walk=tile.in_each_lane(self.process.for_derivatives, particles.walk))

    def _back_over_stop(self, leg: Legs, particle: Particle, weight: Array, after: Adjoint) -> tuple[Adjoint, State]:
        def at_stop(carried: Adjoint, moving: State) -> tuple[Array, Any]:
            own = Particle(particle.walk._replace(**carried.walk), _with_floats(particle.marks, carried.marks))
            (density, distance, _), marks = self.swarm.stop(assign(self.swarm.model, moving), own, leg)
            return jnp.where(jnp.isfinite(density), density, -distance), _floats(marks)

        carried = Adjoint(self.process.differentiable(particle.walk), _floats(particle.marks))
        before, direct = jax.vjp(at_stop, carried, self.moving)[1]((weight, after.marks))
        return before._replace(walk=jax.tree.map(jnp.add, before.walk, after.walk)), direct

    def _back_over_step(self, shared: tuple[Coefficients, Coefficients], lane: Any) -> tuple[Any, Coefficients]:
        (still, table), (walk, draws, weight, after) = shared, lane

        def step(inputs: tuple[Any, Coefficients], fixed: Any) -> tuple[Any, Array]:
            (carried, table), (still, walk, draws) = inputs, fixed
            new = self.stepper.step(still, table, walk._replace(score=no_score(), **carried), draws)
            return self.process.differentiable(new), new.score.of_path

        differentiable = in_forward_mode(step) if self.has_loops else step
        inputs = self.process.differentiable(walk), table
        _, pull = jax.vjp(lambda inputs: differentiable(inputs, (still, walk, draws)), inputs)
        before, own = pull((after, weight))[0]
        if isinstance(self.process, Path):
            before = self.process.without_empty(self.swarm.model, walk, before)
        return before, own

    def _back_over_leg(
        self, leg: Legs, walks: Any, numbers: Array, weights: Array, after: Any
    ) -> tuple[Any, Coefficients]:
        """The adjoints at its beginning, and the derivatives in its own steps' coefficients."""
        swarm, clock, shape = self.swarm, self.swarm.clock(leg), self.swarm.pace.shape
        sources, longest = swarm.sources(numbers), max(swarm.pace.longest, 1)

        def side_by_side(function: Any, shared: Any, lanes: Any) -> Any:
            results = swarm.tile(None, self.width).side_by_side(function, shared, lanes, clock, shape)
            return fuse_step(results, 24) if shape == "tiled" else results

        def onwards(carry: tuple[Any, Any], t: Array, _: Array, draws: Any) -> tuple[Any, Any]:
            (walks, stored), i = carry, t.astype(jnp.int32)
            shared = self._at(i)
            new = side_by_side(lambda shared, lane: self.stepper.step(*shared, *lane), shared, (walks, draws))
            return new, _updated(stored, i - leg.first, (walks, draws))

        def both_ways() -> tuple[Any, Coefficients]:
            draws = jax.tree.map(lambda request: request.example(self.width), self.stepper.requests)
            room = jax.tree.map(lambda a: jnp.zeros((longest, *a.shape), a.dtype), (walks, draws))
            single = dataclasses.replace(clock, one_by_one=True)
            (_, stored), _ = time_loop(onwards, lambda carry, _: (carry, None), (walks, room), single, sources, shape)

            def back(taken: Array, carry: tuple[Any, Coefficients]) -> tuple[Any, Coefficients]:
                (after, sums), i = carry, leg.last - 1 - taken
                lanes = *jax.tree.map(lambda a: row(a, i - leg.first), stored), weights, after
                before, own = side_by_side(self._back_over_step, self._at(i), lanes)
                own = _over_lanes(own)
                timed = _updated(sums[1:], i - leg.first, own[1:])
                return before, Coefficients(jax.tree.map(jnp.add, sums.fixed, own.fixed), *timed)

            timed = jax.tree.map(lambda a: jnp.zeros((longest, *a.shape[1:])), self.table[1:])
            sums = Coefficients(jax.tree.map(jnp.zeros_like, self.table.fixed), *timed)
            return lax.fori_loop(jnp.int32(0), leg.last - leg.first, back, (after, sums))

        return one_kernel(clock.steps > 0, both_ways) if shape == "tiled" else both_ways()

    def tile(
        self, leg: Legs, begun: Array, arrived: Array, numbers: Array, weights: Array, after: Array, sums: Sums
    ) -> tuple[Array, Sums]:
        """The packed adjoints at the leg's beginning, from those `after` its stop."""
        at_stop = jax.vmap(functools.partial(self._back_over_stop, leg), -1, -1)
        adjoints, direct = at_stop(self._prepared(arrived), weights, self.adjoints.unpack(after))
        walks = self.swarm.renewed(self._prepared(begun).walk, numbers, leg)
        before, own = self._back_over_leg(leg, walks, numbers, weights, adjoints.walk)
        steps = leg.first + jnp.arange(len(own.scalars), dtype=jnp.int32)
        timed = jax.tree.map(lambda a, b: a.at[steps].add(b, mode="drop"), sums.coefficients[1:], own[1:])
        fixed, direct = jax.tree.map(jnp.add, (sums.coefficients.fixed, sums.direct), (own.fixed, _over_lanes(direct)))
        packed = self.adjoints.pack(adjoints._replace(walk=before), self.width)
        return jnp.where(jnp.isfinite(packed), packed, 0), Sums(Coefficients(fixed, *timed), direct)

    def of_start(self, lanes: int, adjoints: Array, weights: Array) -> State:
        def begun(moving: State, _: None) -> tuple[Adjoint, Array]:
            model = assign(self.swarm.model, moving)
            walk, marks = first_particles(dataclasses.replace(self.swarm, process=self.process), model, lanes)
            prepared = self.swarm.tile(self.process, lanes).in_each_lane(self.process.for_derivatives, walk)
            return Adjoint(self.process.differentiable(prepared), _floats(marks)), (
                walk.score or prepared.score
            ).of_path

        differentiable = in_forward_mode(begun) if structure_of(self.swarm.model).events else begun
        pull = jax.vjp(lambda moving: differentiable(moving, None), self.moving)[1]
        return pull((self.adjoints.unpack(adjoints), weights))[0]


class _Carry(NamedTuple):
    """Each array is for the particles that begin the next leg."""

    weights: Array  # for this block's terms
    nearer: Array  # for those of the block before
    adjoints: Array
    sums: Sums


def gradient(swarm: Swarm, course: Course, spread: Spread, stops: Stops, moving: State) -> State:
    """In the `moving` values, from the `stops` of a filter that kept its history."""
    lanes, legs = spread.lanes, course.legs
    width = min(lanes, 64) if swarm.pace.shape == "tiled" else 8 * math.ceil(lanes / 64)
    back = _Pass(swarm, course, moving, width)
    everyone = jnp.arange(lanes, dtype=jnp.int32)
    even = (everyone < spread.paths) / spread.paths
    first = back.packer.pack(first_particles(swarm, swarm.model, lanes), lanes)
    assert stops.parents is not None and stops.particles is not None
    all_parents, particles = stops.parents, stops.particles

    def begun(i: Array, numbers: Array) -> Array:
        """The packed particles with these numbers, at the beginning of leg `i`."""
        before = jnp.maximum(i - 1, 0)
        walks = back.packer.unpack(particles[before, :, all_parents[before, numbers]].T).walk
        marks = back.packer.unpack(particles[i, :, numbers].T).marks
        return jnp.where(i > 0, back.packer.pack(Particle(walks, marks), width), first[:, numbers])

    def previous_leg(carry: _Carry, inputs: tuple[Array, Legs, Array]) -> tuple[_Carry, None]:
        i, leg, ends_block = inputs
        both = jnp.where(ends_block, jnp.stack([carry.nearer, even]), jnp.stack([carry.weights, carry.nearer]))
        parents = all_parents[i]
        weights, nearer = (jnp.zeros(lanes).at[parents].add(own, mode="promise_in_bounds") for own in both)
        after = jnp.zeros_like(carry.adjoints).at[:, parents].add(carry.adjoints, mode="promise_in_bounds")
        places = jnp.cumsum(weights > 0, dtype=jnp.int32)
        ancestors = (
            jnp.full(lanes + width, lanes, jnp.int32).at[jnp.where(weights > 0, places - 1, lanes)].set(everyone)
        )

        def next_tile(j: Array, state: tuple[Array, Sums]) -> tuple[Array, Sums]:
            is_used = j * width + jnp.arange(width, dtype=jnp.int32) < places[-1]
            numbers = jnp.where(is_used, lax.dynamic_slice_in_dim(ancestors, j * width, width), ancestors[0])
            own_weights, own_after = (jnp.where(is_used, values[..., numbers], 0) for values in (weights, after))
            before, sums = back.tile(
                leg, begun(i, numbers), particles[i, :, numbers].T, numbers, own_weights, own_after, state[1]
            )
            return state[0].at[:, numbers].add(before, mode="promise_in_bounds"), sums

        tiles = -(-places[-1] // width)
        adjoints, sums = lax.fori_loop(jnp.int32(0), tiles, next_tile, (jnp.zeros_like(after), carry.sums))
        return _Carry(weights, nearer, adjoints, sums), None

    zeros = jax.tree.map(jnp.zeros_like, Sums(back.table, moving))
    last = _Carry(even, even, jnp.zeros((back.adjoints.rows, lanes)), zeros)
    inputs = jnp.arange(len(legs.first), dtype=jnp.int32), legs, block_ends(legs, smoothing_block(spread.paths))
    found = lax.scan(previous_leg, last, inputs, reverse=True)[0]
    parts = (
        found.sums.direct,
        back.pull(found.sums.coefficients)[0],
        back.of_start(lanes, found.adjoints, found.weights),
    )
    return jax.tree.map(lambda *own: sum(own), *parts)
