"""The probability of extinction to a stated error, by multilevel Monte Carlo with extrapolation.

Level 0 samples the probability at a coarse step. Level l samples the change that halving the step
of level l − 1 makes, on shared noise. With weak order 1 the changes still to come add up to the
last one, so that one is counted twice, and its mismatch with the one before estimates what is left.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.errors import JaxepiError, suggests_keywords
from ..base.estimate import Estimate
from ..base.progress import progress_bar
from ..model.model import Model, cast, require_model, structure_of
from ..paths.averages import PathRange, Placement, averages, place
from ..paths.clock import MOST_STEPS, equal_segments
from ..paths.noise import seed_words, words
from ..paths.schemes import SCHEMES
from ..paths.walkers import Halved
from ..thresholds.stationary import starting_rate
from ..xla import devices
from . import splitting
from .probability import extinction_walker

_COARSEST = 0.25  # the step of level 0, in units of the fastest rate
_RARE = 2e-3  # below this, splitting is cheaper than plain sampling
_PAUSES = 64  # resamplings of a splitting run


class _Change(Halved):
    def observe(self, model: Model, walk: Any, t: Array) -> Any:
        coarse, fine = super().observe(model, walk, t)
        return fine - coarse


@functools.partial(jax.jit, static_argnames="placement")
def _plain(model: Model, walker: Any, t_end: Any, steps: Any, paths: PathRange, placement: Placement) -> Array:
    mean, variance = averages(cast(model), walker, equal_segments(t_end, 1, steps), paths, placement)
    return jnp.stack([mean[0, 0], variance[0, 0]])


@dataclasses.dataclass(frozen=True)
class _Sampler:
    """`batch(level, index)` gives the mean and variance of `size` independent samples."""

    batch: Callable[[int, int], np.ndarray]
    size: int
    least: int  # batches of each level
    steps: int


def _plain_sampler(model: Model, walker: Any, t_end: float, steps: int, key: Any) -> _Sampler:
    size = 4096 if devices.loop_shape() == "tiled" else 2**18

    def batch(level: int, index: int) -> np.ndarray:
        paths = PathRange(key, words(level << 48 | index * size), np.int32(size))
        sampled, count = (_Change(walker), steps << level - 1) if level else (walker, steps)
        return np.asarray(_plain(model, sampled, t_end, count, paths, place(model, size, sharded=False)), np.float64)

    return _Sampler(batch, size, max(8192 // size, 1), steps)


def _splitting_sampler(model: Model, walker: Any, t_end: float, steps: int, key: Any) -> _Sampler:
    each = math.ceil(steps / _PAUSES)
    path = dataclasses.replace(walker.path, barrier=dataclasses.replace(walker.path.barrier, skips_far_tiles=False))

    def batch(level: int, index: int) -> np.ndarray:
        clock = equal_segments(t_end, _PAUSES, each << max(level - 1, 0))
        first = words(1 << 56 | level << 48 | index * splitting.PARTICLES)
        found = splitting.ensemble(model, splitting.Weighted(path, level > 0), clock, key, first, devices.loop_shape())
        return np.array([np.asarray(found, np.float64) @ ([-1, 1] if level else [1]), 0.0])

    return _Sampler(batch, 1, 24, each * _PAUSES)


class _Levels:
    """The batches drawn so far."""

    def __init__(self, sampler: _Sampler, threads: devices.DeviceThreads, bar: Any) -> None:
        self.sampler = sampler
        self.threads = threads
        self.bar = bar
        self.batches: list[list[np.ndarray]] = []
        self.seconds = math.inf  # for one batch of level 0, on one thread

    def cost(self) -> np.ndarray:
        return np.array([1, *(3 * 2**i for i in range(len(self.batches) - 1))])

    def fill(self, level: int, wanted: int) -> None:
        def work(index: int) -> tuple[np.ndarray, float]:
            with self.threads.compiling_once((self.sampler, level > 0)):
                began = time.perf_counter()
                return self.sampler.batch(level, index), time.perf_counter() - began

        if level == len(self.batches):
            self.batches.append([])
        for batch, seconds in self.threads.map(work, range(len(self.batches[level]), wanted)):
            self.batches[level].append(batch)
            self.seconds = min(self.seconds, seconds / self.cost()[level])
            self.bar.update()
        if not np.isfinite(self.batches[level]).all():
            raise JaxepiError("Some paths stopped being finite: the model blows up. Look at it with simulate first.")

    def statistics(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each level's mean, the variance of one batch's mean, and its number of batches."""
        found = [np.array(batches).T for batches in self.batches]
        size, counts = self.sampler.size, np.array([len(batches) for batches in self.batches])
        variances = [(within.mean() + means.var(ddof=size == 1)) / size for means, within in found]
        return np.array([means.mean() for means, _ in found]), np.array(variances), counts


def _refine(levels: _Levels, target: Callable[[float], float], max_seconds: float) -> Estimate:
    """Add batches and levels until bias and sampling error together meet the target."""
    for level in range(3):
        levels.fill(level, levels.sampler.least)
    while True:
        means, variances, counts = levels.statistics()
        weights = np.r_[np.ones(len(means) - 1), 2]
        value, sampling = weights @ means, weights**2 @ (variances / counts)
        bias = abs(2 * means[-1] - means[-2]) / 3
        doubt = np.sqrt(4 * variances[-1] / counts[-1] + variances[-2] / counts[-2]) / 3
        # A mismatch that is all noise says nothing of the bias, and would count the noise twice.
        bias = np.sqrt(max(bias**2 - doubt**2, 0))
        wanted, stderr = target(max(abs(value), np.sqrt(sampling))), np.sqrt(sampling + bias**2)
        if stderr <= wanted:
            return Estimate(float(np.clip(value, 0, 1)), float(stderr))
        spreads, cost = weights * np.sqrt(variances), levels.cost()
        allowed = 0.9 * max(wanted**2 - bias**2, wanted**2 / 2)
        needed = np.ceil(spreads / np.sqrt(cost) * (spreads @ np.sqrt(cost)) / allowed)
        deeper = (needed <= counts).all() or (bias > wanted / 2 and bias > 3 * doubt)
        work = np.maximum(needed, counts) @ cost + deeper * 2 * cost[-1] * levels.sampler.least
        seconds = work * levels.seconds / levels.threads.side_by_side
        if seconds > max_seconds or levels.sampler.steps << len(means) > MOST_STEPS:
            raise JaxepiError(
                f"An error of {wanted:.2g} is out of reach: its estimated cost is {_duration(seconds)} "
                f"on this machine, "
                f"and max_seconds is {max_seconds:g}. So far the probability is {Estimate(value, stderr)}. "
                "Ask for a larger tolerance, or raise max_seconds."
            )
        if deeper:
            levels.fill(len(means), levels.sampler.least)
        else:
            for level, count in enumerate(np.minimum(needed, 8 * counts)):
                levels.fill(level, int(count))


def _duration(seconds: float) -> str:
    for unit, length in (("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds > 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.2g} seconds"


@suggests_keywords
def estimate_extinction(
    model: Model,
    *,
    t_end: float,
    extinct_below: float,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    seed: int = 0,
    max_seconds: float = 600,
    dtype: Any = None,
    progress: bool | None = None,
) -> Estimate:
    """The probability that the infected total touches `extinct_below` by `t_end`, to a stated error.

    The scheme, the steps and the paths are chosen here, and small probabilities are reached by
    splitting. `stderr` covers the step's bias and the sampling together.

    Args:
        tolerance: the largest `stderr` wanted; 0.002 if neither tolerance is given.
        relative_tolerance: the same as a share of the value. With both, meeting either is enough.
        max_seconds: a tolerance that would take longer raises an error that gives its cost.
    """
    require_model(
        model, infected_for="estimate_extinction", untraced_for="estimate_extinction", instead="extinction_probability"
    )
    t_end, limit = checks.number(t_end, "t_end"), checks.number(max_seconds, "max_seconds", positive=True)
    tolerance = 0.002 if tolerance is None and relative_tolerance is None else tolerance
    absolute, relative = (
        0.0 if value is None else checks.number(value, name, positive=True)
        for name, value in (("tolerance", tolerance), ("relative_tolerance", relative_tolerance))
    )
    with checks.on_host():
        steps = max(math.ceil(t_end * float(starting_rate(model)) / _COARSEST), 16)
    if steps > MOST_STEPS / 2**10:
        raise JaxepiError(f"t_end = {t_end:g} needs {steps:.2g} steps even at the coarsest level. Use a shorter one.")
    scheme = SCHEMES["log-milstein" if set(model.infected) <= set(structure_of(model).log_states) else "milstein"]
    with (
        checks.precision(checks.float_type(dtype)),
        devices.DeviceThreads(checks.float_type(dtype)) as threads,
        progress_bar(None, "batches", progress) as bar,
    ):
        problem = (
            model,
            extinction_walker(model, scheme, extinct_below, 0, smooth=False),
            t_end,
            steps,
            seed_words(seed),
        )
        levels = _Levels(_plain_sampler(*problem), threads, bar)
        levels.fill(0, levels.sampler.least)
        unseen = 1 / (levels.sampler.size * levels.sampler.least)  # no sample proves a smaller error
        if levels.statistics()[0][0] < _RARE and structure_of(model).noises and t_end:
            levels, unseen = _Levels(_splitting_sampler(*problem), threads, bar), unseen / 10
        found = _refine(levels, lambda value: max(absolute, relative * value), limit)
    if found.stderr or not (structure_of(model).noises and t_end):
        return found
    if found.value == 0 and not absolute:
        raise JaxepiError(
            "No path came near the level, even with splitting, so a relative error is out of reach. "
            "The probability is 0 or too small to estimate; give an absolute tolerance."
        )
    return Estimate(found.value, unseen)
