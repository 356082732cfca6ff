"""The compiled work on one chunk: its paths, and their sums."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.equations import Named, State
from ..model.model import Model, altered, assign, cast, structure_of
from ..model.stages import shown_states, with_totals
from ..paths.clock import Clock
from ..paths.diffusion import Path, Snapshot
from ..paths.faults import NONE, earliest
from ..paths.people import is_known
from ..paths.process import Process, halved
from ..paths.schemes import HANDFUL, log_states
from ..paths.tile import Numbers, Tile, Walks
from ..xla.compiling import jit_for_speed
from ..xla.devices import LoopShape
from ..xla.fusion import materialize
from ..xla.loops import row, scan_first
from . import moments
from .measured import Noted, noted, observations
from .outcomes import COUNTER
from .stacks import Source, Stack


class Plan(NamedTuple):
    """What a chunk's code depends on, beside the model and the walker. The numbers of paths and steps are not in it."""

    room: int  # for tiles
    points: int  # of a tile
    lanes: int  # of each of those points
    shape: LoopShape
    stacks: tuple[Stack, ...]
    returned: int  # how many of each tile's paths come back whole
    check_step: bool


class Chunk(NamedTuple):
    """`count` paths from number `first`, at each of the first `groups` × `Plan.points` grid points."""

    first: Array | np.ndarray  # two words
    count: Array | np.int32  # type: ignore[assignment]
    groups: Array | np.int32


class Tiles(NamedTuple):
    """The results of one tile; or of a chunk's along a first axis, group by group, and then zeros."""

    sums: list[Array]  # for each stack, [time, field of `moments.Sums`, element, point]
    flags: Array  # [3, point]: the numbers of paths that were clipped, that failed, and that had a handful of cases
    faults: Array | None  # [point, 2]: the time and code of the earliest; for whole people and events
    values: list[Array]  # for each distributed stack, [time, element, point, path]


class _Summary(NamedTuple):
    """Of one stack in one tile."""

    sums: Array
    values: Array | None


def _states(model: Model) -> list[str]:
    return [name for name in shown_states(model) if not name.startswith(COUNTER)]


def _difference(a: Array, b: Array) -> Array:
    return a - b if a.dtype.kind == "f" else jnp.where(is_known(a) & is_known(b), (a - b).astype(float), jnp.nan)


def _timed_values(tile: Tile, path: Process, plan: Plan, walks: Walks, t: Array) -> list[Array]:
    """The variables that have a value at each time, in the job's order."""

    def listed(snapshot: Snapshot, y: State, logs: tuple[str, ...] = ()) -> list[Array]:
        y = with_totals(tile.model, y, logs)
        return [y[name] for name in _states(tile.model)] + ([] if snapshot.extinct is None else [snapshot.extinct])

    seen = tile.observe(walks, t, plan.shape)
    logs = log_states(tile.model, path.scheme) if isinstance(path, Path) else ()
    if not plan.check_step:
        return listed(seen, seen.y, logs)
    coarse, fine = (listed(side, path.natural(tile.model, side.y)) for side in seen)
    # With weak order 1, the bias at dt is twice its difference from the result at dt / 2.
    return listed(seen.coarse, seen.coarse.y, logs) + [2 * _difference(a, b) for a, b in zip(coarse, fine)]


def _outcome_values(last: Snapshot) -> list[Array]:
    counters = [v.reshape(-1, v.shape[-1]).sum(0) for name, v in last.y.items() if name.startswith(COUNTER)]
    final_size = [sum(counters[1:], counters[0])] if counters else []
    return [*(last.peak or ()), *final_size]


def _flags(last: Snapshot, valid: Array, plan: Plan) -> Array:
    width = plan.points * plan.lanes
    finite = functools.reduce(operator.and_, [is_known(value).reshape(-1, width).all(0) for value in last.y.values()])
    handful = jnp.zeros(width, bool) if last.fewest is None else last.fewest < HANDFUL
    flagged = jnp.stack([(last.clipped > 0) & finite, ~finite, handful]).reshape(-1, plan.points, plan.lanes)
    return (flagged & valid).sum(-1, dtype=jnp.int32)


def _faults(last: Snapshot, valid: Array, plan: Plan) -> Array | None:
    if last.fault is None:
        return None
    code, time = (field.reshape(plan.points, plan.lanes) for field in last.fault)
    return earliest(jnp, jnp.stack([jnp.where((code != NONE) & valid, time, jnp.inf), code.astype(float)], -1), 1)


def _stacked(plan: Plan, source: Source, values: Sequence[Array], leading: tuple[int, ...] = ()) -> dict[int, Array]:
    """The stacks of a source by their places, as [*leading, element, point, lane], from its variables' `values`."""
    parts = [value.reshape(*leading, -1, plan.points, plan.lanes) for value in values]
    own = {place: stack for place, stack in enumerate(plan.stacks) if stack.source == source}
    return {place: jnp.concatenate([parts[i] for i in stack.members], -3) for place, stack in own.items()}


def _summaries(plan: Plan, stacked: dict[int, Array], valid: Array) -> dict[int, _Summary]:
    def summary(stack: Stack, values: Array) -> _Summary:
        kept = values[..., : plan.returned] if stack.distributed and plan.returned else None
        return _Summary(jnp.stack(moments.sums(values, valid, stack.kind), -3), kept)

    return {place: summary(plan.stacks[place], values) for place, values in stacked.items()}


def _run_loop(
    tile: Tile, path: Process, clock: Clock, numbers: Numbers, valid: Array, plan: Plan
) -> tuple[Any, dict[int, _Summary], Noted | None]:
    """What is seen at the end, the timed stacks' summaries, and the notes for the observations.

    A CPU takes the sums while the values are in its first cache; an accelerator all at once.
    """
    shapes: dict[int, jax.ShapeDtypeStruct] = {}  # of each stack at one time

    def summarise(walks: Walks, t: Array) -> dict[int, _Summary]:
        stacked = _stacked(plan, "timed", _timed_values(tile, path, plan, walks, t))
        return _summaries(plan, stacked, valid)

    def store(walks: Walks, t: Array) -> Array:
        stacked = _stacked(plan, "timed", _timed_values(tile, path, plan, walks, t))
        shapes.update((place, jax.ShapeDtypeStruct(each.shape, each.dtype)) for place, each in stacked.items())
        common = jnp.result_type(int if any(stack.kind == "whole" for stack in plan.stacks) else float)
        return jnp.concatenate([each.view(common) for each in stacked.values()])  # one array is one kernel

    def pause(walks: Walks, t: Array) -> tuple[Walks, Any]:
        return walks, ((summarise if plan.shape == "tiled" else store)(walks, t), noted(tile, path, walks, t))

    last, (records, notes) = tile.run(clock, numbers, plan.shape, pause)
    if plan.shape == "tiled":
        return last, records, notes
    parts = jnp.split(records, np.cumsum([each.shape[0] for each in shapes.values()])[:-1], 1)
    stacked = {place: part.view(each.dtype) for (place, each), part in zip(shapes.items(), parts)}
    return last, _summaries(plan, stacked, valid), notes


def _run_tile(tile: Tile, path: Process, clock: Clock, numbers: Numbers, valid: Array, plan: Plan) -> Tiles:
    last, summaries, notes = _run_loop(tile, path, clock, numbers, valid, plan)
    if plan.check_step:
        last = last.coarse
    if drawn := observations(tile, path, numbers.keys, notes, clock.used):
        summaries |= _summaries(plan, _stacked(plan, "observed", drawn, drawn[0].shape[:1]), valid)
    summaries |= _summaries(plan, _stacked(plan, "outcome", _outcome_values(last), (1,)), valid)
    in_order = [summaries[place] for place in range(len(plan.stacks))]
    values = [each.values for each in in_order if each.values is not None]
    return Tiles([each.sums for each in in_order], _flags(last, valid, plan), _faults(last, valid, plan), values)


def _with_constants(model: Model, varied: State) -> tuple[Model, State]:
    """Work out the model's costly constants once a chunk, not once a tile."""
    constants = structure_of(model).constants
    if constants is None:
        return model, varied
    if varied:
        varied = varied | jax.vmap(lambda values: constants(assign(model, values).params))(varied)
    return altered(model, params=Named(model.params | constants(model.params))), varied


def _lane_values(varied: State, group: Array, plan: Plan) -> State:
    """One group's values of the varied names, with a lane for each path of each of its points."""
    by_point = {k: row(v.reshape(-1, plan.points, *v.shape[1:]), group) for k, v in varied.items()}
    return {k: jnp.repeat(jnp.moveaxis(v, 0, -1), plan.lanes, -1) for k, v in by_point.items()}


@functools.partial(jit_for_speed, static_argnames="plan")
def run_chunk(model: Model, path: Process, clock: Clock, varied: State, key: Array, chunk: Chunk, plan: Plan) -> Tiles:
    """At the points whose values `varied` has along its first axis."""
    model, varied = _with_constants(cast(model), varied)
    walker = halved(path) if plan.check_step else path
    lanes = np.int32(plan.lanes)
    tiles = lax.div(chunk.count + (lanes - 1), lanes)  # of each group

    def next_tile(_: None, index: Array) -> tuple[None, Tiles]:
        offset = lax.rem(index, tiles) * lanes
        tile = Tile(walker, model, _lane_values(varied, lax.div(index, tiles), plan), plan.points * plan.lanes)
        first = jnp.stack([chunk.first[0], chunk.first[1] + offset.astype(jnp.uint32)])
        valid = offset + jnp.arange(lanes, dtype=jnp.int32) < chunk.count
        return None, _run_tile(tile, path, clock, tile.numbers(key, first, plan.lanes), valid, plan)

    def all_tiles() -> Tiles:
        used = chunk.groups * tiles if plan.room > 1 else None
        return scan_first(used, next_tile, None, jnp.arange(plan.room, dtype=jnp.int32))[1]

    # Every core already has a chunk, so XLA's own threads would only get in the way.
    return materialize(tiles > 0, all_tiles) if plan.shape == "tiled" else all_tiles()
