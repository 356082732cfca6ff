"""Sizes a filter's arrays for the device, and refuses a filter that its memory cannot hold."""

import math
from typing import NamedTuple

from ..backend import devices
from ..base import resources
from ..base.errors import JaxepiError

_USABLE = 0.8  # share of the memory
_ROUND = 64  # lanes; kernels are fastest for a multiple of it


class Layout(NamedTuple):
    """The sizes for which a filter is compiled."""

    paths: int
    longest: int  # interval, in steps
    cohorts: int  # that run side by side
    capacity: devices.Capacity

    @property
    def lanes(self) -> int:
        """The length of the arrays that have an element for each particle."""
        return lanes_for(self.paths)

    def ancestors_at_once(self, bytes_each: int) -> int:
        """Return how many particles the backward pass takes at a time. Seldom are more than an eighth needed."""
        return min(self.capacity.tile(max(self.lanes // 8, _ROUND), bytes_each), self.lanes)


def lanes_for(paths: int) -> int:
    return paths + -paths % _ROUND if paths > 1 else 1


def _available() -> int:
    return devices.capacity().memory or resources.memory_bytes()


def require_bytes(needed: float) -> None:
    """Refuse particles that need more memory than the device has."""
    if needed > _USABLE * (available := _available()):
        whose = "the device" if devices.capacity().memory else "this machine"
        raise JaxepiError(
            f"The particles need about {needed / 1e9:,.1f} GB of memory, and {whose} has {available / 1e9:,.1f} GB. "
            "Use fewer paths."
        )


def most_copies(needed: float) -> int:
    """Return how many filters of so many bytes one thread may run side by side, while the others do the same."""
    threads = devices.thread_devices()
    sharing = threads.count(threads[0]) if devices.capacity().memory else len(threads)
    return max(math.floor(_USABLE * _available() / sharing / needed), 1)


def even_share(count: int, most: int) -> int:
    """Return the least size that splits `count` things into as few groups as a size of `most` does."""
    return math.ceil(count / math.ceil(count / max(most, 1)))
