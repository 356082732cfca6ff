"""How large a chunk is on each kind of device, and whether a study fits in memory."""

import math
from typing import NamedTuple

import numpy as np

from ..base import resources
from ..base.errors import JaxepiError
from ..paths.tile import tile_width
from ..xla import devices
from .job import Job
from .quantiles import BINS

_CPU_BYTES = 12 * 2**20  # of a chunk's values, where they are returned
_CPU_WORK = 2**26  # path-steps in a chunk, so that progress and Ctrl-C stay prompt
_WIDEST = 2**21  # lanes on an accelerator: enough to fill one, and to hide a launch


class Layout(NamedTuple):
    """A chunk is `groups` × `tiles` tiles, each of `points` grid points × `lanes` paths."""

    groups: int
    tiles: int
    points: int
    lanes: int

    @property
    def block(self) -> int:
        """The grid points in a chunk."""
        return self.groups * self.points

    @property
    def paths(self) -> int:
        """The paths of each grid point in a chunk."""
        return self.tiles * self.lanes

    def narrowed(self, paths: int) -> "Layout":
        """The same grid points, with room for no more than about `paths` paths."""
        lanes = min(self.lanes, paths)
        return self._replace(tiles=min(self.tiles, math.ceil(paths / lanes)), lanes=lanes)


def _floor_power(number: float) -> int:
    return 1 << max(int(number), 1).bit_length() - 1


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are no larger than `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _path_bytes(job: Job) -> int:
    return (job.rows + 8 * job.distributed_rows // len(job.span.times)) * np.dtype(job.dtype).itemsize


def _cpu_tile(job: Job, paths: int) -> tuple[int, int]:
    """A tile's grid points, and its lanes for each, when a chunk has at most `paths` paths of a point."""
    width = tile_width(job.model)
    if job.design.points >= 4:  # a point's statistics are cheaper on more lanes
        width *= 2
    # Points of a tile share their noise; each also brings a histogram that competes for the cache.
    sharing = (4 if job.distributed_rows < 1024 else 1) if job.binned else 8
    points = _even_share(job.design.points, max(sharing, _floor_power(width / paths)))
    lanes = max(width // _floor_power(points), 1)
    if points >= 8 and paths < 8 * lanes:  # then the points fill the vectors, and no lane need be idle
        return points, _even_share(paths, lanes)
    return points, min(lanes, 8 * math.ceil(paths / 8))


def _cpu_layout(job: Job, chunk_paths: int | None) -> Layout:
    paths = min(job.paths, chunk_paths or job.paths)
    points, lanes = _cpu_tile(job, paths)
    returns_values = job.quantiles and not job.binned  # else it returns mostly sums
    bytes_per_path = job.rows * (4 if returns_values else 1)
    most_lanes = _floor_power(min(_CPU_BYTES / bytes_per_path, _CPU_WORK / job.effort, 2**16))
    most_tiles = max(most_lanes // (_floor_power(points) * lanes), 1)
    if chunk_paths:
        tiles = math.ceil(paths / lanes)
    elif paths > 8 * most_tiles * lanes:
        tiles = most_tiles  # whatever the number of paths, so that compiled code is reused
    else:
        tiles = _even_share(math.ceil(paths / lanes), most_tiles)
    groups = 1 if job.binned else _even_share(math.ceil(job.design.points / points), most_tiles // tiles)
    return Layout(groups, tiles, points, lanes)


def _device_bytes() -> int:
    return int((devices.local()[0].memory_stats() or {}).get("bytes_limit", 2**32))


def _accelerator_layout(job: Job, chunk_paths: int | None, device_count: int) -> Layout:
    # Two chunks are in flight, each with its values, their bins and the compiler's scratch space.
    width = _floor_power(min(_device_bytes() / (16 * _path_bytes(job)), _WIDEST))
    width = min(width, math.ceil(job.design.points * job.paths / device_count))
    paths = min(job.paths, chunk_paths or width)
    points = max(width // paths, 1)
    if job.binned:
        points = min(points, max(2**26 // (job.distributed_rows * BINS), 1))
    return Layout(1, 1, _even_share(job.design.points, points), paths if chunk_paths else _even_share(job.paths, paths))


def make_layout(job: Job, chunk_paths: int | None, device_count: int) -> Layout:
    if devices.loop_shape() == "tiled":
        return _cpu_layout(job, chunk_paths)
    return _accelerator_layout(job, chunk_paths, device_count)


def _require_room(needed: float, available: int, where: str, fewer: str) -> None:
    if needed > 0.8 * available:
        raise JaxepiError(
            f"This study needs about {needed / 1e9:,.1f} GB of memory, and {where} has "
            f"{available / 1e9:.1f} GB. Use fewer {fewer}."
        )


def require_memory(job: Job, layout: Layout, threads: int) -> None:
    """Refuse a study whose result, or whose chunks, cannot fit. Each memory is held to its own limit."""
    per_point = 40 * job.rows + job.distributed_rows * (24 * len(job.quantiles) + 12 * job.kept)
    result = job.design.points * per_point
    sketch = bool(job.quantiles) * job.distributed_rows * (12 * job.sampled_paths + 24 * BINS * job.binned)
    chunk = layout.block * 3 * layout.paths * _path_bytes(job)
    working = threads * layout.block * 2 * sketch
    smaller_chunks = "save_at times or chunk_paths, or quantiles=()"
    if devices.loop_shape() == "tiled":
        working += threads * chunk
    else:
        _require_room(2 * chunk, _device_bytes(), "the device", smaller_chunks)
    smaller_result = "grid points, save_at times, quantiles or keep_paths"
    fewer = smaller_result if result > working else smaller_chunks
    _require_room(result + working, resources.memory_bytes(), "this machine", fewer)
