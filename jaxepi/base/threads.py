"""Threads that an interrupted program can leave behind, since a call into XLA cannot be stopped."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import Any

_NAME = "jaxepi"
_GRACE = 2  # seconds that the work in hand gets after an interruption


class Stopped(Exception):
    """The run is ending, and nobody waits for this task."""


class DaemonPool(Executor):
    """A pool like `ThreadPoolExecutor`, which would keep Python from exiting until its work has ended."""

    def __init__(self, count: int) -> None:
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._is_closed = False
        self._threads = [threading.Thread(target=self._serve, name=_NAME, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def _serve(self) -> None:
        while task := self._tasks.get():
            future, work = task
            try:
                if self._is_closed:
                    raise Stopped
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)
            del task, future, work  # an idle thread must not keep a result in memory

    def submit(self, work: Callable[..., Any], /, *args: Any, **keywords: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._tasks.put((future, lambda: work(*args, **keywords)))
        return future

    def close(self, *, interrupted: bool) -> None:
        """Drop the tasks that have not begun, and wait for the others: only briefly after an interruption."""
        self._is_closed = True
        for _ in self._threads:
            self._tasks.put(None)
        deadline = time.monotonic() + _GRACE
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0) if interrupted else None)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close(interrupted=kind is not None and issubclass(kind, KeyboardInterrupt | SystemExit | Stopped))


def any_left_behind() -> bool:
    """Tell whether a pool's thread is still at work."""
    return any(thread.name == _NAME for thread in threading.enumerate())


def result_unless_stopped(future: Future[Any], stop: threading.Event | None) -> Any:
    """Wait for the result, or raise `Stopped` within a second of `stop`."""
    while stop is not None and not wait([future], timeout=1).done:
        if stop.is_set():
            raise Stopped
    return future.result()
