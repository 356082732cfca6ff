"""Draws a tile's observations at the saved times, once its run is over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.equations import State
from ..model.model import Model, structure_of
from ..paths.process import Process
from ..paths.readings import Marks, Reading, drawn, marks_of
from ..paths.tile import Tile, Walks
from ..paths.walkers import Pair
from ..xla.loops import scan_first


class Noted(NamedTuple):
    """Of a path at one time."""

    t: Array
    x: State
    marks: Marks


def noted(tile: Tile, process: Process, walks: Walks, t: Array) -> Noted | None:
    def in_lane(model: Model, walk: Any) -> Noted:
        walk = walk.coarse if isinstance(walk, Pair) else walk
        time = t if process.grid is None else process.grid.time(t)
        x = process.state(model, walk)
        failed = walk.fault is not None and walk.fault.code != 0
        return Noted(
            time, {name: jnp.where(failed, jnp.nan, x[name]) for name in x}, marks_of(process, model, walk, time)
        )

    return tile.in_each_lane(in_lane, walks) if structure_of(tile.model).observables else None


def observations(tile: Tile, process: Process, keys: Array, notes: Noted | None, used: Array | None) -> list[Array]:
    """Each as [time, ..., lane], from the first `used` of the `notes`. A change is from the one before."""
    if notes is None:
        return []

    def in_lane(model: Model, key: Array, now: Noted, before: Marks, turn: Array) -> list[Array]:
        values = drawn(model, Reading(now.t, now.x, now.marks, before), key, turn, process.on_cpu)
        failed = jnp.stack([jnp.isnan(value).any() for value in now.x.values()]).any()
        return [jnp.where(failed, jnp.nan, value) for value in values.values()]

    def at_time(before: Marks, both: tuple[Noted, Array]) -> tuple[Marks, list[Array]]:
        now, turn = both
        return now.marks, tile.in_each_lane(in_lane, keys, now, before, jnp.full(tile.width, turn))

    first = noted(tile, process, tile.in_each_lane(tile.walker.begin, keys), jnp.zeros(()))
    assert first is not None
    marks = jax.tree.map(lambda mark: mark.astype(mark.dtype), first.marks)
    return scan_first(used, at_time, marks, (notes, jnp.arange(len(notes.t), dtype=jnp.uint32)))[1]
