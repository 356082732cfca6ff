"""Deals a study's tasks out to the threads, devices and hosts, and adds up their tallies."""

import collections
import contextlib
import itertools
import math
import queue
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from ..base.progress import progress_bar
from ..xla import backend
from . import hosts
from .checkpoint import Checkpoint
from .layout import Layout
from .ledger import Ledger, Tally, Task
from .worker import Stopped, Worker

T = TypeVar("T")
_TASK_WORK = {"tiled": 2**26, "unrolled": 2**34}  # path-steps: a fraction of a second


@contextlib.contextmanager
def device_threads() -> Iterator[Callable[[Callable[[Any, Any], T], Iterable[Any]], Iterator[T]]]:
    """A `map` of `work(item, device)` over the local devices, in order and only a little ahead."""
    devices = backend.workers()
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def on_device(work: Callable[[Any, Any], T], item: Any) -> T:
        device = idle.get()
        try:
            return work(item, device)
        finally:
            idle.put(device)

    def ordered(work: Callable[[Any, Any], T], items: Iterable[Any]) -> Iterator[T]:
        ahead: collections.deque[Future[T]] = collections.deque()
        for item in items:
            ahead.append(pool.submit(on_device, work, item))
            if len(ahead) >= 2 * len(devices):
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()

    pool = ThreadPoolExecutor(len(devices))
    try:
        yield ordered
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _stopping_between_tallies(stop: threading.Event) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into `stop`, and deliver them once the block has saved its state."""
    caught: list[int] = []
    previous = {}

    def note(number: int, _: Any) -> None:
        caught.append(number)
        stop.set()

    if threading.current_thread() is threading.main_thread():
        numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) not in (None, signal.SIG_IGN)]
        previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
            raise KeyboardInterrupt  # the program's own handler returned, but there is no result


def _blocks(ledger: Ledger, size: int) -> Iterator[tuple[int, int, int]]:
    """Runs of up to `size` unfinished grid points that have the same number of paths done."""
    done = ledger.done
    edges = np.r_[0, np.flatnonzero(np.diff(done)) + 1, len(done)]
    for left, right in itertools.pairwise(edges.tolist()):
        if done[left] < ledger.job.paths:
            yield from ((begin, min(begin + size, right), int(done[left])) for begin in range(left, right, size))


def next_tasks(ledger: Ledger, layout: Layout, workers: int, shape: backend.Shape) -> list[Task]:
    """Tasks that can run side by side. Few histograms are open at a time, which bounds memory."""
    job, tasks = ledger.job, []
    most = workers * (64 if jax.process_count() == 1 else 4)
    blocks = list(itertools.islice(_blocks(ledger, layout.block), workers if job.binned else most))
    sampling = [block for block in blocks if job.binned and block[2] < job.pilot_paths]
    for begin, end, done in sampling or blocks:
        stop = job.pilot_paths if sampling else job.paths
        wanted = _TASK_WORK[shape] * (2 if job.binned else 1) / (layout.block * (job.steps + len(job.times)))
        parts = max(math.ceil((stop - done) / wanted), math.ceil(workers / len(sampling or blocks)))
        if parts > 1:
            parts += -parts % workers  # so that all finish together
        size = layout.paths * min(math.ceil((stop - done) / parts / layout.paths), max(2**30 // layout.paths, 1))
        for first in range(done, stop, size):
            tasks.append(Task(begin, end, first, min(size, stop - first)))
            if len(tasks) == most:
                return tasks
    return tasks


def run(ledger: Ledger, worker: Worker, workers: int, checkpoint: Checkpoint | None, progress: bool | None) -> None:
    """Fill the ledger. `workers` counts the threads of all processes."""
    job = ledger.job

    def work(task: Task, device: Any) -> Tally:
        scale = None
        if task.begin in ledger.histograms:
            scale = np.stack([ledger.histograms[point].scale for point in range(task.begin, task.end)], 1)
        return worker.tally(task, scale, task.count == job.paths and not ledger.retains, device)

    def work_all(tasks: Sequence[Task]) -> Iterator[Tally]:
        return ordered(work, tasks)

    total, done = job.design.points * job.paths, int(ledger.done.sum())
    with (
        _stopping_between_tallies(worker.stop) if checkpoint else contextlib.nullcontext(),
        progress_bar(total, "paths", progress if hosts.is_first() else False, done) as bar,
        device_threads() as ordered,
    ):
        try:
            while tasks := next_tasks(ledger, worker.plan.layout, workers, worker.plan.shape):
                for tally in hosts.share(tasks, work_all):
                    ledger.add(tally)
                    bar.update((tally.task.end - tally.task.begin) * tally.task.count)
                    if checkpoint:
                        checkpoint.save_if_due(ledger)
        except (Stopped, hosts.HostLost) as error:
            if checkpoint:
                checkpoint.save(ledger)
            if not isinstance(error, Stopped):
                raise
        else:
            if checkpoint:
                checkpoint.save(ledger)
        finally:
            worker.stop.set()
