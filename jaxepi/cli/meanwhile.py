"""Uses the time in which a command waits for the compiler, which leaves Python and most cores idle."""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from typing import Any

import jax

from ..backend.compiling import is_quick

_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"  # JAX reports this just before it compiles
_FOR_RESULTS = ("xarray", "h5netcdf", "matplotlib.figure", "matplotlib.backends.backend_agg")


def _starts_compiler(event: str, details: dict[str, Any]) -> bool:
    return event == _LOWERED and not is_quick(details.get("fun_name", ""))


def import_while_compiling() -> None:
    """The libraries that store and draw results. Any earlier, their import would only delay the tracing."""

    def import_all() -> None:
        for name in _FOR_RESULTS:
            with contextlib.suppress(Exception):  # the command meets it again where it needs the library
                importlib.import_module(name)

    thread, once = threading.Thread(target=import_all), threading.Lock()

    def start(event: str, duration_secs: float, **details: Any) -> None:
        if _starts_compiler(event, details) and once.acquire(blocking=False):
            thread.start()

    jax.monitoring.register_event_duration_secs_listener(start)


@contextlib.contextmanager
def compiling() -> Iterator[threading.Event]:
    """An event that is set when the compiler starts, or when the block ends."""
    started = threading.Event()

    def note(event: str, duration_secs: float, **details: Any) -> None:
        if _starts_compiler(event, details):
            started.set()

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield started
    finally:
        started.set()
        jax.monitoring.unregister_event_duration_listener(note)
