"""How large a chunk is on each kind of device, and whether a study fits in memory."""

import math
from typing import NamedTuple

import numpy as np

from ..base import resources
from ..base.errors import JaxepiError
from ..model.model import structure_of
from ..paths.tile import tile_width
from ..xla import devices
from .job import Job
from .moments import Sums
from .quantiles import BINS

_CPU_BYTES, _CPU_BYTES_OF_SUMS = 12 * 2**20, 2 * 2**20  # of a chunk's results, with and without all paths' values
_CPU_WORK = 2**26  # in a chunk, so that progress and Ctrl-C stay prompt; the unit is that of `Job.work`
_A_MOMENT = 2**23  # of work, which may be wasted to spare a compilation
_USUAL_TIMES = 128
_WIDEST = 2**21  # lanes on an accelerator: enough to fill one, and to hide a launch


class Layout(NamedTuple):
    """A chunk is at most `groups` × `tiles` tiles, each of `points` grid points × `lanes` paths.

    On a CPU its code has room for more tiles and saved times, so that other studies can use it too.
    """

    groups: int
    tiles: int
    points: int
    lanes: int
    tile_room: int = 1
    time_room: int | None = None

    @property
    def block(self) -> int:
        """The grid points in a chunk."""
        return self.groups * self.points

    @property
    def paths(self) -> int:
        """The paths of each grid point in a chunk."""
        return self.tiles * self.lanes


def _floor_power(number: float) -> int:
    return 1 << max(int(number), 1).bit_length() - 1


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are no larger than `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def _path_bytes(job: Job) -> int:
    return (job.rows + 8 * job.distributed_rows // len(job.span.times)) * np.dtype(job.dtype).itemsize


def _time_room(job: Job) -> int:
    """For more than the job's saved times. Unused room is filled with zeros, which only a large study notices."""
    times = len(job.span.times)
    is_large = job.design.points * job.paths * job.size * _USUAL_TIMES > 16 * _A_MOMENT
    few_times, many_steps = (64, 2048) if job.quantiles else (16, 256)  # quantiles need room for each path
    is_negligible = times > few_times or (job.effort >= many_steps and job.paths >= 256)
    if times < _USUAL_TIMES and (is_negligible or not is_large):
        return _USUAL_TIMES
    step = _floor_power(times / 4)
    return (times // step + 1) * step


def _is_tiny(job: Job) -> bool:
    """Whether a tile of twice the width stays in the first cache, is brief, and has no lane that waits for another."""
    structure = structure_of(job.model)
    is_plain = not (job.scheme.whole or structure.events) and sum(noise.size for noise in structure.all_noises) <= 2
    return is_plain and job.size == 1 and 2 * tile_width(job.model) * job.work <= _A_MOMENT


def _cpu_tile(job: Job, paths: int, threads: int) -> tuple[int, int]:
    """A tile's grid points, and its lanes for each, when a chunk has at most `paths` paths of a point."""
    width = tile_width(job.model) * (2 if job.design.points < 4 and _is_tiny(job) else 1)
    if job.design.points * job.work * width * math.ceil(job.paths / paths) <= _A_MOMENT:
        paths = max(paths, width)
    elif job.design.points >= 4 and job.design.points * job.paths < 2 * width * threads:
        width = max(_floor_power(job.design.points * job.paths / threads / 2), 8)
    if job.design.points >= 4:  # a point's statistics are cheaper on more lanes
        width *= 2
    # Points of a tile share their noise; each also brings a histogram.
    sharing = (4 if job.distributed_rows < 1024 else 1) if job.quantiles and paths > width else 8
    points = _even_share(job.design.points, max(min(sharing, width // 8), _floor_power(width / paths)))
    lanes = max(width // _floor_power(points), 1)
    if points >= 8 and paths < 8 * lanes:  # then the points fill the vectors, and no lane need be idle
        return points, _even_share(paths, lanes)
    if job.design.points < 4 and job.work * lanes > _A_MOMENT:  # even one tile is worth sharing
        paths = min(paths, max(math.ceil(job.paths / threads), 16))
    return points, min(lanes, 8 * math.ceil(paths / 8))


def _cpu_layout(job: Job, chunk_paths: int | None, threads: int) -> Layout:
    paths = min(job.paths, chunk_paths or job.paths)
    points, lanes = _cpu_tile(job, paths, threads)
    time_room = _time_room(job)
    numbers = len(Sums._fields) + (lanes if job.quantiles else min(job.keep_paths, lanes))  # of a row at a point
    elements = sum(math.prod(v.shape[1:]) for v in job.variables if v.origin != "outcome")
    tile_bytes = time_room * elements * points * numbers * np.dtype(job.dtype).itemsize
    tile_room = _floor_power(min((_CPU_BYTES if job.quantiles else _CPU_BYTES_OF_SUMS) / tile_bytes, 256))
    most_tiles = min(tile_room, _floor_power(_CPU_WORK / (job.work * points * lanes)))
    tiles = min(math.ceil(paths / lanes), most_tiles)
    all_groups = math.ceil(job.design.points / points)
    groups = 1 if job.binned else _even_share(all_groups, min(most_tiles // tiles, all_groups // (4 * threads)))
    return Layout(groups, tiles, points, lanes, tile_room, time_room)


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


def make_layout(job: Job, chunk_paths: int | None, hosts: int) -> Layout:
    if devices.loop_shape() == "tiled":
        return _cpu_layout(job, chunk_paths, hosts * len(devices.thread_devices()))
    return _accelerator_layout(job, chunk_paths, hosts * len(devices.local()))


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
