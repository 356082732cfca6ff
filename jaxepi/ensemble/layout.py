"""How large a chunk is, and whether a study fits in memory."""

import math
from typing import NamedTuple

import numpy as np

from ..backend import devices
from ..base import resources
from ..base.errors import JaxepiError
from .job import Job
from .quantiles import BINS

_A_MOMENT = 2**23  # of work, which may be wasted to spare a compilation; the unit is that of `Job.work`
_USUAL_TIMES = 128
_FULL_VECTORS = 64  # paths
_MOST_GROUPS = 64
_MOST_COUNTS = 2**26  # in the histograms of one tile


class Layout(NamedTuple):
    """A chunk is at most `groups` × `points` grid points with `paths` paths each. It runs in tiles of `points` × `lanes`.

    Its code has room for more saved times than the study's, so that other studies can use it too.
    """

    groups: int
    points: int
    lanes: int
    paths: int
    time_room: int

    @property
    def block(self) -> int:
        """The grid points in a chunk."""
        return self.groups * self.points

    @property
    def grain(self) -> int:
        """The paths of a point of which a task should have a multiple, so that no work is wasted."""
        return self.lanes if self.points > 1 else min(self.lanes, _FULL_VECTORS)


def _floor_power(number: float) -> int:
    return 1 << max(int(number), 1).bit_length() - 1


def _even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts of `total` that are no larger than `most`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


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


def _path_bytes(job: Job) -> int:
    elements = sum(math.prod(v.shape[1:]) for v in job.variables if v.origin != "outcome")
    return _time_room(job) * elements * np.dtype(job.dtype).itemsize


def make_layout(job: Job, chunk_paths: int | None, threads: int) -> Layout:
    """Return tiles that fill a device, in chunks that are brief enough for progress and Ctrl-C to stay prompt."""
    capacity, all_points = devices.capacity(), job.design.points
    brief = max(capacity.work // job.work // _FULL_VECTORS, 1) * _FULL_VECTORS  # paths
    paths = min(job.paths, chunk_paths or job.paths, brief)
    width = capacity.tile(min(all_points * paths, brief, math.ceil(all_points * job.paths / threads)), _path_bytes(job))
    points, lanes = 1, min(width, capacity.tile(paths, _path_bytes(job)))
    if all_points > 1 and paths <= max(width // 8, 8):  # several points must share a tile to fill it
        most = _MOST_COUNTS // (job.distributed_rows * BINS) if job.binned else all_points
        points, lanes = _even_share(all_points, min(width // paths, most)), paths
        lanes += -lanes % (16 // math.gcd(points, 16)) if lanes >= 64 else 0
        while points * lanes % 16:
            points += 1
    import os; lanes = int(os.environ.get("LANES", lanes))
    if job.quantiles:  # they need the values of each tile
        return Layout(1, points, lanes, min(paths, lanes), _time_room(job))
    room = capacity.bytes // (points * _path_bytes(job) * (5 + min(job.keep_paths, lanes)))
    all_groups = math.ceil(all_points / points)
    groups = _floor_power(min(brief // (points * paths), room, all_groups // (4 * threads), _MOST_GROUPS))
    return Layout(groups, points, lanes, paths, _time_room(job))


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
    chunk = 3 * layout.points * layout.lanes * _path_bytes(job)
    working = threads * layout.block * 2 * sketch
    smaller_chunks = "save_at times or chunk_paths, or quantiles=()"
    if (own_memory := devices.capacity().memory) is None:
        working += threads * chunk
    else:
        _require_room(2 * chunk, own_memory, "the device", smaller_chunks)
    smaller_result = "grid points, save_at times, quantiles or keep_paths"
    fewer = smaller_result if result > working else smaller_chunks
    _require_room(result + working, resources.memory_bytes(), "this machine", fewer)
