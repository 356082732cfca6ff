"""Turns a task into a tally, chunk by chunk, on one device."""

import contextlib
import dataclasses
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..paths.clock import make_clock
from ..paths.crossing import make_barrier
from ..paths.noise import words
from ..paths.walkers import Path
from ..xla import backend
from . import kernels, quantiles
from .job import Job
from .layout import Layout
from .ledger import Tally, Task
from .moments import Moments
from .outcomes import counting_infections


class Stopped(Exception):
    """The run is ending, and nobody waits for this task."""


def chunks(first: int, count: int, most: int) -> Iterator[tuple[int, int]]:
    """Runs of at most `most` paths, none of which crosses a multiple of 2³²."""
    end = first + count
    while first < end:
        size = min(most, end - first, 2**32 - first % 2**32)
        yield first, size
        first += size


def _by_point(values: list[Any], points: int, paths: int) -> np.ndarray:
    """The first `paths` paths of a chunk's variables, on the host as [point, row, path]."""
    parts = []
    for v in values:
        groups, _, rows, width, lanes = v.shape
        if v.device.platform != "cpu":  # only what is needed leaves an accelerator
            v = v[..., :paths]
        v = np.asarray(v)[:, : -(-paths // lanes)]
        parts.append(v.transpose(0, 3, 2, 1, 4).reshape(groups * width, rows, -1)[:points, :, :paths])
    return np.concatenate(parts, 1)


class Worker:
    """Shared by a run's threads."""

    def __init__(self, job: Job, layout: Layout, chunk_paths: int | None, compensate: bool) -> None:
        self.job, self.chunk_paths, self.stop = job, chunk_paths, threading.Event()
        self.model = counting_infections(job.model) if job.outcomes and job.model.transmission else job.model
        barrier = None if job.level is None else make_barrier(job.model, job.scheme, job.level)
        self.path = Path(job.scheme, barrier, compensate=compensate, peaks=job.outcomes)
        self.clock = make_clock(job.t_end, job.steps, job.times, backend.shape())
        kinds = tuple(v.kind for v in job.variables)
        self.plan = kernels.Plan(layout, backend.shape(), kinds, len(job.distributed), 0, job.check_step)
        self._compiled: dict[Any, threading.Lock | None] = {}

    def _run_chunk(self, key: Any, *args: Any) -> Any:
        """Only one thread compiles the kernel that `key` stands for."""
        lock = self._compiled.setdefault(key, threading.Lock())
        with lock or contextlib.nullcontext():
            result = kernels.run_chunk(*args)
        self._compiled[key] = None
        return result

    def tally(self, task: Task, scale: np.ndarray | None, final: bool, device: Any) -> Tally:
        """With the points' histogram `scale` it counts into bins; with `final` it gives quantiles."""
        with checks.precision(self.job.dtype), jax.default_device(device):
            # Each task starts hopeful, so that which code ran it does not depend on the threads' timing.
            hopeful = dataclasses.replace(self.path, hopeful=not self.model._structure.rough)
            tally = self._tally(task, scale, hopeful, device) or self._tally(task, scale, self.path, device)
        assert tally is not None
        if final and tally.values is not None:
            found = quantiles.exact(tally.values, self.job.distributed, self.job.quantiles)
            return tally._replace(values=None, quantiles=found.swapaxes(0, 1))
        return tally

    def _tally(self, task: Task, scale: np.ndarray | None, path: Path, device: Any) -> Tally | None:
        """None if a hopeful path went negative, or failed, which going negative may have caused."""
        job, plan, points = self.job, self.plan, task.end - task.begin
        sampling = bool(job.quantiles) and scale is None
        if sampling and job.binned:
            plan = plan._replace(layout=plan.layout.narrowed(job.pilot_paths))
        plan = plan._replace(returned=plan.layout.lanes if sampling else min(job.kept, plan.layout.lanes))
        padded = np.minimum(np.arange(plan.layout.block), points - 1)
        varied = job.design.at(job.model, task.begin + padded)
        scales = [] if scale is None else [scale[:, padded][..., v.rows] for v in job.distributed]
        inputs = jax.device_put((self.model, path, self.clock, varied, words(job.seed), scales))
        counts = jax.device_put([np.zeros(s[0].size * quantiles.BINS, np.int32) for s in scales])
        total, flags, taken = None, np.zeros((points, 2), np.int64), []
        for first, count in chunks(task.first, task.count, min(plan.layout.paths, self.chunk_paths or 2**31)):
            if self.stop.is_set():
                raise Stopped
            key = device, plan, path.hopeful, sampling
            counts, sums, flagged, values = self._run_chunk(key, *inputs, counts, words(first), np.int32(count), plan)
            moments = Moments.from_sums(np.asarray(sums)[:, :points], count)
            total = moments if total is None else total.merge(moments)
            flags += np.asarray(flagged)[:points]
            if path.hopeful and flags.any():
                return None
            if (wanted := count if sampling else min(count, job.kept - first)) > 0:
                taken.append(_by_point(values, points, wanted))
        assert total is not None
        seen = np.concatenate(taken or [np.zeros((points, job.distributed_rows, 0))], -1)
        kept = quantiles.natural(seen[..., : max(job.kept - task.first, 0)], job.distributed)
        tally = Tally(task, total.mean, total.spread, flags, kept, seen if sampling else None)
        if scale is None:
            return tally
        bins = [np.asarray(c).reshape(len(padded), -1, quantiles.BINS)[:points] for c in counts]
        return tally._replace(counts=np.concatenate(bins, 1))
