"""Draws a path's observations at the saved times, once its run is over."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..model.equations import State
from ..model.model import Model, structure_of
from ..paths.process import Process
from ..paths.readings import Marks, Reading, drawn, marks_of
from ..xla.loops import counted_loop, empty_rows, row, with_row, with_strong_types

T = TypeVar("T")


class Noted(NamedTuple):
    """What the observations need of a path at one time."""

    t: Array
    x: State
    marks: Marks


def noted(model: Model, process: Process, walk: Any, t: Array) -> Noted | None:
    if not structure_of(model).observables:
        return None
    time = t if process.grid is None else process.grid.time(t)
    failed = walk.fault is not None and walk.fault.code != 0
    x = {name: jnp.where(failed, jnp.nan, value) for name, value in process.state(model, walk).items()}
    return Noted(time, x, marks_of(process, model, walk, time))


def observations(
    model: Model, process: Process, key: Array, notes: Noted, times: Array, arrange: Callable[[list[Array]], T]
) -> T:
    """Return `arrange` of the observations at each of the first `times` of the `notes`, along a first axis."""

    @jax.jit
    def at_time(turn: Array, before: Marks) -> tuple[Marks, T]:
        now = jax.tree.map(lambda rows: row(rows, turn), notes)
        values = drawn(model, Reading(now.t, now.x, now.marks, before), key, turn.astype(jnp.uint32))
        failed = jnp.stack([jnp.isnan(value).any() for value in now.x.values()]).any()
        return now.marks, arrange([jnp.where(failed, jnp.nan, value) for value in values.values()])

    def record(turn: Array, carry: tuple[Marks, T]) -> tuple[Marks, T]:
        marks, values = at_time(turn, carry[0])
        return marks, jax.tree.map(lambda rows, new: with_row(rows, turn, new), carry[1], values)

    first = noted(model, process, process.begin(model, key), jnp.zeros(()))
    assert first is not None
    marks = with_strong_types(first.marks)
    return counted_loop(0, times, record, (marks, empty_rows(len(notes.t), at_time.eval_shape(times, marks)[1])))[1]
