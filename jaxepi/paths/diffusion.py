"""The walker of a model's own stochastic differential equation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..model.equations import State
from ..model.model import Model, infected_total, start, structure_of
from ..xla import guards
from . import boundary, noise
from .crossing import Barrier, Passage
from .faults import Fault
from .logspace import to_log
from .schemes import Scheme, Step, clippable_states, log_states, take_step
from .time_grid import TimeGrid


class Peak(NamedTuple):
    size: Array  # the largest infected total so far
    time: Array


class Walk(NamedTuple):
    """A state is held at zero when it is next read, so that XLA computes each step only once."""

    y: State  # in the scheme's coordinates
    rounded_off: State | None  # what rounding has dropped from each state
    passage: Passage | None
    peak: Peak | None
    signs: boundary.Signs
    fewest: Array | None = None  # the least positive infected total so far


class Snapshot(NamedTuple):
    """A path at one time."""

    y: State  # in the scheme's coordinates
    clipped: Array  # 1 if a state has been held at zero, else 0
    extinct: Array | None  # the probability of having touched the barrier
    peak: Peak | None
    fewest: Array | None = None  # the least positive infected total so far
    fault: Fault | None = None  # of whole people


class Path(eqx.Module):
    """A path of the model itself.

    One that `assumes_positive` only watches for negative states, which is faster than holding them
    at zero. Its results are void if it reports a clip or a failure.
    """

    scheme: Scheme = eqx.field(static=True)
    barrier: Barrier | None = None
    grid: TimeGrid | None = None  # if the loop's time only counts steps
    conserves_totals: bool = eqx.field(static=True, default=True)  # takes back what clipping adds
    compensates: bool = eqx.field(static=True, default=False)  # Kahan's summation
    tracks_peak: bool = eqx.field(static=True, default=False)
    tracks_fewest: bool = eqx.field(static=True, default=False)
    assumes_positive: bool = eqx.field(static=True, default=False)

    def requests(self, model: Model) -> noise.Request:
        return noise.increments(structure_of(model).noises)

    def begin(self, model: Model) -> Walk:
        logs = log_states(model, self.scheme)
        y = {name: to_log(x) if name in logs else x for name, x in start(model).items()}
        zero = jnp.zeros(())
        return Walk(
            y=y,
            rounded_off={name: jnp.zeros_like(value) for name, value in y.items()} if self.compensates else None,
            passage=None if self.barrier is None else Passage(zero, self.height(model, y), zero),
            peak=Peak(zero - jnp.inf, zero) if self.tracks_peak else None,
            signs={y[name].shape: jnp.zeros_like(y[name]) for name in clippable_states(model, self.scheme)},
            fewest=zero + jnp.inf if self.tracks_fewest else None,
        )

    def observe(self, model: Model, walk: Walk, t: Array) -> Snapshot:
        y = walk.y if self.assumes_positive else boundary.held_at_zero(walk.y, clippable_states(model, self.scheme))
        extinct = peak = fewest = None
        if self.barrier is not None and walk.passage is not None:
            extinct = self.barrier.touched(walk.passage, self.height(model, y))
        if walk.peak is not None:
            total = infected_total(model, self.natural(model, y))
            peak = Peak(jnp.maximum(total, walk.peak.size), jnp.where(total > walk.peak.size, t, walk.peak.time))
        if walk.fewest is not None:
            total = infected_total(model, self.natural(model, y))
            fewest = jnp.where((total > 0) & (total < walk.fewest), total, walk.fewest)
        clipped = boundary.went_negative(self._with_signs_of(model, walk.signs, walk.y))
        return Snapshot(y, clipped, extinct, peak, fewest)

    def advance(self, model: Model, walk: Walk, t: Array, h: Array, dw: Array) -> Walk:
        structure = structure_of(model)
        if self.grid is not None:
            t, h, dw = self.grid.step(t, h, dw)
        now = self.observe(model, walk, t)
        step = take_step(model, self.scheme, now.y, t, h, noise.by_name(structure.noises, dw))
        rounded_off = walk.rounded_off
        if rounded_off is not None:  # nothing is owed to a source that has been emptied
            sources = [flow.source for flow in structure.overdrawing_flows if flow.source]
            rounded_off = rounded_off | {
                name: jnp.where(step.base[name] == 0, 0, rounded_off[name]) for name in sources
            }
        y, rounded_off = _summed(step, rounded_off)
        passage = None
        if self.barrier is not None and now.extinct is not None:
            passage = Passage(now.extinct, self.height(model, now.y), self.barrier.deviation(model, step, h))
        signs = self._with_signs_of(model, walk.signs, walk.y)
        if self.conserves_totals and not self.assumes_positive and (structure.pools or structure.has_root_noise):
            signs = self._with_signs_of(model, signs, y)
            y = self._conserved(model, now.y, y)
        return Walk(y, rounded_off, passage, now.peak, signs, now.fewest)

    def natural(self, model: Model, y: State) -> State:
        """The states themselves, from the scheme's coordinates."""
        logs = log_states(model, self.scheme)
        return {name: jnp.exp(value) if name in logs else value for name, value in y.items()}

    def height(self, model: Model, y: State) -> Array:
        assert self.barrier is not None
        return self.barrier.height(model, log_states(model, self.scheme), y)

    def distance(self, model: Model, y: State) -> Array:
        """From the barrier, on a scale on which the noise is about constant."""
        assert self.barrier is not None
        scale: Any = {1.0: to_log, 0.5: guards.root}.get(self.barrier.power, lambda height: height)
        return scale(self.height(model, y)) - scale(self.barrier.level)

    def on_new_lane(self, walk: Walk) -> Walk:
        return walk

    def _with_signs_of(self, model: Model, signs: boundary.Signs, y: State) -> boundary.Signs:
        return boundary.note_signs(signs, [y[name] for name in clippable_states(model, self.scheme)])

    def _conserved(self, model: Model, before: State, after: State) -> State:
        """`after`, changed so that holding its states at zero creates nobody."""
        structure = structure_of(model)
        clippable = clippable_states(model, self.scheme)
        old = self.natural(model, before)
        x = raw = self.natural(model, after)
        for pool in structure.pools:
            if any(name in clippable for name in pool.states):
                x = boundary.without_overdraft(old, x, pool)
        if structure.has_root_noise and model.infected and set(model.infected) <= set(clippable):
            x = boundary.rebalanced(raw, boundary.held_at_zero(x, clippable), model.infected, structure.pools)

        def as_log(name: str) -> Array:  # a state that was left alone keeps its every digit
            return (
                after[name] if x[name] is raw[name] else jnp.where(x[name] != raw[name], to_log(x[name]), after[name])
            )

        return x | {name: as_log(name) for name in log_states(model, self.scheme)}


def _summed(step: Step, rounded_off: State | None) -> tuple[State, State | None]:
    """The state after `step`; with Kahan's summation, also what rounding has now dropped from it."""
    if rounded_off is None:
        return {name: step.base[name] + change for name, change in step.change.items()}, None
    changes = {name: change + rounded_off[name] for name, change in step.change.items()}
    y = {name: step.base[name] + change for name, change in changes.items()}
    return y, {name: change - (y[name] - step.base[name]) for name, change in changes.items()}


def needs_compensation(steps: int, dtype: str) -> bool:
    """Whether rounding alone may add up to 0.1% of a state over so many steps."""
    return dtype == "float32" and steps > 16384
