"""The walker of a model's own stochastic differential equation."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.equations import State
from ..model.model import Model, coefficients, infected_total, start, structure_of
from ..xla import guards
from . import agenda, boundary, noise
from .agenda import Agenda
from .crossing import Barrier, Passage
from .dice import Dice
from .effects import Effect
from .faults import NONE, Fault
from .logspace import LogCoordinates, to_log
from .schemes import Scheme, Step, Terms, clippable_states, log_states, take_step
from .score import Score, no_score
from .steering import steered
from .time_grid import TimeGrid


class Peak(NamedTuple):
    size: Array  # the largest infected total so far
    time: Array


class Walk(NamedTuple):
    y: State  # in the scheme's coordinates
    rounded_off: State | None  # what rounding has dropped from each state, or from those whose change is measured
    passage: Passage | None
    peak: Peak | None
    clipped: Array  # whether a state has been held at zero
    fewest: Array | None = None  # the least positive infected total so far
    emptied: State | None = None  # for reverse mode; see `boundary.left_empty`
    # The rest is for a model with events.
    agenda: Agenda | None = None
    fault: Fault | None = None
    overdrawn: Array | None = None  # 1 if an event has been cut short
    score: Score | None = None
    brink: Array | None = None  # 0, with the derivative of the chance that the last event took it to the level


class Snapshot(NamedTuple):
    """A path at one time."""

    y: State  # in the scheme's coordinates
    clipped: Array  # 1 if a state has been held at zero, else 0
    extinct: Array | None  # the probability of having touched the barrier
    peak: Peak | None
    fewest: Array | None = None  # the least positive infected total so far
    fault: Fault | None = None  # of whole people, or of an event


class Path(eqx.Module):
    """A path of the model itself."""

    scheme: Scheme = eqx.field(static=True)
    barrier: Barrier | None = None
    grid: TimeGrid | None = None  # if the loop's time only counts steps
    interval: Array | None = None  # between two observations, if its derivative is steered
    conserves_totals: bool = eqx.field(static=True, default=True)  # takes back what clipping adds
    compensates: bool = eqx.field(static=True, default=False)  # Kahan's summation
    tracks_peak: bool = eqx.field(static=True, default=False)
    tracks_fewest: bool = eqx.field(static=True, default=False)
    scored: bool = eqx.field(static=True, default=False)
    is_reversible: bool = eqx.field(static=True, default=False)  # reverse mode may run through its loops

    def requests(self, model: Model) -> noise.Request:
        return noise.increments(structure_of(model).all_noises)

    def begin(self, model: Model, key: Array) -> Walk:
        logs = log_states(model, self.scheme)
        y = {name: to_log(x) if name in logs else x for name, x in start(model).items()}
        zero, compensated = jnp.zeros(()), y if self.compensates else structure_of(model).counters
        emptied = {name: jnp.zeros(y[name].shape, bool) for name in clippable_states(model, self.scheme)}
        walk = Walk(
            y=y,
            rounded_off={name: jnp.zeros_like(y[name]) for name in compensated} or None,
            passage=None if self.barrier is None else Passage(zero, self.height(model, y), zero),
            peak=Peak(zero - jnp.inf, zero) if self.tracks_peak else None,
            clipped=jnp.array(False),
            fewest=zero + jnp.inf if self.tracks_fewest else None,
            emptied=emptied if self.is_reversible else None,
        )
        if not (events := structure_of(model).events):
            return walk
        may_cross = any(event.is_timed and set(event.sets) & set(model.infected) for event in events)
        walk = walk._replace(
            fault=Fault.at_start(jnp.array(True)),
            overdrawn=jnp.int32(0),
            score=no_score() if self.scored else None,
            brink=zero if may_cross and self.barrier is not None and self.barrier.smooth else None,
        )
        return agenda.begun(self, model, walk, key)

    def observe(self, model: Model, walk: Walk, t: Array) -> Snapshot:
        seen = self._seen(model, walk, t)
        if walk.fault is None or walk.overdrawn is None:
            return seen
        if seen.extinct is not None and walk.brink is not None:
            seen = seen._replace(extinct=seen.extinct + walk.brink)
        failed = walk.fault.code != NONE
        y, extinct, peak = jax.tree.map(
            lambda value: jnp.where(failed, jnp.nan, value), (seen.y, seen.extinct, seen.peak)
        )
        return Snapshot(
            y, jnp.maximum(seen.clipped, walk.overdrawn.astype(float)), extinct, peak, seen.fewest, walk.fault
        )

    def _seen(self, model: Model, walk: Walk, t: Array) -> Snapshot:
        y = walk.y
        extinct = peak = fewest = None
        if self.barrier is not None and walk.passage is not None:
            extinct = self.barrier.touched(walk.passage, self.height(model, y))
        if walk.peak is not None:
            total = infected_total(model, self.natural(model, y))
            peak = Peak(jnp.maximum(total, walk.peak.size), jnp.where(total > walk.peak.size, t, walk.peak.time))
        if walk.fewest is not None:
            total = infected_total(model, self.natural(model, y))
            fewest = jnp.where((total > 0) & (total < walk.fewest), total, walk.fewest)
        return Snapshot(y, walk.clipped.astype(float), extinct, peak, fewest)

    def advance(self, model: Model, walk: Walk, t: Array, h: Array, dw: Array) -> Walk:
        if self.grid is not None:
            t, h, dw = self.grid.step(t, h, dw)
        if self.interval is not None and model.infected and len(dw):
            dw, score = steered(model, self.state(model, walk), t, h, dw, self.interval)
            walk = self.with_score(walk, score)
        terms = coefficients(model, t, walk.y)  # now, so that what depends on time alone is in no branch or loop
        if walk.agenda is None:
            return self._step(model, terms, walk, t, t, h, dw)

        def piece(walk: Walk, begin: Array, length: Array, dw: Array) -> Walk:
            after = self._step(model, terms, walk, t, begin, length, dw)
            return agenda.after_step(self, model, after, t, length, begin + length)

        return agenda.through_step(self, model, walk, t, h, dw, piece, agenda.bridged)

    def _step(self, model: Model, terms: Terms, walk: Walk, t: Array, begin: Array, h: Array, dw: Array) -> Walk:
        """From the time `begin`, at the rates of the time `t`."""
        structure = structure_of(model)
        now = self._seen(model, walk, begin)
        step = take_step(model, self.scheme, now.y, t, h, noise.by_name(structure.all_noises, dw), terms)
        rounded_off = walk.rounded_off
        if rounded_off is not None:  # nothing is owed to a source that has been emptied
            sources = [flow.source for flow in structure.overdrawing_flows if flow.source]
            rounded_off = rounded_off | {
                name: jnp.where(step.base[name] == 0, 0, rounded_off[name]) for name in sources if name in rounded_off
            }
        y, rounded_off = _summed(step, rounded_off)
        passage = None
        if self.barrier is not None and now.extinct is not None:
            passage = Passage(now.extinct, self.height(model, now.y), self.barrier.deviation(model, step, h))
        brink = None if walk.brink is None else jnp.zeros(())
        after = walk._replace(
            y=y, rounded_off=rounded_off, passage=passage, peak=now.peak, fewest=now.fewest, brink=brink
        )
        return self._held_at_zero(model, walk.y, after)

    def _held_at_zero(self, model: Model, before: State, walk: Walk) -> Walk:
        """Return the walk with no state below zero. `before` has the states at the beginning of the step."""
        structure, clippable = structure_of(model), clippable_states(model, self.scheme)
        if not clippable:
            return walk

        def repaired(y: State) -> tuple[State, Array]:
            repays = self.conserves_totals and (structure.pools or structure.has_root_noise)
            return boundary.held_at_zero(self._conserved(model, before, y) if repays else y, clippable), jnp.array(True)

        is_negative = boundary.any_negative([walk.y[name] for name in clippable])
        y, clipped = lax.cond(is_negative, repaired, lambda y: (y, walk.clipped), walk.y)
        if (emptied := walk.emptied) is not None:
            y, emptied = boundary.left_empty(y, {name: own | (walk.y[name] < 0) for name, own in emptied.items()})
        return walk._replace(y=y, clipped=clipped, emptied=emptied)

    def _coordinates(self, model: Model, y: State) -> LogCoordinates:
        return LogCoordinates.make(model, {name: y[name] for name in log_states(model, self.scheme)})

    def state(self, model: Model, walk: Walk) -> State:
        coordinates = self._coordinates(model, walk.y)
        return coordinates.natural(walk.y | coordinates.y)

    def changed(self, model: Model, walk: Walk, effect: Effect, fires: Array, t: Array, _: Dice) -> Walk:
        coordinates = self._coordinates(model, walk.y)
        new = {k: coordinates.lowered(k, walk.y[k], x) if k in coordinates.y else x for k, x in effect.new.items()}
        new = boundary.held_at_zero(new, [name for name in clippable_states(model, self.scheme) if name in new])
        after = walk._replace(
            y=walk.y | {name: jnp.where(fires, value, walk.y[name]) for name, value in new.items()},
            overdrawn=jnp.where((fires & effect.overdrawn).any(), 1, jnp.asarray(walk.overdrawn)),
        )
        if (rounded_off := walk.rounded_off) is not None:
            after = after._replace(
                rounded_off={k: jnp.where(fires, 0, own) if k in new else own for k, own in rounded_off.items()}
            )
        if set(new).isdisjoint(model.infected):
            return after
        before = self._seen(model, walk, t)
        after = after._replace(peak=before.peak, fewest=before.fewest)
        if self.barrier is None or walk.passage is None or before.extinct is None:
            return after
        height = self.height(model, after.y)
        afresh = Passage(before.extinct, height, jnp.zeros(()))
        after = after._replace(passage=jax.tree.map(functools.partial(jnp.where, fires.any()), afresh, walk.passage))
        if walk.brink is None:
            return after
        brink = (1 - lax.stop_gradient(before.extinct)) * self.barrier.brink(walk.passage, height)
        return after._replace(brink=walk.brink + jnp.where(fires.any(), brink, 0))

    def with_score(self, walk: Walk, score: Score) -> Walk:
        """It stops at extinction."""
        if walk.score is None:
            return walk
        return walk._replace(score=walk.score.plus(score, walk.passage is None or walk.passage.touched < 1))

    def tally(self, model: Model, walk: Walk, name: str) -> tuple[Array, Array]:
        """A state in two parts, whose differences keep their digits."""
        value = self.state(model, walk)[name]
        has_rest = walk.rounded_off is not None and name not in log_states(model, self.scheme)
        return value, lax.stop_gradient(walk.rounded_off[name]) if has_rest and walk.rounded_off else 0 * value

    def differentiable(self, walk: Walk) -> dict[str, Any]:
        """The fields through which a derivative passes from step to step."""
        return {"y": walk.y}

    def for_derivatives(self, model: Model, walk: Walk) -> Walk:
        return walk._replace(score=no_score())

    def without_empty(self, model: Model, walk: Walk, adjoints: dict[str, Any]) -> dict[str, Any]:
        """Drop the adjoints of the empty states on a path that has been clipped; see `boundary.left_empty`."""
        y = dict(adjoints["y"])
        for name in clippable_states(model, self.scheme):
            y[name] = jnp.where((walk.y[name] == 0) & walk.clipped, 0, y[name])
        return {"y": y}

    def untouched(self, model: Model, walk: Walk) -> Walk:
        """As if it had not been at the level before now."""
        height = self.height(model, walk.y)
        return walk._replace(passage=Passage(jnp.zeros(()), height, jnp.zeros(())))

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

    def with_new_key(self, model: Model, walk: Walk, key: Array) -> Walk:
        """A copy that from now on has numbers of its own."""
        return walk._replace(agenda=walk.agenda and agenda.with_clocks_wound(model, walk.agenda, (key[0], key[1])))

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
    changes = step.change | {name: step.change[name] + own for name, own in rounded_off.items()}
    y = {name: step.base[name] + change for name, change in changes.items()}
    return y, lax.stop_gradient({name: changes[name] - (y[name] - step.base[name]) for name in rounded_off})


def needs_compensation(steps: int, dtype: str) -> bool:
    """Whether rounding alone may add up to 0.1% of a state over so many steps."""
    return dtype == "float32" and steps > 16384
