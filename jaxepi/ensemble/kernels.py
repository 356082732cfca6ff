"""The compiled work on one chunk: its paths, their moments and their histogram."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.equations import Named, State
from ..model.model import Model, altered, assign, cast
from ..paths.clock import Clock
from ..paths.tile import Lanes
from ..paths.walkers import Halved, Path, Seen
from ..xla import backend
from . import moments
from .job import Kind
from .layout import Layout
from .outcomes import COUNTER
from .quantiles import BINS, bin_index


class Plan(NamedTuple):
    """What a chunk's code depends on, beside the model and the walker."""

    layout: Layout
    shape: backend.Shape
    kinds: tuple[Kind, ...]  # of `Job.variables`
    distributed: int  # how many of them, from the first, have quantiles and kept paths
    returned: int  # how many of each tile's paths come back whole
    check_step: bool


def _listed(model: Model, seen: Seen, y: State) -> list[Array]:
    states = [y[name] for name in model.states if not name.startswith(COUNTER)]
    return states + ([] if seen.extinct is None else [seen.extinct])


def _outcomes(last: Seen) -> list[Array]:
    counters = [v.reshape(-1, v.shape[-1]).sum(0) for k, v in last.y.items() if k.startswith(COUNTER)]
    return [*(last.peak or ()), *([sum(counters[1:], counters[0])] if counters else [])]


def _tile(lanes: Lanes, path: Path, clock: Clock, noise: Any, valid: Array, plan: Plan, shown: int) -> Any:
    """Each variable's sums [row, point], the flags [2, point], and `shown` paths of the distributed ones."""
    model, points, paths = lanes.model, plan.layout.points, plan.layout.lanes
    states = sum(not name.startswith(COUNTER) for name in model.states)
    timed = [*range(states), *range(plan.distributed, len(plan.kinds))]

    sizes: list[int] = []

    def digest(values: list[Array], indices: Any) -> dict[int, tuple[list[Array], Array | None]]:
        found = {i: v.reshape(-1, points, paths) for i, v in zip(indices, values)}
        return {
            i: (moments.sums(v, valid, plan.kinds[i]), v[..., :shown] if i < plan.distributed else None)
            for i, v in found.items()
        }

    def pause(walk: Any, t: Array) -> tuple[Any, Any]:
        seen = lanes.observe(walk, t)
        if plan.check_step:
            coarse, fine = (_listed(model, side, path.natural(model, side.y)) for side in seen)
            # With weak order 1, the bias at dt is twice its difference from the result at dt / 2.
            values = _listed(model, seen[0], seen[0].y) + [2 * (a - b) for a, b in zip(coarse, fine)]
        else:
            values = _listed(model, seen, seen.y)
        # A CPU takes the sums while the values are in its first cache; an accelerator all at once.
        if plan.shape == "tiled":
            return walk, digest(values, timed)
        sizes[:] = [v.size // lanes.width for v in values]
        return walk, jnp.concatenate([v.reshape(-1, lanes.width) for v in values])  # one array is one kernel

    last, records = lanes.run(clock, noise, plan.shape, pause)
    last = last[0] if plan.check_step else last
    if plan.shape != "tiled":
        records = digest(jnp.split(records, np.cumsum(sizes)[:-1], 1), timed)
    records |= digest(_outcomes(last), range(states, plan.distributed))
    sums, values = zip(*(records[i] for i in range(len(plan.kinds))))
    finite = jnp.stack([jnp.isfinite(v).reshape(-1, lanes.width).all(0) for v in last.y.values()]).all(0)
    flags = (jnp.stack([(last.clipped > 0) & finite, ~finite]).reshape(2, points, paths) & valid).sum(
        -1, dtype=jnp.int32
    )
    sums = jax.tree.map(lambda part: part.reshape(-1, points), sums)
    return (
        sums,
        flags,
        [v.reshape(len(s[0]), points, shown) for v, s in zip(values[: plan.distributed], sums)],
    )


def _with_constants(model: Model, varied: State) -> tuple[Model, State]:
    """Work out once a chunk, not once a tile, the costly `constants(p)` that a diffusion may offer."""
    constants = getattr(model.diffusion, "constants", None)
    if constants is None:
        return model, varied
    if varied:
        varied = varied | jax.vmap(lambda mine: constants(assign(model, mine).params))(varied)
    return altered(model, params=Named(model.params | constants(model.params))), varied


def _binned(counts: Array, values: Array, scale: Array, valid: Array, kind: Kind) -> Array:
    rows, points, _ = values.shape
    offsets = jnp.arange(points * rows, dtype=jnp.int32).reshape(points, rows).T * BINS
    index = bin_index(jnp, values, [s.T[..., None] for s in scale], kind) + offsets[..., None]
    index = jnp.where(valid, index, counts.size)
    return counts.at[index.ravel()].add(1, mode="drop", wrap_negative_indices=False)


@functools.partial(jax.jit, static_argnames="plan", donate_argnames="counts")
def run_chunk(
    model: Model,
    path: Path,
    clock: Clock,
    varied: State,
    key: Array,
    scales: list[Array],
    counts: list[Array],
    first: Array,
    count: Array,
    plan: Plan,
) -> tuple[list[Array], Array, Array, list[Array]]:
    """`count` paths from number `first`, at the points whose values `varied` has along its first axis.

    For a histogram, each distributed variable has `scales` as [5, point, row], and `counts` as
    [point × row × bin]. Returns the new counts, the `moments.sums` as [5, point, row], the numbers
    of clipped and failed paths as [point, 2], and values as [group, tile, row, point, path].
    """
    groups, tiles, points, paths = plan.layout
    model, varied = _with_constants(cast(model), varied)
    walker = Halved(path) if plan.check_step else path

    def tile(counts: list[Array], index: Array) -> tuple[list[Array], Any]:
        group, offset = index // tiles, index % tiles * paths
        mine = {k: v.reshape(groups, points, *v.shape[1:])[group] for k, v in varied.items()}
        mine = {k: jnp.repeat(jnp.moveaxis(v, 0, -1), paths, -1) for k, v in mine.items()}
        lanes = Lanes(walker, model, mine, points * paths)
        noise = lanes.noise(key, jnp.stack([first[0], first[1] + offset.astype(jnp.uint32)]), paths)
        valid = offset + jnp.arange(paths, dtype=jnp.int32) < count
        sums, flags, values = _tile(lanes, path, clock, noise, valid, plan, paths if counts else plan.returned)
        counts = [_binned(c, v, s, valid, kind) for c, v, s, kind in zip(counts, values, scales, plan.kinds)]
        return counts, (sums, flags, [v[..., : plan.returned] for v in values])

    def chunk() -> tuple[list[Array], Array, Array, list[Array]]:
        after, found = lax.scan(tile, counts, jnp.arange(groups * tiles, dtype=jnp.int32))
        sums, flags, values = jax.tree.map(lambda v: v.reshape(groups, tiles, *v.shape[1:]), found)
        taken = jnp.clip(count - jnp.arange(tiles) * paths, 0, paths)
        pooled = [moments.pooled([part.swapaxes(0, 1) for part in s], taken, k) for s, k in zip(sums, plan.kinds)]
        sums = jnp.concatenate(pooled, 2).swapaxes(2, 3).reshape(5, groups * points, -1)
        return after, sums, flags.sum(1).swapaxes(1, 2).reshape(-1, 2), values

    # Every core already has a chunk, so XLA's own threads would only get in the way.
    return backend.apart(count > 0, chunk) if plan.shape == "tiled" else chunk()
