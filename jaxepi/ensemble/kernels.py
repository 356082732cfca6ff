"""The compiled work on one chunk: its paths, and their sums."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.mapping import map_paths, map_rows
from ..model.equations import Named, State
from ..model.model import Model, altered, assign, cast, structure_of
from ..model.stages import shown_states, with_totals
from ..paths.clock import Clock
from ..paths.diffusion import Path, Snapshot
from ..paths.faults import NONE, earliest
from ..paths.loop import run_path
from ..paths.noise import PathNumber, path_key
from ..paths.people import is_known
from ..paths.process import Process, halved
from ..paths.schemes import HANDFUL, log_states
from ..xla.loops import counted_loop, empty_rows, row, with_row
from . import moments
from .measured import noted, observations
from .outcomes import COUNTER
from .stacks import Source, Stack


class Plan(NamedTuple):
    """What a chunk's code depends on, beside the model and the walker. The numbers of paths and steps are not in it."""

    groups: int  # of grid points that there is room for
    points: int  # of a group
    lanes: int  # paths of each of those points in a tile
    has_one_tile: bool  # in each group
    stacks: tuple[Stack, ...]
    returned: int  # how many of the last tile's paths come back whole
    check_step: bool


class Chunk(NamedTuple):
    """`count` paths from number `first`, at each of the first `groups` × `Plan.points` grid points."""

    first: Array | np.ndarray  # two words
    count: Array | np.int32  # type: ignore[assignment]
    groups: Array | np.int32
    times: Array | np.int32  # that are saved


class Totals(NamedTuple):
    """The results of one group, or of a chunk's groups along a first axis. Beyond those in use they mean nothing."""

    sums: list[moments.Sums]  # for each stack, [time, element, point]
    flags: Array  # [3, point]: the numbers of paths that were clipped, that failed, and that had a handful of cases
    faults: Array | None  # [point, 2]: the time and code of the earliest; for whole people and events
    values: list[Array]  # for each distributed stack, [time, element, point, path]


class _PathResults(NamedTuple):
    stacked: dict[int, Array]  # by the stack's place, [time, element]
    flags: Array
    fault: Array | None
    notes: Any  # for the observations


def _states(model: Model) -> list[str]:
    return [name for name in shown_states(model) if not name.startswith(COUNTER)]


def _difference(a: Array, b: Array) -> Array:
    return a - b if a.dtype.kind == "f" else jnp.where(is_known(a) & is_known(b), (a - b).astype(float), jnp.nan)


def _timed_values(model: Model, path: Process, plan: Plan, seen: Any) -> list[Array]:
    """Return the variables that have a value at each time, in the job's order."""

    def listed(snapshot: Snapshot, y: State, logs: tuple[str, ...] = ()) -> list[Array]:
        y = with_totals(model, y, logs)
        return [y[name] for name in _states(model)] + ([] if snapshot.extinct is None else [snapshot.extinct])

    logs = log_states(model, path.scheme) if isinstance(path, Path) else ()
    if not plan.check_step:
        return listed(seen, seen.y, logs)
    coarse, fine = (listed(side, path.natural(model, side.y)) for side in seen)
    # With weak order 1, the bias at dt is twice its difference from the result at dt / 2.
    return listed(seen.coarse, seen.coarse.y, logs) + [2 * _difference(a, b) for a, b in zip(coarse, fine)]


def _outcome_values(last: Snapshot) -> list[Array]:
    counters = [value.sum() for name, value in last.y.items() if name.startswith(COUNTER)]
    final_size = [sum(counters[1:], counters[0])] if counters else []
    return [*(last.peak or ()), *final_size]


def _flags(last: Snapshot) -> Array:
    finite = functools.reduce(operator.and_, [is_known(value).all() for value in last.y.values()])
    handful = jnp.array(False) if last.fewest is None else last.fewest < HANDFUL
    return jnp.stack([(last.clipped > 0) & finite, ~finite, handful]).astype(jnp.int32)


def _stacked(plan: Plan, source: Source, values: Sequence[Array]) -> dict[int, Array]:
    """Return the stacks of a source by their places, from its variables' values at one time."""
    own = {place: stack for place, stack in enumerate(plan.stacks) if stack.source == source}
    return {place: jnp.concatenate([jnp.ravel(values[i]) for i in stack.members]) for place, stack in own.items()}


def _one_path(model: Model, path: Process, clock: Clock, key: Array, number: PathNumber, plan: Plan) -> _PathResults:
    walker = halved(path) if plan.check_step else path

    def look(walk: Any, t: Array) -> tuple[dict[int, Array], Any]:
        values = _timed_values(model, path, plan, walker.observe(model, walk, t))
        return _stacked(plan, "timed", values), noted(model, path, walk.coarse if plan.check_step else walk, t)

    walk, (stacked, notes) = run_path(walker, model, clock, key, number, look)
    last = path.observe(model, walk.coarse if plan.check_step else walk, clock.t_end)
    stacked |= {place: own[None] for place, own in _stacked(plan, "outcome", _outcome_values(last)).items()}
    fault = last.fault and jnp.stack(
        [jnp.where(last.fault.code != NONE, last.fault.time, jnp.inf), last.fault.code.astype(float)]
    )
    return _PathResults(stacked, _flags(last), fault, notes)


def _run_tile(
    model: Model, path: Process, clock: Clock, varied: State, key: Array, tile: Chunk, plan: Plan
) -> _PathResults:
    """Return the results as [..., point, path]. `varied` has the points along its first axis."""
    if plan.points == 1:
        model, varied = assign(model, {name: values[0] for name, values in varied.items()}), {}
    varied = {name: jnp.repeat(jnp.moveaxis(values, 0, -1), plan.lanes, -1) for name, values in varied.items()}
    places = np.tile(np.arange(plan.lanes, dtype=np.uint32), plan.points)
    count = tile.count + (plan.points - 1) * plan.lanes

    def number(place: Array) -> PathNumber:
        return PathNumber(tile.first[0], tile.first[1] + place)

    def run(values: State, place: Array) -> _PathResults:
        return _one_path(assign(model, values), path, clock, key, number(place), plan)

    def measure(values: State, place: Array, notes: Any) -> dict[int, Array]:
        arrange = functools.partial(_stacked, plan, "observed")
        return observations(assign(model, values), path, path_key(key, number(place)), notes, tile.times, arrange)

    results = map_paths(run, varied, places, count=count)
    if results.notes is not None:
        drawn = map_paths(measure, varied, places, results.notes, count=count)
        results = results._replace(stacked=results.stacked | drawn, notes=None)
    return jax.tree.map(lambda own: own.reshape(*own.shape[:-1], plan.points, plan.lanes), results)


def _added(before: Totals | None, done: Array, results: _PathResults, tile: Chunk, plan: Plan) -> Totals:
    """Return the totals of a tile's paths and of the `done` paths `before` them."""

    def sums(place: int, stack: Stack) -> moments.Sums:
        values = results.stacked[place]

        def of_row(values: Array, earlier: moments.Sums | None) -> moments.Sums:
            own = moments.sums(values, tile.count, stack.kind)
            return own if earlier is None else moments.pooled(earlier, done, own, tile.count, stack.kind)

        rows = values.reshape(-1, plan.lanes), before and jax.tree.map(jnp.ravel, before.sums[place])
        found = map_rows(of_row, *rows, count=tile.times * values.shape[1] * plan.points)
        return jax.tree.map(lambda field: field.reshape(values.shape[:-1]), found)

    valid = (jnp.arange(plan.lanes, dtype=jnp.int32) < tile.count)[None, None]
    flags, faults = jnp.where(valid, results.flags, 0).sum(-1, dtype=jnp.int32), None
    if results.fault is not None:
        faults = earliest(jnp, jnp.moveaxis(jnp.where(valid, results.fault, jnp.inf), 0, -1), 1)
    if before is not None:
        flags += before.flags
        faults = None if faults is None else earliest(jnp, jnp.stack([before.faults, faults]), 0)  # type: ignore[list-item]
    kept = [place for place, stack in enumerate(plan.stacks) if stack.distributed and plan.returned]
    values = [results.stacked[place][..., : plan.returned] for place in kept]
    return Totals([sums(place, stack) for place, stack in enumerate(plan.stacks)], flags, faults, values)


def _with_constants(model: Model, varied: State) -> tuple[Model, State]:
    """Work out the model's costly constants once a chunk, not once a tile."""
    constants = structure_of(model).constants
    if constants is None:
        return model, varied
    if varied:
        varied = varied | jax.vmap(lambda values: constants(assign(model, values).params))(varied)
    return altered(model, params=Named(model.params | constants(model.params))), varied


@functools.partial(jax.jit, static_argnames="plan")
def run_chunk(model: Model, path: Process, clock: Clock, varied: State, key: Array, chunk: Chunk, plan: Plan) -> Totals:
    """Run the chunk at the points whose values `varied` has along its first axis."""
    model, varied = _with_constants(cast(model), varied)
    lanes = np.int32(plan.lanes)

    @jax.jit
    def tile_at(group: Array, done: Array) -> tuple[_PathResults, Chunk]:
        own = {name: row(values.reshape(-1, plan.points, *values.shape[1:]), group) for name, values in varied.items()}
        first = jnp.stack([chunk.first[0], chunk.first[1] + done.astype(jnp.uint32)])
        tile = chunk._replace(first=first, count=jnp.minimum(chunk.count - done, lanes))
        return _run_tile(model, path, clock, own, key, tile, plan), tile

    zero = jnp.int32(0)
    if plan.has_one_tile:
        return jax.tree.map(lambda own: own[None], _added(None, zero, *tile_at(zero, zero), plan))
    like = jax.eval_shape(lambda: _added(None, zero, *tile_at(zero, zero), plan))
    nothing = jax.tree.map(lambda own: jnp.zeros(own.shape, own.dtype), like)
    nothing = nothing._replace(faults=None if like.faults is None else nothing.faults + jnp.inf)

    def add_group(group: Array, totals: Totals) -> Totals:
        def add_tile(i: Array, before: Totals) -> Totals:
            return _added(before, i * lanes, *tile_at(group, i * lanes), plan)

        own = counted_loop(0, lax.div(chunk.count + (lanes - 1), lanes), add_tile, nothing)
        return jax.tree.map(lambda rows, new: with_row(rows, group, new), totals, own)

    return counted_loop(0, chunk.groups, add_group, empty_rows(plan.groups, like))
