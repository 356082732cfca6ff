"""The compiled work on one chunk: its paths, their moments and their histogram."""

import functools
from collections.abc import Callable, Iterable, Sequence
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
from ..paths.people import as_float, is_known
from ..paths.process import Process, halved
from ..paths.schemes import HANDFUL, log_states
from ..paths.tile import Numbers, Tile, Walks
from ..xla.devices import LoopShape
from ..xla.fusion import materialize
from . import moments
from .job import Kind
from .layout import Layout
from .measured import noted, observations
from .outcomes import COUNTER
from .quantiles import BINS, Places, Scale, bin_index, fit_scale


class Plan(NamedTuple):
    """What a chunk's code depends on, beside the model and the walker."""

    layout: Layout
    shape: LoopShape
    kinds: tuple[Kind, ...]  # of `Job.variables`
    distributed: int  # how many of them, from the first, have quantiles and kept paths
    returned: int  # how many of each tile's paths come back whole
    check_step: bool


class ChunkResult(NamedTuple):
    counts: list[Array]  # for each distributed variable, its histogram as [point × row × bin]
    sums: Array  # [field of `moments.Sums`, point, row]
    flags: Array  # [point, 3]: the numbers of paths that were clipped, that failed, and that had a handful of cases
    faults: Array | None  # [point, 2]: the time and code of the earliest; for whole people and events
    values: list[Array]  # for each distributed variable, [group, tile, row, point, path]


def by_point(values: Any, paths: int) -> Any:
    """The first `paths` paths of one of `ChunkResult.values`, as [point, row, path]; on a device or in NumPy."""
    groups, _, rows, points, _ = values.shape
    return values.transpose(0, 3, 2, 1, 4).reshape(groups * points, rows, -1)[..., :paths]


class _TileResult(NamedTuple):
    sums: list[moments.Sums]  # for each variable, [row, point]
    flags: Array  # [3, point]
    faults: Array | None  # [point, 2]
    values: list[Array]  # for each distributed variable, [row, point, path]


class _Summary(NamedTuple):
    """Of one variable in one tile."""

    sums: moments.Sums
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

    seen = tile.observe(walks, t)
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


def _flags(last: Snapshot, valid: Array, layout: Layout) -> Array:
    width = layout.points * layout.lanes
    finite = jnp.stack([is_known(value).reshape(-1, width).all(0) for value in last.y.values()]).all(0)
    handful = jnp.zeros(width, bool) if last.fewest is None else last.fewest < HANDFUL
    flagged = jnp.stack([(last.clipped > 0) & finite, ~finite, handful]).reshape(-1, layout.points, layout.lanes)
    return (flagged & valid).sum(-1, dtype=jnp.int32)


def _faults(last: Snapshot, valid: Array, layout: Layout) -> Array | None:
    if last.fault is None:
        return None
    code, time = (field.reshape(layout.points, layout.lanes) for field in last.fault)
    return earliest(jnp, jnp.stack([jnp.where((code != NONE) & valid, time, jnp.inf), code.astype(float)], -1), 1)


def _run_tile(
    tile: Tile, path: Process, clock: Clock, numbers: Numbers, valid: Array, plan: Plan, returned: int
) -> _TileResult:
    """With the values of each point's first `returned` paths."""
    points = plan.layout.points
    states = len(_states(tile.model))
    timed = [*range(states), *range(plan.distributed, len(plan.kinds))]
    observed = range(states, states + len(structure_of(tile.model).observables))
    outcomes = range(observed.stop, plan.distributed)
    row_shapes: list[jax.ShapeDtypeStruct] = []  # of each variable at one time

    def summary(variable: int, values: Array) -> _Summary:
        values = values.reshape(-1, points, plan.layout.lanes)
        kept = values[..., :returned] if variable < plan.distributed else None
        return _Summary(moments.sums(values, valid, plan.kinds[variable]), kept)

    def summaries(variables: Iterable[int], values: Sequence[Array]) -> dict[int, _Summary]:
        return {variable: summary(variable, value) for variable, value in zip(variables, values)}

    def summarise(walks: Walks, t: Array) -> dict[int, _Summary]:
        return summaries(timed, _timed_values(tile, path, plan, walks, t))

    def store(walks: Walks, t: Array) -> Array:
        rows = [value.reshape(-1, tile.width) for value in _timed_values(tile, path, plan, walks, t)]
        row_shapes[:] = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in rows)
        common = int if "whole" in plan.kinds else float
        return jnp.concatenate([each.view(jnp.result_type(common)) for each in rows])  # one array is one kernel

    def run(record: Callable[[Walks, Array], Any]) -> Any:
        return tile.run(
            clock, numbers, plan.shape, lambda walks, t: (walks, (record(walks, t), noted(tile, path, walks, t)))
        )

    # A CPU takes the sums while the values are in its first cache; an accelerator all at once.
    if plan.shape == "tiled":
        last, (by_variable, notes) = run(summarise)
    else:
        last, (stored, notes) = run(store)
        parts = jnp.split(stored, np.cumsum([each.shape[0] for each in row_shapes])[:-1], 1)
        by_variable = summaries(timed, [part.view(each.dtype) for part, each in zip(parts, row_shapes)])
    if plan.check_step:
        last = last.coarse
    by_variable |= summaries(observed, observations(tile, path, numbers.keys, notes))
    by_variable |= summaries(outcomes, _outcome_values(last))

    in_order = [by_variable[variable] for variable in range(len(plan.kinds))]
    flags = _flags(last, valid, plan.layout)
    sums = [jax.tree.map(lambda field: field.reshape(-1, points), each.sums) for each in in_order]
    values = [
        each.values.reshape(len(own.centre), points, returned)
        for each, own in zip(in_order, sums)
        if each.values is not None
    ]
    return _TileResult(sums, flags, _faults(last, valid, plan.layout), values)


def _with_constants(model: Model, varied: State) -> tuple[Model, State]:
    """Work out the model's costly constants once a chunk, not once a tile."""
    constants = structure_of(model).constants
    if constants is None:
        return model, varied
    if varied:
        varied = varied | jax.vmap(lambda values: constants(assign(model, values).params))(varied)
    return altered(model, params=Named(model.params | constants(model.params))), varied


def _lane_values(varied: State, group: Array, layout: Layout) -> State:
    """One group's values of the varied names, with a lane for each path of each of its points."""
    by_point = {k: v.reshape(layout.groups, layout.points, *v.shape[1:])[group] for k, v in varied.items()}
    return {k: jnp.repeat(jnp.moveaxis(v, 0, -1), layout.lanes, -1) for k, v in by_point.items()}


def _binned(counts: Array, values: Array, scale: Array, valid: Array, kind: Kind) -> Array:
    rows, points, _ = values.shape
    offsets = jnp.arange(points * rows, dtype=jnp.int32).reshape(points, rows).T * BINS
    index = bin_index(jnp, as_float(values), Scale(*(field.T[..., None] for field in scale)), kind) + offsets[..., None]
    index = jnp.where(valid, index, counts.size)
    return counts.at[index.ravel()].add(1, mode="drop", wrap_negative_indices=False)


def _pooled_sums(sums: list[moments.Sums], count: Array, plan: Plan) -> Array:
    """[field, point, row], from each variable's sums as [group, tile, row, point]."""
    layout = plan.layout
    valid_paths = jnp.clip(count - jnp.arange(layout.tiles) * layout.lanes, 0, layout.lanes)
    by_tile = jax.tree.map(lambda field: field.swapaxes(0, 1), sums)
    pooled = [jnp.stack(moments.pooled(own, valid_paths, kind)) for own, kind in zip(by_tile, plan.kinds)]
    return jnp.concatenate(pooled, 2).swapaxes(2, 3).reshape(len(moments.Sums._fields), layout.block, -1)


@functools.partial(jax.jit, static_argnames="plan", donate_argnames="counts")
def run_chunk(
    model: Model,
    path: Process,
    clock: Clock,
    varied: State,
    key: Array,
    scales: list[Array],
    counts: list[Array],
    first: Array,
    count: Array,
    plan: Plan,
) -> ChunkResult:
    """`count` paths from number `first`, at the points whose values `varied` has along its first axis.

    For histograms, each distributed variable has its `scales` as [field of `Scale`, point, row],
    and its `counts` so far. Otherwise both lists are empty.
    """
    layout = plan.layout
    model, varied = _with_constants(cast(model), varied)
    walker = halved(path) if plan.check_step else path

    def next_tile(counts: list[Array], index: Array) -> tuple[list[Array], _TileResult]:
        group = index // layout.tiles
        offset = index % layout.tiles * layout.lanes
        tile = Tile(walker, model, _lane_values(varied, group, layout), layout.points * layout.lanes)
        numbers = tile.numbers(key, jnp.stack([first[0], first[1] + offset.astype(jnp.uint32)]), layout.lanes)
        valid = offset + jnp.arange(layout.lanes, dtype=jnp.int32) < count
        result = _run_tile(tile, path, clock, numbers, valid, plan, layout.lanes if counts else plan.returned)
        counts = [_binned(c, v, s, valid, kind) for c, v, s, kind in zip(counts, result.values, scales, plan.kinds)]
        return counts, result._replace(values=[values[..., : plan.returned] for values in result.values])

    def chunk() -> ChunkResult:
        new_counts, tiles = lax.scan(next_tile, counts, jnp.arange(layout.groups * layout.tiles, dtype=jnp.int32))
        tiles = jax.tree.map(lambda a: a.reshape(layout.groups, layout.tiles, *a.shape[1:]), tiles)
        sums = _pooled_sums(tiles.sums, count, plan)
        flags = tiles.flags.sum(1).swapaxes(1, 2).reshape(layout.block, -1)
        faults = None if tiles.faults is None else earliest(jnp, tiles.faults, 1).reshape(-1, 2)
        return ChunkResult(new_counts, sums, flags, faults, tiles.values)

    # Every core already has a chunk, so XLA's own threads would only get in the way.
    return materialize(count > 0, chunk) if plan.shape == "tiled" else chunk()


@functools.partial(jax.jit, static_argnames=("kinds", "paths"))
def fit_scales(chunks: list[list[Array]], kinds: tuple[Kind, ...], paths: tuple[int, ...]) -> Array:
    """[field of `Scale`, point, row], from the `ChunkResult.values` of chunks with these numbers of paths."""

    variables = [jnp.concatenate(list(map(by_point, parts, paths)), -1) for parts in zip(*chunks)]
    return jnp.concatenate([fit_scale(jnp, as_float(values), kind) for values, kind in zip(variables, kinds)], -1)


@functools.partial(jax.jit, static_argnames="points")
def find_places(counts: list[Array], ranks: Array, points: int) -> Places:
    """Of the order statistics `ranks`, [2, level], in `ChunkResult.counts`."""
    running = jnp.cumsum(jnp.concatenate([own.reshape(points, -1, BINS) for own in counts], 1), -1)[:, :, None]
    ranks = ranks[:, None, None, :, None]
    passed = running <= ranks
    before = jnp.where(passed, running, 0).max(-1)
    through = jnp.where(passed, running[..., -1:], running).min(-1)
    return Places(passed.sum(-1), (ranks[..., 0] - before + 0.5) / (through - before))
