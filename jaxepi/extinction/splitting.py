"""Rare extinctions by splitting: the weighted ensemble of Huber and Kim.

Paths carry weights, and are sorted into bins by their distance from the level. Again and again
they are resampled so that each occupied bin has equally many: paths near the level split, and
those far from it merge. Weights change so that every expectation stays the same, so the estimate
is unbiased for any model. Independent ensembles give its error.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model, cast
from ..paths.clock import Clock
from ..paths.noise import path_keys, threefry
from ..paths.process import Process, halved
from ..paths.tile import Tile
from ..paths.walkers import Pair, Walker
from ..xla import devices, guards

PARTICLES = 4096
_BINS = 24


class Particle(NamedTuple):
    walk: Any
    weight: Array
    banked: Array  # the part of each side's chance of having touched that is already counted
    start: Array  # its distance at time 0


class Weighted(eqx.Module):
    """A path, or with `halved` a coarse and a fine one, that can be resampled."""

    path: Process
    halved: bool = eqx.field(static=True)

    @property
    def inner(self) -> Walker:
        return halved(self.path) if self.halved else self.path

    def requests(self, model: Model) -> Any:
        return self.inner.requests(model)

    def _look(self, model: Model, walk: Any, t: Array) -> tuple[Array, Array]:
        """Each side's chance of having touched, and the distance of the nearest side still going."""
        seen = self.inner.observe(model, walk, t)
        sides = seen if self.halved else [seen]
        distances = jnp.stack([self.path.distance(model, side.y) for side in sides])
        touched = jnp.stack([side.extinct for side in sides])
        return touched, jnp.where(touched < 1, distances, jnp.inf).min()

    def begin(self, model: Model, key: Array) -> Particle:
        walk = self.inner.begin(model, key)
        touched, distance = self._look(model, walk, jnp.zeros(()))
        return Particle(walk, jnp.full((), 1 / PARTICLES), jnp.zeros_like(touched), distance)

    def advance(self, model: Model, particle: Particle, t: Array, h: Array, draws: Any) -> Particle:
        return particle._replace(walk=self.inner.advance(model, particle.walk, t, h, draws))

    def on_new_lane(self, model: Model, particle: Particle, key: Array) -> Particle:
        """After resampling, so that copies go their own ways."""
        renewed = functools.partial(self.path.on_new_lane, model, key=key)
        return particle._replace(walk=Pair(*map(renewed, particle.walk)) if self.halved else renewed(particle.walk))

    def observe(self, model: Model, particle: Particle, t: Array) -> tuple[Array, Array]:
        return self._look(model, particle.walk, t)


def _bin_totals(bins: Array, worth: Array, shape: devices.LoopShape) -> Array:
    if shape == "tiled":
        return jnp.zeros(_BINS + 1).at[bins].add(worth)
    # A GPU's scatter adds in any order, and resampling would turn that rounding into another answer.
    return jnp.where(bins == jnp.arange(_BINS + 1)[:, None], worth, 0).sum(1)


def _resampled(
    particles: Particle, touched: Array, distance: Array, uniform: Array, shape: devices.LoopShape
) -> Particle:
    """Systematic resampling, with the same expected number of copies in each occupied bin."""
    bins = jnp.clip(distance / particles.start * _BINS, 0, _BINS).astype(jnp.int32)
    worth = particles.weight * (1 - touched.min(0))
    share = guards.divide(worth, _bin_totals(bins, worth, shape)[bins])
    running = jnp.cumsum(share)
    copies = guards.divide(share * PARTICLES, running[-1])
    ends = jnp.floor(guards.divide(running * PARTICLES, running[-1]) + uniform).astype(jnp.int32)
    parents = jnp.minimum(jnp.cumsum(jnp.zeros(PARTICLES, jnp.int32).at[ends].add(1, mode="drop")), PARTICLES - 1)
    particles = particles._replace(weight=particles.weight * guards.reciprocal(copies), banked=touched)
    return jax.tree.map(lambda a: jnp.take(a, parents, -1, mode="clip"), particles)


def _ensemble(
    model: Model, walker: Weighted, clock: Clock, key: Array, first: Array, shape: devices.LoopShape
) -> Array:
    """One ensemble's estimate of the probability; with a halved walker, of the coarse and the fine one."""
    tile = Tile(walker, cast(model), {}, PARTICLES)

    def pause(particles: Particle, t: Array) -> tuple[Particle, Array]:
        touched, distance = tile.observe(particles, t, shape)
        # The identifier is one that no Brownian motion has.
        stream = threefry((key[0], key[1]), first[0], np.uint32(2**32 - 1))
        bits, spare = threefry(stream, first[1], lax.bitcast_convert_type(t.astype(jnp.float32), jnp.uint32))
        gained = (particles.weight * (touched - particles.banked)).sum(-1)
        resampled = _resampled(particles, touched, distance, (bits >> 8).astype(float) * 2.0**-24, shape)
        keys = path_keys(jnp.stack([bits, spare]), first, PARTICLES, 1)
        return tile.in_each_lane(walker.on_new_lane, resampled, keys), gained

    return tile.run(clock, tile.numbers(key, first, PARTICLES), shape, pause)[1].sum(0)


@functools.partial(jax.jit, static_argnames="shape")
def ensembles(
    model: Model, walker: Weighted, clock: Clock, key: Array, firsts: Array, shape: devices.LoopShape
) -> Array:
    """[ensemble, side]. They run side by side, as one alone would leave an accelerator idle."""
    if len(firsts) == 1:
        return _ensemble(model, walker, clock, key, firsts[0], shape)[None]
    return jax.vmap(lambda first: _ensemble(model, walker, clock, key, first, shape))(firsts)
