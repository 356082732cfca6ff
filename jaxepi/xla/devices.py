"""The devices at hand, the loop shape that suits them, and the threads that feed them."""

import collections
import contextlib
import queue
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, Literal, TypeAlias, TypeVar

import jax

from ..base import checks, resources
from ..base.threads import DaemonPool, result_unless_stopped

Item = TypeVar("Item")
Result = TypeVar("Result")
Device: TypeAlias = Any  # `jax.Device` is made at run time, so type checkers cannot use it

# tiled: for CPUs. Narrow tiles that stay in cache, and the noise drawn a block of steps at a time.
# unrolled: for GPUs and TPUs. One wide array, the noise inline, and a block of steps in one kernel.
# reversible: for single paths. Fixed trip counts and checkpoints, so that reverse mode works.
LoopShape = Literal["tiled", "unrolled", "reversible"]

# JAX's settings that a `with` block makes for one thread, and that change results or help to debug them.
_SETTINGS = (
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "debug_nans",
    "debug_infs",
    "disable_jit",
    "log_compiles",
)


def local() -> list[Device]:
    """The local devices, or the one that `jax.default_device` has chosen."""
    return checks.default_devices()


def loop_shape() -> LoopShape:
    return "tiled" if local()[0].platform == "cpu" else "unrolled"


def thread_devices() -> list[Device]:
    """The device of each thread that feeds one.

    XLA runs a CPU loop on one core, so each core gets a thread. An accelerator gets two, so
    that one has a chunk queued while the other reads its results.
    """
    devices = local()
    if devices[0].platform != "cpu":
        return devices * 2
    return [devices[i % len(devices)] for i in range(max(resources.cores(), len(devices)))]


class DeviceThreads:
    """Threads that work on the local devices in the precision `dtype`, with their maker's settings.

    Use it in a `with` block.
    """

    def __init__(self, dtype: str) -> None:
        devices = thread_devices()
        self.dtype = dtype
        self.count = len(devices)
        self._settings = {name: jax.config.values[f"jax_{name}"] for name in _SETTINGS}
        # An accelerator's two threads take turns on it.
        self.side_by_side = len(devices) if devices[0].platform == "cpu" else len(set(devices))
        self._pool = DaemonPool(self.count)
        self._idle: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for device in devices:
            self._idle.put(device)
        self._compiling: dict[Hashable, threading.Lock] = {}
        self._compiled: set[Hashable] = set()

    def __enter__(self) -> "DeviceThreads":
        return self

    def __exit__(self, *error: Any) -> None:
        self._pool.__exit__(*error)

    def _on_idle_device(self, work: Callable[[Item], Result], item: Item) -> Result:
        device = self._idle.get()
        try:
            with checks.precision(self.dtype), jax.default_device(device), contextlib.ExitStack() as settings:
                for name, value in self._settings.items():
                    settings.enter_context(getattr(jax, name)(value))
                return work(item)
        finally:
            self._idle.put(device)

    def map(
        self, work: Callable[[Item], Result], items: Iterable[Item], stop: threading.Event | None = None
    ) -> Iterator[Result]:
        """`work(item)` for each item, in order, and never far ahead of the reader. `stop` ends the wait."""
        ahead: collections.deque[Future[Result]] = collections.deque()
        for item in items:
            ahead.append(self._pool.submit(self._on_idle_device, work, item))
            if len(ahead) >= 2 * self.count:
                yield result_unless_stopped(ahead.popleft(), stop)
        while ahead:
            yield result_unless_stopped(ahead.popleft(), stop)

    @contextlib.contextmanager
    def compiling_once(self, program: Hashable) -> Iterator[None]:
        """Around a jitted call inside `work`: while one thread compiles `program` for a device, the others wait."""
        key = local()[0], program
        with self._compiling.setdefault(key, threading.Lock()):
            if key not in self._compiled:
                yield
                self._compiled.add(key)
                return
        yield


def described(devices: Iterable[Device]) -> str:
    """Such as "4 × NVIDIA A100"."""
    return ", ".join(f"{n} × {kind}" for kind, n in collections.Counter(d.device_kind for d in devices).items())
