"""The memory that a filter needs. Each device that it runs on holds all the particles, and all of their past."""

import math

from ..base import resources
from ..base.errors import JaxepiError
from ..backend import devices

_USABLE = 0.8


def most_copies(needed: float) -> int:
    """Return how many cores can each hold `needed` bytes, and refuse a filter that the local devices cannot hold."""
    local = devices.local()
    limit = (local[0].memory_stats() or {}).get("bytes_limit")
    available = limit or resources.memory_bytes() / len(local)  # the CPU's devices share the machine's memory
    if needed > _USABLE * available:
        whose = "this machine" if not limit and len(local) == 1 else "each device"
        raise JaxepiError(
            f"The particles need about {needed / 1e9:,.1f} GB of memory, and {whose} has {available / 1e9:,.1f} GB. "
            "Use fewer paths."
        )
    return math.floor(min(_USABLE * available / needed, 2**20))
