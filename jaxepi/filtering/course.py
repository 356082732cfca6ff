"""The steps of a filter, and the stops at which it weighs its particles or is looked at."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.errors import JaxepiError
from ..ensemble.design import Design
from ..model.model import Model
from ..paths.clock import step_count
from ..paths.headcount import starts_despite, traced_names
from ..paths.process import needs_steps, with_extras
from ..paths.schemes import Scheme
from .cases import Cases, Cohort

MOST_STEPS = 2**23  # of a series; they are counted in float32
LONGEST_LEG = 32  # steps, all of which a gradient stores


class Legs(NamedTuple):
    """Each takes the steps `first` to `last`, and ends at a stop."""

    first: Any
    last: Any
    time: Any  # of the stop
    values: dict[str, Any]  # that were observed there
    is_observed: Any  # any value was
    marks: Any  # changes are counted anew from it
    row: Any  # of the table, or −1

    @property
    def always(self) -> Any:
        """True, which the compiler cannot know even of a constant course: that has two legs whose rows differ."""
        return self.row >= -1


class Steps(NamedTuple):
    t: Any
    h: Any
    interval: Any  # between the observations around it


class Course(NamedTuple):
    """Of one cohort; or of all, along a first axis, filled up with legs that have no steps."""

    legs: Legs
    steps: Steps
    settings: dict[str, Any]  # NaN where the model's own value holds


def _steps(ends: np.ndarray, dt: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equal steps from each of the `ends` to the next: their numbers, their times and their lengths."""
    widths = np.diff(ends)
    # A time that a table has rounded to a few digits should not cost a step.
    counts = np.array([width > 0 if dt is None else step_count(width * (1 - 1e-3), dt) for width in widths], int)
    if counts.sum() > MOST_STEPS:
        raise JaxepiError(f"A series has {counts.sum():,} steps, and the limit is {MOST_STEPS:,}. Use a larger dt.")
    lengths = np.repeat(widths / np.maximum(counts, 1), counts)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return counts, np.repeat(ends[:-1], counts) + within * lengths, lengths


def _course(cases: Cases, cohort: Cohort, dt: float | None, also: np.ndarray, longest: float) -> Course:
    """`also` are further times to stop at."""
    observed = cases.elapsed[cohort.rows]
    stops = np.union1d(observed, also)
    rows = np.full(len(stops), -1)
    rows[np.searchsorted(stops, observed)] = cohort.rows
    counts, t, h = _steps(np.r_[0, stops], dt)
    intervals = np.diff(np.r_[0, observed])[np.minimum(np.searchsorted(observed, t + h / 2), len(observed) - 1)]

    parts = np.maximum(np.ceil(counts / longest), 1).astype(int)
    stop = np.repeat(np.arange(len(stops)), parts)
    is_end = np.r_[np.diff(stop) > 0, True]
    part = np.arange(len(stop)) - np.repeat(np.cumsum(parts) - parts, parts) + 1
    last = (np.cumsum(counts) - counts)[stop] + counts[stop] * part // parts[stop]
    row = np.where(is_end, rows[stop], -1)
    values = {name: np.concatenate([own, np.full_like(own[:1], np.nan)])[row] for name, own in cases.values.items()}
    is_observed = np.any([~np.isnan(own).reshape(len(row), -1).all(1) for own in values.values()], 0)
    marks = (row >= 0) | (is_end & (stops[stop] > observed[-1]))
    first, last, row = (own.astype(np.int32) for own in (np.r_[0, last[:-1]], last, row))
    return Course(Legs(first, last, stops[stop], values, is_observed, marks, row), Steps(t, h, intervals), {})


def _stacked(arrays: Sequence[np.ndarray], fill: Any) -> np.ndarray:
    length = max(2, *map(len, arrays))
    return np.stack([np.concatenate([a, np.full((length - len(a), *a.shape[1:]), fill, a.dtype)]) for a in arrays])


def _settings(model: Model, cases: Cases, scheme: Scheme, dtype: str) -> dict[str, np.ndarray]:
    columns = {name: np.array([own.settings[name] for own in cases.cohorts]) for name in cases.cohorts[0].settings}
    values = Design({"row": columns} if columns else {}).at(model, np.arange(len(cases.cohorts)))
    current = {**model.params, **model.initial}
    if values and scheme.whole:
        current |= starts_despite(model, traced_names(model)).known
    for name in (name for name in values if not checks.is_traced(current[name])):
        values[name] = np.where(np.isnan(values[name]), current[name], values[name])
    return with_extras(model, scheme, values, dtype) if values else {}


def plan_course(
    model: Model, cases: Cases, scheme: Scheme, dt: float, dtype: str, also: np.ndarray | None = None
) -> Course:
    """With further times to stop at, it is for looking: then a leg may be of any length."""
    step = dt if needs_steps(model, scheme) else None
    longest = LONGEST_LEG if also is None else math.inf
    each = [_course(cases, cohort, step, np.zeros(0) if also is None else also, longest) for cohort in cases.cohorts]
    fills = Legs(0, 0, 0, dict.fromkeys(cases.values, np.nan), False, False, -1)
    legs = jax.tree.map(lambda fill, *arrays: _stacked(arrays, fill), fills, *(own.legs for own in each))
    idle = Steps(0, min(own.steps.h.min(initial=dt) for own in each), 1)
    steps = jax.tree.map(lambda fill, *arrays: _stacked(arrays, fill), idle, *(own.steps for own in each))
    return Course(legs, steps, _settings(model, cases, scheme, dtype))
