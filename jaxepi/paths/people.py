"""What the walkers of whole people share. `leaps` and `gillespie` each say how people move within a step.

Whole states are integers. A path that has failed shows them as −1.
"""

import abc
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from ..model.equations import State
from ..model.model import Model, infected_total, people_of, start, structure_of
from ..xla import guards
from . import agenda, faults, noise
from .agenda import Agenda
from .dice import Dice
from .diffusion import Peak, Snapshot
from .effects import Effect, in_people
from .environment import Environment, Weather, continuous_change, environment, guarded, weather_requests
from .headcount import initial_counts
from .rates import Rates, checked_rates, source_sizes
from .score import Score, moving, no_score
from .time_grid import TimeGrid
from .variates import count_type


class Walk(NamedTuple):
    counts: State  # the whole states
    amounts: State  # the continuous states
    rounded_off: State  # what rounding has dropped from those
    clipped: Array | None  # 1 if one of them has been held at zero, or an event has been cut short
    touched: Array | None  # 1 if the infected have been at or below the level
    peak: Peak | None
    fault: faults.Fault
    score: Score | None  # it stops at extinction
    stream: Any = None  # the scheme's own
    agenda: Agenda | None = None
    shadows: State | None = None  # of the counts; see `shadows`


class Draws(NamedTuple):
    """A step's random numbers, or the requests for them."""

    words: Any
    weather: Weather | None


# Its `counts` also have the net number of people that each continuous state has gained in this step.
RatesAt = Callable[[Walk], Rates]
Part = Callable[[Walk, Array, Array, Array, State], Walk]  # (walk, the time of its rates, its start, its length, dw)


def is_known(value: Array) -> Array:
    """Whether a state's value is not that of a failed path."""
    return jnp.isfinite(value) if value.dtype.kind == "f" else value >= 0


def as_float(value: Array) -> Array:
    """With NaN for a failed path."""
    return value if value.dtype.kind == "f" else jnp.where(value < 0, jnp.nan, value.astype(float))


def with_moves(model: Model, counts: State, moves: list[Array]) -> State:
    """After each flow has moved so many."""
    counts = dict(counts)
    for flow, people in zip(people_of(model).flows, moves):
        for name, sign in flow.changes:
            counts[name] = counts[name] + flow.arriving(people) if sign > 0 else counts[name] - flow.leaving(people)
    return counts


def state_of(counts: State, amounts: State) -> State:
    """As floats, for the equations. Where a name is in both, they add up."""
    whole = {name: count.astype(float) for name, count in counts.items()}
    return whole | {name: amount + whole[name] if name in whole else amount for name, amount in amounts.items()}


class WholePath(eqx.Module):
    """A path of whole people, with the continuous states beside it."""

    level: Array | None = None  # `extinct_below`
    grid: TimeGrid | None = None  # if the loop's time only counts steps
    interval: Array | None = None  # between two observations, if the counts have shadows
    tracks_peak: bool = eqx.field(static=True, default=False)
    ends_at_level: bool = eqx.field(static=True, default=False)  # nothing is asked of it after its extinction
    scored: bool = eqx.field(static=True, default=False)
    is_reversible: ClassVar[bool] = False
    has_events_as_reactions: ClassVar[bool] = False

    @abc.abstractmethod
    def words(self, model: Model) -> int:
        """How many a step needs for the flows."""

    @abc.abstractmethod
    def move(self, model: Model, walk: Walk, rates_at: RatesAt, t: Array, h: Array, words: Array) -> Walk:
        """The people's part of a step. `walk.counts` also has the net gains of the continuous states."""

    def holding(self, t: Array, h: Array) -> tuple[Array, Array]:
        """The time at which a step takes its rates, and how long it holds its gamma noise."""
        return t, h

    def requests(self, model: Model) -> Draws:
        return Draws(noise.bits(self.words(model)), weather_requests(model, self.words(model)))

    def begin(self, model: Model, key: Array) -> Walk:
        counts, whole = initial_counts(model)
        amounts = {name: value for name, value in start(model).items() if name not in counts}
        zero, no, has_events = jnp.zeros(()), jnp.int32(0), bool(structure_of(model).events)
        walk = Walk(
            counts=counts,
            amounts=amounts,
            rounded_off={name: jnp.zeros_like(value) for name, value in amounts.items()},
            clipped=no if amounts or has_events else None,
            touched=None if self.level is None else no,
            peak=Peak(zero - jnp.inf, zero) if self.tracks_peak else None,
            fault=faults.Fault.at_start(whole),
            score=no_score() if self.scored else None,
        )
        walk = self.noting_infected(model, walk, zero)
        return agenda.begun(self, model, walk, key, has_clocks=not self.has_events_as_reactions) if has_events else walk

    def noting_infected(self, model: Model, walk: Walk, t: Array) -> Walk:
        total = lax.stop_gradient(infected_total(model, state_of(walk.counts, walk.amounts)))
        if walk.touched is not None and self.level is not None:
            walk = walk._replace(touched=walk.touched | (total <= self.level))
        if walk.peak is not None:
            higher = total > walk.peak.size
            walk = walk._replace(peak=Peak(jnp.maximum(total, walk.peak.size), jnp.where(higher, t, walk.peak.time)))
        return walk

    def overflow(self, model: Model, counts: State) -> Array:
        """A fault's code. An integer that grows too large turns negative."""
        return faults.first_code(
            {faults.overflow_code(model, name): counts[name] < 0 for name in people_of(model).whole}
        )

    def with_score(self, walk: Walk, score: Score) -> Walk:
        """Call it before the extinction that it led to is noted."""
        return (
            walk
            if walk.score is None
            else walk._replace(score=walk.score.plus(score, walk.touched is None or walk.touched == 0))
        )

    def state(self, model: Model, walk: Walk) -> State:
        x = state_of(walk.counts, walk.amounts)
        return x | {name: x[name] + shadow for name, shadow in (walk.shadows or {}).items()}

    def tally(self, model: Model, walk: Walk, name: str) -> tuple[Array, Array]:
        """A state in two parts, whose differences keep their digits."""
        if name in walk.amounts:
            return walk.amounts[name], lax.stop_gradient(walk.rounded_off[name])
        return walk.counts[name], (walk.shadows or {}).get(name, jnp.zeros(walk.counts[name].shape))

    def differentiable(self, walk: Walk) -> dict[str, Any]:
        """The fields through which a derivative passes from step to step."""
        return {"amounts": walk.amounts, "shadows": walk.shadows}

    def for_derivatives(self, model: Model, walk: Walk) -> Walk:
        has_shadows = not self.has_events_as_reactions or walk.agenda is not None
        shadows = {name: jnp.zeros(count.shape) for name, count in walk.counts.items()} if has_shadows else None
        return walk._replace(score=no_score(), shadows=shadows)

    def untouched(self, model: Model, walk: Walk) -> Walk:
        """As if it had not been at the level before now."""
        return self.noting_infected(model, walk._replace(touched=jnp.int32(0)), jnp.zeros(()))

    def changed(self, model: Model, walk: Walk, effect: Effect, fires: Array, t: Array, dice: Dice) -> Walk:
        counts = {name: walk.counts[name] for name in effect.new if name not in walk.amounts}
        amounts = {name: new - walk.counts.get(name, 0) for name, new in effect.new.items() if name in walk.amounts}
        # A size that moves would move whole people, or a level, in jumps.
        sizes = [(2 + math.sin(i)) * moving(effect.new[name]) for i, name in enumerate(counts)]
        unseen = sum((jnp.where(fires, size, 0).sum() for size in sizes), jnp.zeros(()))
        people = in_people(lax.stop_gradient(effect), counts, model.signed, dice)
        most = float(jnp.iinfo(count_type()).max)
        overflow = {
            faults.overflow_code(model, k): fires & ((effect.new[k] >= most) | (v < 0)) for k, v in people.items()
        }

        def where_it_fires(new: Mapping[str, Any], old: State) -> State:
            return old | {name: jnp.where(fires, value, old[name]) for name, value in new.items()}

        walk = self.with_score(walk, Score(jnp.zeros(()), unseen))._replace(
            counts=where_it_fires(people, walk.counts),
            shadows=walk.shadows and where_it_fires({name: moving(effect.new[name]) for name in counts}, walk.shadows),
            amounts=where_it_fires(amounts, walk.amounts),
            rounded_off=where_it_fires(dict.fromkeys(amounts, 0), walk.rounded_off),
            clipped=jnp.where((fires & effect.overdrawn).any(), 1, jnp.asarray(walk.clipped)),
        )
        is_finite = functools.reduce(operator.and_, [jnp.isfinite(new).all() for new in effect.new.values()])
        fault = walk.fault.then(jnp.where(is_finite, faults.first_code(overflow), faults.NONE), t)
        return self.noting_infected(model, walk._replace(fault=fault), t)

    def rates_function(self, model: Model, walk: Walk, t: Array, factors: State) -> RatesAt:
        equations = people_of(model).equations

        def both(x: State) -> tuple[list[Array], list[Array | None]]:
            return equations.rates(t, x, model.params, factors), equations.rates_per_head(t, x, model.params, factors)

        rates = guarded(both, self.state(model, walk))

        def rates_at(walk: Walk) -> Rates:
            x = self.state(model, walk)
            of_events = agenda.rates(model, walk.agenda, t, x) if walk.agenda and self.has_events_as_reactions else {}
            given, per_head = rates(x)
            found = checked_rates(model, given, per_head, source_sizes(model, walk.counts, walk.amounts), of_events)
            if self.interval is None or not factors:
                return found
            return found._replace(usual=guarded(lambda y: equations.rates(t, y, model.params, {}), x)(x))

        return rates_at

    def with_gains(self, model: Model, walk: Walk) -> State:
        """`walk.counts`, and a count of 0 for each continuous state that people enter or leave."""
        joined = {name for flow in people_of(model).flows for name, _ in flow.changes}
        return walk.counts | {k: jnp.zeros(v.shape, count_type()) for k, v in walk.amounts.items() if k in joined}

    def on_grid(self, t: Array, h: Array, draws: Draws) -> tuple[Array, Array, Draws]:
        if self.grid is None:
            return t, h, draws
        t, h, stretch = self.grid.step(t, h, jnp.ones(()))
        weather = draws.weather and draws.weather._replace(dw=draws.weather.dw * stretch)
        return t, h, draws._replace(weather=weather)

    def advance(self, model: Model, walk: Walk, t: Array, h: Array, draws: Draws) -> Walk:
        t, h, draws = self.on_grid(t, h, draws)
        at, held = self.holding(t, h)
        interval = None if walk.shadows is None else self.interval
        around = environment(model, at, h, held, self.state(model, walk), draws.weather, interval)
        walk = walk if around.score is None else self.with_score(walk, Score(around.score, jnp.zeros(())))

        def part(walk: Walk, at: Array, begin: Array, length: Array, dw: State) -> Walk:
            # An exact step is long, so it gains nothing from a second copy of its code.
            always_cuts = self.has_events_as_reactions and walk.agenda and walk.agenda.due
            through = agenda.in_pieces if always_cuts else agenda.through_step
            piece = functools.partial(self._piece, model, around, at)
            return through(self, model, walk, begin, length, (draws.words, dw), piece, _cut)

        return self.in_parts(model, walk, t, h, around.dw, part)

    def in_parts(self, model: Model, walk: Walk, t: Array, h: Array, dw: State, part: Part) -> Walk:
        """Take a step as parts, in each of which the rates are those of one time."""
        return part(walk, self.holding(t, h)[0], t, h, dw)

    def _piece(
        self, model: Model, around: Environment, at: Array, before: Walk, begin: Array, length: Array, numbers: Any
    ) -> Walk:
        """Advance by a time in which no event is scheduled, at the rates of the time `at`."""
        words, dw = numbers
        rates_at = self.rates_function(model, before, at, around.factors)
        walk = self.move(model, before._replace(counts=self.with_gains(model, before)), rates_at, begin, length, words)
        if walk.amounts:
            change = continuous_change(model, at, length, self.state(model, before), around._replace(dw=dw))
            walk = _with_amounts_changed(model, walk, change)
        walk = self.noting_infected(model, walk, begin + length)
        if walk.agenda is None:
            return walk
        return agenda.after_step(self, model, walk, at, length, begin + length)

    def observe(self, model: Model, walk: Walk, t: Array) -> Snapshot:
        failed = walk.fault.code != faults.NONE
        for amount in walk.amounts.values():
            failed |= ~jnp.isfinite(amount).all()

        def known(value: Array) -> Array:
            return jnp.where(failed, jnp.nan, value.astype(float))

        y = {name: jnp.where(failed, -1, count) for name, count in walk.counts.items()}
        return Snapshot(
            y=y | {name: known(amount) for name, amount in walk.amounts.items()},
            clipped=jnp.zeros(()) if walk.clipped is None else walk.clipped.astype(float),
            extinct=None if walk.touched is None else known(walk.touched),
            peak=None if walk.peak is None else Peak(*map(known, walk.peak)),
            fault=walk.fault,
        )

    def natural(self, model: Model, y: State) -> State:
        return y

    def distance(self, model: Model, y: State) -> Array:
        """From the level, on a scale on which the chance of single events is about constant."""
        total = jnp.maximum(infected_total(model, y).astype(float), 0)
        return guards.root(total) - guards.root(jnp.maximum(jnp.asarray(self.level, float), 0))

    def with_new_key(self, model: Model, walk: Walk, key: Array) -> Walk:
        """A copy that from now on has numbers of its own."""
        return walk._replace(agenda=walk.agenda and agenda.with_clocks_wound(model, walk.agenda, (key[0], key[1])))


def _cut(numbers: tuple[Array, State], length: Array, left: Array, dice: Dice) -> tuple[Any, Any]:
    """See `agenda.Cut`. What is left of the step gets fresh words."""
    words, dw = numbers
    parts = {name: agenda.bridged(own, length, left, dice) for name, own in dw.items()}
    first, rest = ({name: both[i] for name, both in parts.items()} for i in (0, 1))
    return (words, first), (dice.words(words.shape), rest)


def _with_amounts_changed(model: Model, walk: Walk, change: State) -> Walk:
    """By `change` and by the people whom they gained, with Kahan's summation."""
    counts, amounts, rounded_off, clipped = dict(walk.counts), {}, {}, walk.clipped
    for name, before in walk.amounts.items():
        gain = change.get(name, 0) + counts.pop(name, 0) + walk.rounded_off[name]
        after = before + gain
        rounded_off[name] = gain - (after - before)
        if name in structure_of(model).unsigned and clipped is not None:
            clipped = clipped | (after < 0).any()
            after = jnp.where(after < 0, after - after, after)
        amounts[name] = after
    return walk._replace(counts=counts, amounts=amounts, rounded_off=rounded_off, clipped=clipped)
