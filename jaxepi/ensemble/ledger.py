"""The statistics of a study so far, which grow by tallies and never with the number of paths."""

from typing import NamedTuple

import numpy as np

from . import quantiles
from .job import Job
from .moments import Moments
from .quantiles import Histogram

_SMALL = 2**26  # bytes of sketches that a checkpoint keeps however short the run


class Task(NamedTuple):
    """The paths `first` to `first + count` at the grid points `begin` to `end`."""

    begin: int
    end: int
    first: int
    count: int  # type: ignore[assignment]


class Tally(NamedTuple):
    """A task's statistics, each with the grid point as its first axis. It has one of the last three."""

    task: Task
    mean: np.ndarray
    spread: np.ndarray
    flags: np.ndarray
    kept: np.ndarray
    values: np.ndarray | None = None
    counts: np.ndarray | None = None
    quantiles: np.ndarray | None = None


class Ledger:
    """Each grid point has taken its paths in order, up to `done`."""

    ARRAYS = ("done", "mean", "spread", "flags", "kept", "quantiles")

    def __init__(self, job: Job, *, extensible: bool = False) -> None:
        self.job = job
        points, rows = job.design.points, job.distributed_rows
        has_logs = any(v.kind == "log" for v in job.distributed)
        self.done = np.zeros(points, np.int64)
        self.mean, self.spread = np.zeros((points, job.rows)), np.zeros((points, job.rows))
        self.flags = np.zeros((points, 2), np.int64)  # clipped and failed paths
        self.kept = np.zeros((points, rows, job.kept), "float64" if has_logs else job.dtype)
        self.quantiles = np.zeros((points, 2, rows, len(job.quantiles)))  # values and errors
        self.samples: dict[int, list[np.ndarray]] = {}
        self.histograms: dict[int, Histogram] = {}
        # A finished point needs its sketch only if more paths are to follow, and they are large.
        sketch_bytes = 4 * points * rows * (quantiles.BINS if job.binned else job.sampled_paths)
        self.retains = extensible and sketch_bytes <= min(max(_SMALL, points * job.paths * job.steps / 100), 2**29)

    def add(self, tally: Tally) -> None:
        begin, end, first, count = tally.task
        points = slice(begin, end)
        assert (self.done[points] == first).all()
        moments = Moments(count, tally.mean, tally.spread)
        if first:
            moments = Moments(first, self.mean[points], self.spread[points]).merge(moments)
        self.mean[points], self.spread[points] = moments.mean, moments.spread
        self.flags[points] = tally.flags + (self.flags[points] if first else 0)
        self.kept[points, :, first : first + tally.kept.shape[-1]] = tally.kept
        self.done[points] = first + count
        if tally.quantiles is not None:
            self.quantiles[points] = tally.quantiles
        elif self.job.quantiles:
            for i, point in enumerate(range(begin, end)):
                self._sketch(point, tally, i)

    def _sketch(self, point: int, tally: Tally, i: int) -> None:
        job = self.job
        if tally.values is not None:
            self.samples.setdefault(point, []).append(tally.values[i])
        else:
            np.add(self.histograms[point].counts, tally.counts[i], out=self.histograms[point].counts)  # type: ignore[index]
        if self.done[point] < job.paths:
            self.bin_if_due(point)
            return
        if point in self.histograms:
            self.quantiles[point] = self.histograms[point].quantiles(job.distributed, job.quantiles)
        else:
            self.quantiles[point] = quantiles.exact(self.sample(point)[None], job.distributed, job.quantiles)[:, 0]
        if not self.retains:
            self.samples.pop(point, None)
            self.histograms.pop(point, None)

    def sample(self, point: int) -> np.ndarray:
        parts = self.samples[point]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)

    def bin_if_due(self, point: int) -> None:
        job = self.job
        if job.binned and self.done[point] >= job.pilot_paths and point in self.samples:
            self.histograms[point] = Histogram.start(self.sample(point), job.pilot_paths, job.distributed)
            del self.samples[point]

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in self.ARRAYS}
        if self.samples:
            arrays["sample_points"] = np.array(list(self.samples))
            arrays["samples"] = np.concatenate([part for parts in self.samples.values() for part in parts], -1)
        if self.histograms:
            narrow = np.uint32 if self.done.max() < 2**32 else np.int64
            arrays["histogram_points"] = np.array(list(self.histograms))
            arrays["scales"] = np.stack([h.scale for h in self.histograms.values()])
            arrays["counts"] = np.stack([h.counts for h in self.histograms.values()], dtype=narrow, casting="unsafe")
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from `to_arrays` of the same study, which may have had fewer paths."""
        for name in self.ARRAYS:
            mine, saved = getattr(self, name), arrays[name]
            mine = mine[..., : saved.shape[-1]] if name == "kept" else mine
            if mine.shape != saved.shape:
                raise ValueError(f"its {name} has the wrong shape")
            mine[...] = saved
        if "samples" in arrays:
            points = arrays["sample_points"]
            parts = np.split(arrays["samples"], np.cumsum(self.done[points])[:-1], -1)
            self.samples = {int(point): [part] for point, part in zip(points, parts)}
        for point, scale, counts in zip(*(arrays.get(name, ()) for name in ("histogram_points", "scales", "counts"))):
            self.histograms[int(point)] = Histogram(scale, counts.astype(np.int64))
        if self.job.quantiles:
            # Quantiles cannot be extended without their sketch: such a point starts again.
            lacking = self.done < self.job.paths
            lacking[[*self.samples, *self.histograms]] = False
            self.done[lacking] = 0
            for point in list(self.samples):
                self.bin_if_due(point)
