"""Works out a task's totals, chunk by chunk, on one device."""

import dataclasses
import threading
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import JaxepiError
from ..model.model import structure_of
from ..paths import faults
from ..paths.crossing import make_barrier
from ..paths.diffusion import Path
from ..paths.noise import words
from ..paths.process import Process, counts_cases, prepared, timed, whole_path, with_extras
from ..xla import devices
from . import kernels, quantiles
from .job import Job
from .layout import Layout
from .moments import Moments
from .outcomes import counting_infections, counting_people
from .totals import Task, TaskTotals, earlier, no_faults


class Stopped(Exception):
    """The run is ending, and nobody waits for this task."""


def chunks(first: int, count: int, most: int) -> Iterator[tuple[int, int]]:
    """Runs of at most `most` paths, none of which crosses a multiple of 2³²."""
    end = first + count
    while first < end:
        size = min(most, end - first, 2**32 - first % 2**32)
        yield first, size
        first += size


def _by_point(variables: list[Array], points: int, paths: int) -> np.ndarray:
    """The first `paths` paths of `ChunkResult.values`, on the host as [point, row, path]."""
    parts = []
    for values in variables:
        lanes = values.shape[-1]
        if next(iter(values.devices())).platform != "cpu":  # only what is needed leaves an accelerator
            values = values[..., :paths]
        tiles = np.asarray(values)[:, : -(-paths // lanes)]
        own = kernels.by_point(tiles, paths)[:points]
        parts.append(own if own.dtype.kind == "f" else np.where(own < 0, np.nan, own))
    return np.concatenate(parts, 1)


def _process(job: Job, compensates: bool) -> Process:
    if job.scheme.whole:
        return whole_path(job.scheme, job.level, tracks_peak=job.outcomes)
    barrier = None if job.level is None else make_barrier(job.model, job.scheme, job.level)
    watched = counts_cases(job.model)
    return Path(job.scheme, barrier, compensates=compensates, tracks_peak=job.outcomes, tracks_fewest=watched)


class Worker:
    """Shared by a run's threads."""

    def __init__(
        self, job: Job, layout: Layout, chunk_paths: int | None, compensates: bool, threads: devices.DeviceThreads
    ) -> None:
        self.job = job
        self.chunk_paths = chunk_paths
        self.threads = threads
        self.stop = threading.Event()
        self.model = job.model
        if job.outcomes and job.model.transmission:
            self.model = (counting_people if job.scheme.whole else counting_infections)(job.model)
        self.model = prepared(self.model, job.scheme, job.dtype)
        process = _process(job, compensates)
        self.path, self.clock = timed(job.model, job.scheme, process, *job.span[:3], devices.loop_shape())
        kinds = tuple(variable.kind for variable in job.variables)
        self.plan = kernels.Plan(layout, devices.loop_shape(), kinds, len(job.distributed), 0, job.check_step)

    def totals(self, task: Task, scale: np.ndarray | None, final: bool) -> TaskTotals:
        """With the points' histogram `scale` it counts into bins. With `final` it gives quantiles."""
        # Each task starts with the fast code, so that which code ran it does not depend on the threads' timing.
        fast = self.path
        if isinstance(fast, Path):
            fast = dataclasses.replace(fast, assumes_positive=not structure_of(self.model).has_root_noise)
        totals = self._attempt(task, scale, final, fast) or self._attempt(task, scale, final, self.path)
        assert totals is not None
        if final and totals.values is not None:
            exact = quantiles.exact(totals.values, self.job.distributed, self.job.quantiles)
            return totals._replace(values=None, quantiles=exact.swapaxes(0, 1))
        return totals

    def _pilot_scale(self, task: Task, path: Process) -> np.ndarray:
        """The points' histogram scales. The pilot's values never leave the device."""
        pilot = task._replace(count=self.job.pilot_paths)
        _, paths, results = zip(*self._run_chunks(pilot, None, path, self._plan(sampling=True)))
        scale = kernels.fit_scales([result.values for result in results], self.plan.kinds, paths)
        return np.asarray(scale)[:, : task.end - task.begin]

    def _read_quantiles(self, counts: list[Array], scale: np.ndarray) -> np.ndarray:
        """[point, 2, row, level]. The histograms never leave the device."""
        job = self.job
        ranks, _ = quantiles.ranks(job.quantiles, job.paths)
        places = kernels.find_places(counts, ranks.astype(np.int32), self.plan.layout.block)
        places = quantiles.Places(*(np.asarray(field)[:, : scale.shape[1]] for field in places))
        return quantiles.from_places(places, scale, job.distributed, job.quantiles, job.paths).swapaxes(0, 1)

    def _plan(self, sampling: bool) -> kernels.Plan:
        """With `sampling`, every path's values come back."""
        layout = self.plan.layout
        if sampling and self.job.binned:
            layout = layout.narrowed(self.job.pilot_paths)
        return self.plan._replace(
            layout=layout, returned=layout.lanes if sampling else min(self.job.kept, layout.lanes)
        )

    def _run_chunks(
        self, task: Task, scale: np.ndarray | None, path: Process, plan: kernels.Plan
    ) -> Iterator[tuple[int, int, kernels.ChunkResult]]:
        """Each chunk's first path, number of paths and result. The last point is repeated to fill the layout."""
        job = self.job
        padded = np.minimum(np.arange(plan.layout.block), task.end - task.begin - 1)
        varied = with_extras(job.model, job.scheme, job.design.at(job.model, task.begin + padded), job.dtype)
        scales = [] if scale is None else [scale[:, padded][..., variable.rows] for variable in job.distributed]
        inputs = jax.device_put((self.model, path, self.clock, varied, words(job.seed), scales))
        counts = [jnp.zeros(own[0].size * quantiles.BINS, jnp.int32) for own in scales]
        for first, count in chunks(task.first, task.count, min(plan.layout.paths, self.chunk_paths or 2**31)):
            if self.stop.is_set():
                raise Stopped
            with self.threads.compiling_once((plan, path.assumes_positive, scale is None)):
                result = kernels.run_chunk(*inputs, counts, words(first), np.int32(count), plan)
            counts = result.counts
            yield first, count, result

    def _require_few_enough_events(self, found: np.ndarray) -> None:
        """Each further tile would take minutes to say the same."""
        for time, code in found[np.isfinite(found[:, 0]) & (found[:, 1] == faults.TOO_MANY_EVENTS)]:
            raise JaxepiError(faults.explained(self.model, int(code), time, self.job.dtype))

    def _attempt(self, task: Task, scale: np.ndarray | None, final: bool, path: Process) -> TaskTotals | None:
        """None if a path that was assumed positive went negative, or failed, which going negative may have caused."""
        job = self.job
        points = task.end - task.begin
        if final and job.binned:
            scale = self._pilot_scale(task, path)
        sampling = bool(job.quantiles) and scale is None
        plan = self._plan(sampling)
        moments = None
        flags, first_faults = np.zeros((points, 3), np.int64), no_faults(points)
        returned = []
        for first, count, result in self._run_chunks(task, scale, path, plan):
            new = Moments.from_sums(np.asarray(result.sums)[:, :points], count, job.whole_rows)
            moments = new if moments is None else moments.merge(new)
            flags += np.asarray(result.flags)[:points]
            if path.assumes_positive and flags[:, :2].any():
                return None
            if result.faults is not None:
                first_faults = earlier(first_faults, np.asarray(result.faults)[:points])
                self._require_few_enough_events(first_faults)
            wanted = count if sampling else min(count, job.kept - first)
            if wanted > 0:
                returned.append(_by_point(result.values, points, wanted))
        assert moments is not None
        values = np.concatenate(returned or [np.zeros((points, job.distributed_rows, 0))], -1)
        kept = quantiles.natural(values[..., : max(job.kept - task.first, 0)], job.distributed)
        totals = TaskTotals(task, moments.mean, moments.spread, flags, first_faults, kept, values if sampling else None)
        if scale is None:
            return totals
        if final:
            return totals._replace(quantiles=self._read_quantiles(result.counts, scale))
        bins = [np.asarray(own).reshape(plan.layout.block, -1, quantiles.BINS)[:points] for own in result.counts]
        return totals._replace(counts=np.concatenate(bins, 1))
