"""A filter's particles: how they are stored, begun, taken through a leg, and weighed at its end."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model, structure_of
from ..paths.clock import Clock
from ..paths.faults import NONE
from ..paths.noise import Generated, threefry, u32
from ..paths.people import WholePath
from ..paths.process import Process
from ..paths.readings import Marks, Reading, Weight, marks_of, weight_of
from ..paths.tile import Tile
from ..backend.devices import LoopShape
from .course import Legs

_FIRST_WORD = 2**29  # of a particle's number, plus its cohort's; no path of another kind has it
_KEYS = u32(2**32 - 3)  # an identifier that no noise has


class Particle(NamedTuple):
    walk: Any
    marks: Marks


class Packer:
    """Pytrees whose leaves have the lanes last, as the rows of one array. So one gather resamples them."""

    def __init__(self, lane: Any, dtype: Any) -> None:
        self._leaves, self._tree = jax.tree.flatten(jax.eval_shape(lambda own: own, lane))
        self._ends = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self._leaves)])
        self._dtype = jnp.result_type(dtype)
        self.rows = int(self._ends[-1])

    def _has_bits(self, leaf: Any) -> bool:
        return leaf.dtype.itemsize == self._dtype.itemsize

    def pack(self, tree: Any, lanes: int) -> Array:
        rows = [
            (lax.bitcast_convert_type(a, self._dtype) if self._has_bits(a) else a.astype(self._dtype)).reshape(
                -1, lanes
            )
            for a in jax.tree.leaves(tree)
        ]
        return jnp.concatenate([*rows, jnp.zeros((0, lanes), self._dtype)])

    def unpack(self, packed: Array) -> Any:
        def leaf(like: Any, rows: Array) -> Array:
            own = lax.bitcast_convert_type(rows, like.dtype) if self._has_bits(like) else rows.astype(like.dtype)
            return own.reshape(*like.shape, packed.shape[-1])

        parts = zip(self._leaves, self._ends, self._ends[1:])
        return jax.tree.unflatten(self._tree, [leaf(like, packed[a:b]) for like, a, b in parts])


class Pace(NamedTuple):
    """How the time loop runs."""

    shape: LoopShape
    block: int  # see `Clock`
    longest: int  # leg, in steps


@dataclasses.dataclass(frozen=True)
class Swarm:
    """What the particles of one cohort share."""

    model: Model
    process: Process
    key: Array
    cohort: Array
    pace: Pace

    def keys(self, numbers: Array, step: Array | int) -> Array:
        """[2, lane]: a particle has a new key in each leg, so that copies go their own ways."""
        own = threefry((self.key[0], self.key[1]), _FIRST_WORD + self.cohort, _KEYS)
        return jnp.stack(threefry(own, numbers.astype(u32), jnp.asarray(step).astype(u32)))

    def sources(self, numbers: Array) -> Any:
        def source(request: Any) -> Generated:
            made = Generated.make(request, self.key, jnp.stack([_FIRST_WORD + self.cohort, u32(0)]), 1, 1)
            return dataclasses.replace(made, paths=numbers.astype(u32))

        return jax.tree.map(source, self.process.requests(self.model))

    def clock(self, leg: Legs) -> Clock:
        """It counts the steps."""
        shape, block, longest = self.pace
        has_loops = isinstance(self.process, WholePath) or (shape != "tiled" and bool(structure_of(self.model).events))
        blocks = None if shape == "tiled" else -(-(longest + 1) // block)
        one = jnp.where(leg.always, 1.0, 0.0)
        return Clock(leg.first[None], leg.last[None], jnp.ones(1), one, one, None, block, blocks, False, 1, has_loops)

    def tile(self, walker: Any, width: int) -> Tile:
        return Tile(walker, self.model, {}, width)

    def begin(self, model: Model, key: Array) -> Particle:
        walk = self.process.begin(model, key)
        particle = Particle(walk, marks_of(self.process, model, walk, jnp.zeros(())))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), particle)

    def renewed(self, walks: Any, numbers: Array, leg: Legs) -> Any:
        """At the beginning of a leg."""
        tile = self.tile(self.process, len(numbers))
        return tile.in_each_lane(self.process.with_new_key, walks, self.keys(numbers, leg.first + 1))

    def reading(self, model: Model, particle: Particle, t: Array) -> Reading:
        walk = particle.walk
        return Reading(t, self.process.state(model, walk), marks_of(self.process, model, walk, t), particle.marks)

    def stop(self, model: Model, particle: Particle, leg: Legs) -> tuple[Weight, Marks]:
        """One particle's weight at the end of a leg, and the marks that it goes on with. It is NaN if it has failed."""
        reading, fault = self.reading(model, particle, leg.time), particle.walk.fault
        sound = jnp.stack([jnp.isfinite(value).all() for value in reading.x.values()]).all()
        sound &= fault is None or fault.code == NONE
        density, distance, flaw = weight_of(model, reading, leg.values)
        weight = Weight(jnp.where(jnp.isnan(density), -jnp.inf, density), jnp.nan_to_num(distance, nan=1e30), flaw)
        marks = jax.tree.map(lambda new, old: jnp.where(leg.marks, new, old), reading.now, particle.marks)
        return weight._replace(log_density=jnp.where(sound, weight.log_density, jnp.nan)), marks
