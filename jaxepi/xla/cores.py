"""Runs one program on several cores of a CPU. XLA gives a loop one core, and so each core must be a device."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ..base import resources
from .devices import Device, local

T = TypeVar("T")
_MOST = 16
_ONE_AT_A_TIME = threading.Lock()  # two programs could each wait for a core that the other holds


@functools.cache
def _cores() -> tuple[Device, ...]:
    """Of a client of their own, so that `jax.devices()` stays as the user has it."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=min(resources.cores(), _MOST))
        return tuple(client.devices())
    except (ImportError, TypeError):  # it is no stable part of JAX
        return ()


def on_cores(run: Callable[[Any, tuple[Device, ...]], T], inputs: Any, most: int) -> T:
    """`run(inputs, devices)` on the local devices; or, if that is one CPU and nothing is traced, on `most` cores."""
    devices = tuple(local())
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((inputs, jnp.zeros(()))))
    if is_traced or most < 2 or len(devices) > 1 or devices[0].platform != "cpu" or len(_cores()) < 2:
        return run(inputs, devices)
    with _ONE_AT_A_TIME:
        return jax.tree.map(jnp.asarray, jax.device_get(run(jax.device_get(inputs), _cores()[:most])))
