"""The compiled work on one chunk: its paths and their moments, and their histogram."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.equations import State
from ..core.model import Model, cast
from . import backend, moments
from .clock import Clock
from .job import Kind
from .layout import Layout
from .outcomes import COUNTER
from .quantiles import BINS, bin_index
from .tile import Lanes
from .walkers import Halved, Path, Seen


class Plan(NamedTuple):
    """What a chunk's code depends on, beside the model and the walker."""

    layout: Layout
    shape: backend.Shape
    kinds: tuple[Kind, ...]  # of `Job.variables`
    returned: int  # how many of them, from the first, come back path by path
    check_step: bool


def _tile(model: Model, path: Path, clock: Clock, varied: State, key: Array, first: Array, plan: Plan) -> Any:
    """Each of the job's variables as [row, lane], and the flags `clipped` and `failed`."""
    lanes = Lanes(
        Halved(path) if plan.check_step else path, model, varied, plan.layout.points * plan.layout.lanes
    )
    states = [name for name in model.states if not name.startswith(COUNTER)]

    def listed(seen: Seen, y: State) -> list[Array]:
        return [y[name] for name in states] + ([] if seen.extinct is None else [seen.extinct])

    def pause(walk: Any, t: Array) -> tuple[Any, Any]:
        seen = lanes.observe(walk, t)
        if not plan.check_step:
            return walk, listed(seen, seen.y)
        coarse, fine = (listed(side, path.natural(model, side.y)) for side in seen)
        # With weak order 1, the bias at dt is twice its difference from the result at dt / 2.
        return walk, listed(seen[0], seen[0].y) + [2 * (a - b) for a, b in zip(coarse, fine)]

    last, records = lanes.run(clock, lanes.noise(key, first, plan.layout.lanes), plan.shape, pause)
    last = last[0] if plan.check_step else last
    outcomes = list(last.peak or ())
    if counters := [v.reshape(-1, lanes.width).sum(0) for k, v in last.y.items() if k.startswith(COUNTER)]:
        outcomes.append(sum(counters[1:], counters[0]))
    finite = jnp.stack([jnp.isfinite(v).reshape(-1, lanes.width).all(0) for v in last.y.values()]).all(0)
    found = [
        *records[: len(states)],
        *outcomes,
        *records[len(states) :],
        jnp.stack([last.clipped > 0, ~finite]),
    ]
    return [values.reshape(-1, lanes.width) for values in found]


def _valid(layout: Layout, count: Array) -> Array:
    return jnp.arange(layout.paths).reshape(1, layout.tiles, 1, 1, layout.lanes) < count


def _on_one_core(plan: Plan, count: Array, compute: Any) -> Any:
    """Every core already has a chunk, so XLA's own threads would only get in the way."""
    return backend.apart(count > 0, compute) if plan.shape == "tiled" else compute()


@functools.partial(jax.jit, static_argnames="plan")
def run_chunk(
    model: Model, path: Path, clock: Clock, varied: State, key: Array, first: Array, count: Array, plan: Plan
) -> tuple[Array, Array, list[Array]]:
    """`count` paths from number `first`, at the points whose values `varied` has along its first axis.

    Returns their `moments.sums`, the counts [point, 2] of clipped and failed paths, and the values.
    """
    groups, tiles, points, lanes = plan.layout
    model = cast(model)

    def tile(index: Array) -> list[Array]:
        group, offset = jnp.divmod(index, jnp.uint32(tiles))
        mine = {k: v.reshape(groups, points, *v.shape[1:])[group] for k, v in varied.items()}
        mine = {k: jnp.repeat(jnp.moveaxis(v, 0, -1), lanes, -1) for k, v in mine.items()}
        return _tile(model, path, clock, mine, key, jnp.stack([first[0], first[1] + offset * lanes]), plan)

    found = (
        tile(jnp.uint32(0))
        if groups * tiles == 1
        else lax.map(tile, jnp.arange(groups * tiles, dtype=jnp.uint32))
    )
    *values, flags = (v.reshape(groups, tiles, -1, points, lanes) for v in found)

    def statistics() -> tuple[Array, Array]:
        valid = _valid(plan.layout, count)
        sums = [moments.sums(v, valid, count.astype(v.dtype), kind) for v, kind in zip(values, plan.kinds)]
        flagged = (flags & valid).sum(moments.PATH_AXES, dtype=jnp.int32)
        return jnp.concatenate(sums, -1), flagged.transpose(0, 2, 1).reshape(-1, 2)

    return *_on_one_core(plan, count, statistics), values[: plan.returned]


@functools.partial(jax.jit, static_argnames="plan", donate_argnums=0)
def add_to_bins(
    counts: list[Array], values: list[Array], scales: list[Array], count: Array, plan: Plan
) -> list[Array]:
    """For each variable: `counts` is [point × row × bin], and `scales` [5, point, row]."""
    groups, _, points, _ = plan.layout
    found = []
    for before, v, scale, kind in zip(counts, values, scales, plan.kinds):
        rows = v.shape[2]

        def spread(array: Array, rows: int = rows) -> Array:
            return array.reshape(groups, points, rows).transpose(0, 2, 1)[:, None, :, :, None]

        index = bin_index(jnp, v, [spread(s) for s in scale], kind)
        index += spread(jnp.arange(groups * points * rows, dtype=jnp.int32) * BINS)
        index = jnp.where(_valid(plan.layout, count), index, before.size)
        found.append(before.at[index.ravel()].add(1, mode="drop", wrap_negative_indices=False))
    return found
