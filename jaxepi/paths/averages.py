"""Averages over paths as pure JAX functions, with derivatives whose memory ignores steps and paths."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..model.model import Model
from ..xla import devices
from ..xla.cores import on_cores
from ..xla.forward_mode import moving_tangents, refusing_derivatives
from ..xla.fusion import lane_sums
from .clock import Clock
from .tile import Numbers, Tile, Walks, tile_width
from .walkers import Dual, Tangent, Walker

MOST_PATHS = 2**31 - 2**24  # in one call, since they are counted in int32
SECOND_DERIVATIVES = (
    "Second derivatives of a simulated average are not available, since those along paths are biased. "
    "Take differences of the gradient at a fixed seed."
)


T = TypeVar("T")
_WORTH_SPLITTING = 2**23  # path-steps


class Placement(NamedTuple):
    """How paths are laid over devices."""

    shape: devices.LoopShape
    width: int  # of a tile
    devices: tuple[Any, ...]  # none for wherever the call is made
    batches: bool = False  # the members of a `vmap` run side by side, as they have too few paths to fill a device


def place(model: Model, paths: int, *, sharded: bool = True) -> Placement:
    shape = devices.loop_shape()
    local = devices.local() if sharded else []
    widest = tile_width(model) if shape == "tiled" else 2**18
    share = -(-paths // max(len(local), 1))
    width = min(widest, max(1 << (share - 1).bit_length(), 8))
    return Placement(shape, width, tuple(local) if len(local) > 1 else ())


def on_all_cores(function: Callable[..., T], placement: Placement, paths: int, effort: int) -> Callable[..., T]:
    """`function(*inputs, placement=placement)`. A large call that is not traced gets all cores of a CPU."""
    is_large = placement.shape == "tiled" and paths * effort >= _WORTH_SPLITTING
    most = -(-paths // placement.width) if is_large else 1

    def run(inputs: Any, among: tuple[Any, ...]) -> T:
        return function(*inputs, placement=placement._replace(devices=among) if len(among) > 1 else placement)

    return lambda *inputs: on_cores(run, inputs, most)


class PathRange(NamedTuple):
    """`count` paths from number `first`, of which they share the high word. `key` and `first` are pairs of words."""

    key: Array | np.ndarray
    first: Array | np.ndarray
    count: Array | np.int32  # type: ignore[assignment]


TileSums = Callable[[Placement, Any, PathRange, Array], Array]  # (placement, arguments, paths, the tile's offset)


def tile_of_paths(
    placement: Placement, model: Model, walker: Walker, paths: Any, offset: Array
) -> tuple[Tile, Numbers, Array]:
    """The tile from `offset` on, its random numbers, and which of its lanes are among the paths."""
    tile = Tile(walker, model, {}, placement.width)
    first = jnp.stack([paths.first[0], paths.first[1] + offset.astype(jnp.uint32)])
    valid = offset + jnp.arange(placement.width, dtype=jnp.int32) < paths.count
    return tile, tile.numbers(paths.key, first, placement.width), valid


def _channel_sums(placement: Placement, arguments: tuple[Model, Walker, Clock], paths: Any, offset: Array) -> Array:
    """[time, 2 or 4, channel]: the sums of the walker's channels and of their squares; then those of any tangents."""
    model, walker, clock = arguments
    tile, numbers, valid = tile_of_paths(placement, model, walker, paths, offset)

    def pause(walks: Walks, t: Array) -> tuple[Walks, Array]:
        seen = tile.observe(walks, t, placement.shape)
        parts = [jnp.where(valid, part, 0) for part in (seen if isinstance(seen, Dual) else [seen])]
        return walks, jnp.stack([total for part in parts for total in lane_sums(part, part * part)])

    return tile.run(clock, numbers, placement.shape, pause)[1]


def _sums(of_tile: TileSums, placement: Placement, arguments: Any, paths: PathRange) -> Array:
    """Over all the paths. The devices take the tiles in turn."""
    shards = max(len(placement.devices), 1)

    def on_device(shard: Array, arguments: Any, paths: PathRange) -> Array:
        @jax.jit
        def tile_sums(i: Array) -> Array:
            return of_tile(placement, arguments, paths, (i * shards + shard[0]) * placement.width)

        def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:  # Kahan's summation
            total, rounded_off = carry
            term = tile_sums(i) + rounded_off
            return total + term, term - ((total + term) - total)

        all_tiles = -(-paths.count // placement.width)
        own_tiles = (all_tiles - shard[0] + shards - 1) // shards
        zeros = jnp.zeros(tile_sums.eval_shape(jnp.int32(0)).shape)
        total, _ = lax.fori_loop(jnp.int32(0), own_tiles, add, (zeros, zeros))
        return total[None]

    run: Callable[..., Array] = on_device
    if placement.devices:
        mesh = Mesh(np.array(placement.devices), ("paths",))
        split, whole = PartitionSpec("paths"), PartitionSpec()
        run = jax.shard_map(run, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False)
    paths = paths._replace(count=jnp.asarray(paths.count, jnp.int32))
    return run(jnp.arange(shards, dtype=jnp.int32), arguments, paths).sum(0)


def means_of(of_tile: TileSums, placement: Placement, arguments: Any, paths: PathRange) -> Array:
    total = functools.partial(_sums, of_tile, placement)
    # Else one member of a batch already fills a core or a device, and keeps its tuned loop this way.
    sums = (total if placement.batches else jax.custom_batching.sequential_vmap(total))(arguments, paths)
    return sums / jnp.maximum(paths.count, 1).astype(sums.dtype)


def channel_means(placement: Placement, model: Model, walker: Walker, clock: Clock, paths: PathRange) -> Array:
    """See `_channel_sums`."""
    return means_of(_channel_sums, placement, (model, walker, clock), paths)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moments(placement: Placement, moving: tuple[Model, Walker], fixed: tuple[Clock, PathRange]) -> tuple[Array, Array]:
    means = channel_means(placement, *moving, *fixed)
    return means[:, 0], means[:, 1]


def _moments_jvp(placement: Placement, primals: Any, tangents: Any) -> Any:
    (model, walker), fixed = primals
    means_and_slopes = refusing_derivatives(SECOND_DERIVATIVES, functools.partial(channel_means, placement))
    means = means_and_slopes(model, Tangent(walker, moving_tangents(tangents[0])), *fixed)
    mean, square, slope = means[:, 0], means[:, 1], means[:, 2]
    return (mean, square), (slope, jnp.zeros_like(square))


_moments.defjvp(_moments_jvp, symbolic_zeros=True)


def averages(model: Model, walker: Walker, clock: Clock, paths: PathRange, placement: Placement) -> tuple[Array, Array]:
    """The mean and variance, as [time, channel], of the vector that `walker` observes.

    `jax.jvp` works on the mean; for `jax.grad`, wrap the calling function in `xla.forward_mode.in_forward_mode`.
    """
    mean, square = _moments(placement, (model, walker), (clock, paths))
    return mean, lax.stop_gradient(jnp.maximum(square - mean * mean, 0))
