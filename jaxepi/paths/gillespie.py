"""One event at a time, by Gillespie's direct method.

A path's n-th event has two random words of its own. One gives the hazard that must pass before it, and one
chooses its flow. Hazard that has passed when a step ends is carried over, so the ends of steps move no event.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.equations import State
from ..model.model import Model, people_of
from ..xla import guards
from . import agenda, faults, variates
from .breakpoints import Breakpoints
from .noise import threefry
from .people import Part, RatesAt, Walk, WholePath, with_moves
from .rates import Rates
from .score import Score, moving

# Events are proposed a little faster than they happen, so that rounding cannot squeeze out the last flow.
_HEADROOM = 1 + 2.0**-16
_UNKEYED = -1
_EVENT_KEY = (np.uint32(0x243F6A88), np.uint32(0x85A308D3))  # any will do: a path's own key is where it counts from


class Stream(NamedTuple):
    """Where a path is among its events."""

    key: tuple[Array, Array]
    events: Array  # so far, or _UNKEYED until it has taken the key from a step's words
    hazard: tuple[Array, Array]  # since the last event, and what rounding has dropped from that


class _Within(NamedTuple):
    """What changes from event to event."""

    walk: Walk  # without the fields that stay
    events: Array
    left: tuple[Array, Array]  # of the step, and what rounding has dropped from that
    wait: Array  # for the last event, or −1 if there was none


def _added(total: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Kahan's summation."""
    before, rounded_off = total
    term = term + rounded_off
    after = before + term
    return after, term - (after - before)


def _total(rates: Rates) -> Array:
    first, *others = [rate.sum() for rate in rates.usable] or [jnp.zeros(())]
    return sum(others, first)


def _widths(rates: list[Array], per_rate: Array, spare: Array) -> list[Array]:
    """Each rate's share of 2³⁰ places, rounded at random. As integers, a rare flow's is lost in no sum."""
    rounding = ((spare & 0xFF).astype(jnp.int32).astype(per_rate.dtype) + 0.5) * (1 / 256)
    return [(rate * (2.0**30 * per_rate) + rounding).astype(jnp.int32) for rate in rates]


def _passed(search: tuple[Array, Array], width: Array) -> tuple[Array, Array]:
    """How many widths lie wholly before a place, and the place counted from their end; or below 0 once it is found."""
    index, place = search
    return index + (place >= width), place - width


class Gillespie(WholePath):
    held: Array | None = None  # the whole step, if part of one may be taken
    most_events: Array | np.int32 = eqx.field(default_factory=lambda: np.int32(faults.MOST_EVENTS))  # of a path
    has_events_as_reactions: ClassVar[bool] = True

    def words(self, model: Model) -> int:
        return 2

    def holding(self, t: Array, h: Array) -> tuple[Array, Array]:
        held = h if self.held is None else self.held
        return t + held / 2, held

    def in_parts(self, model: Model, walk: Walk, t: Array, h: Array, dw: State, part: Part) -> Walk:
        """Cut the step at each time at which a rate jumps or a condition on time turns true."""
        breakpoints = Breakpoints.of(model, self.state(model, walk))
        if breakpoints is None:
            return super().in_parts(model, walk, t, h, dw, part)
        held = self.holding(t, h)[1]
        slack = agenda.slack_of_step(t, held)

        def next_part(carry: tuple[Walk, Array]) -> tuple[Walk, Array]:
            walk, done = carry
            until = breakpoints.next_after(self.state(model, walk), t + done, t + held - slack, slack / 2) - t
            is_cut = until < held - 2 * slack
            until = jnp.where(is_cut, jnp.maximum(until, done) + slack / 2, held)
            reached = jnp.where(is_cut, jnp.minimum(until, h), h)  # rounding may make `h` longer than `held`
            length = reached - done
            own = jax.tree.map(lambda whole: whole * guards.divide(length, h), dw)
            return part(walk, t + (done + until) / 2, t + done, length, own), reached

        return lax.while_loop(lambda carry: carry[1] < h, next_part, (walk, jnp.zeros_like(h)))[0]

    def begin(self, model: Model, key: Array) -> Walk:
        zero, word = jnp.zeros(()), jnp.uint32(0)
        return super().begin(model, key)._replace(stream=Stream((word, word), jnp.int32(_UNKEYED), (zero, zero)))

    def with_new_key(self, model: Model, walk: Walk, key: Array) -> Walk:
        stream = jax.tree.map(jnp.zeros_like, walk.stream)
        return super().with_new_key(model, walk, key)._replace(stream=stream._replace(events=stream.events + _UNKEYED))

    def _may_fire(self, walk: Walk, rates: Rates, events: Array) -> Array:
        allowed = (walk.fault.code == faults.NONE) & (rates.fault == faults.NONE) & (events < self.most_events)
        return allowed & (walk.touched == 0) if self.ends_at_level else allowed

    def _chosen(self, widths: list[Array], place: Array) -> list[Array]:
        """Whether each element of each flow has the event: first the flow is found, and then its element."""
        search, within = (jnp.int32(0), place), place
        for width in widths:
            within = jnp.where(search[1] >= 0, search[1], within)
            search = _passed(search, width.sum(dtype=jnp.int32))
        flow = search[0]
        marks: dict[tuple[int, ...], Array] = {(): jnp.array(True)}
        for shape in sorted({width.shape for width in widths} - {()}):
            own = sum(jnp.where(flow == i, width, 0) for i, width in enumerate(widths) if width.shape == shape)
            element = (jnp.cumsum(jnp.ravel(own), dtype=jnp.int32) <= within).sum(dtype=jnp.int32)
            marks[shape] = np.arange(math.prod(shape), dtype=np.int32).reshape(shape) == element
        return [(flow == i) & marks[width.shape] for i, width in enumerate(widths)]

    def _next_event(self, model: Model, walk: Walk, now: _Within, rates_at: RatesAt, end: Array) -> _Within:
        """`now` after the next event, or as it is if that falls after the step. `walk` is how the step began."""
        stream = walk.stream
        walk = _resumed(walk, now)
        counter = stream.key[0] + now.events.astype(jnp.uint32)
        for_flow, for_wait = threefry(_EVENT_KEY, counter, stream.key[1])
        needed = variates.exponential(for_wait) - jnp.where(now.events == stream.events, stream.hazard[0], 0)
        rates = rates_at(walk)
        usable, total = lax.stop_gradient(rates.usable), _total(rates)
        bound = jnp.where(self._may_fire(walk, rates, now.events), lax.stop_gradient(total) * _HEADROOM, 0)
        needed, per_rate = jnp.maximum(needed, 0), 1 / bound
        wait = jnp.where(needed < bound * now.left[0], needed * per_rate, -1)

        fires, passed = wait >= 0, jnp.maximum(wait, 0)
        place = jnp.where(fires, for_flow >> 2, 2**31 - 1).astype(jnp.int32)  # beyond every flow
        hits = self._chosen(_widths(usable, jnp.where(fires, per_rate, 0), for_wait), place)
        if self.scored:
            terms = [jnp.where(hit, moving(rate) / own, 0).sum() for hit, rate, own in zip(hits, rates.usable, usable)]
            walk = self.with_score(walk, Score(sum(terms) - moving(total) * passed, rates.idle))
        counts = with_moves(model, walk.counts, [hit.astype(variates.count_type()) for hit in hits])
        left, events = _added(now.left, -passed), now.events + fires
        walk = self.noting_infected(model, walk._replace(counts=counts), end - left[0])
        if walk.agenda is not None:
            for i, hit in zip(agenda.random_events(model), hits[len(people_of(model).flows) :]):
                walk = agenda.fire(self, model, walk, i, hit, end - left[0])
            walk = agenda.settled(self, model, walk, end - left[0], end - left[0])
        return _Within(_changing(walk), events, left, wait)

    def _all_events(self, model: Model, walk: Walk, rates_at: RatesAt, t: Array, h: Array) -> _Within:
        def one(now: _Within) -> _Within:
            return self._next_event(model, walk, now, rates_at, t + h)

        zero = jnp.zeros_like(h)
        first = _Within(_changing(walk), walk.stream.events, (h, zero), zero)
        return lax.while_loop(lambda now: now.wait >= 0, one, first)

    def move(self, model: Model, walk: Walk, rates_at: RatesAt, t: Array, h: Array, words: Array) -> Walk:
        before: Stream = lax.stop_gradient(walk.stream)
        first, second = (jnp.where(before.events == _UNKEYED, new, old) for new, old in zip(words, before.key))
        before = before._replace(key=(first, second), events=jnp.maximum(before.events, 0))
        last = self._all_events(model, walk._replace(stream=before), rates_at, t, h)
        walk = _resumed(walk, last)
        rates = rates_at(walk)
        left = jnp.maximum(last.left[0], 0)
        so_far = jax.tree.map(lambda part: jnp.where(last.events == before.events, part, 0), before.hazard)
        hazard = _added(so_far, lax.stop_gradient(_total(rates)) * _HEADROOM * left)
        code = jnp.where(last.events < self.most_events, rates.fault, faults.TOO_MANY_EVENTS)
        fault = walk.fault.then(self.overflow(model, walk.counts), t + h - left).then(code, t + h - left)
        walk = walk._replace(fault=fault, stream=Stream(before.key, last.events, hazard))
        return self.with_score(walk, Score(-moving(_total(rates)) * left, rates.idle))


def _changing_fields(walk: Walk) -> tuple[str, ...]:
    always = ("counts", "touched", "peak", "score")
    return (
        always if walk.agenda is None else (*always, "amounts", "rounded_off", "clipped", "fault", "agenda", "shadows")
    )


def _changing(walk: Walk) -> Walk:
    return Walk(*(value if name in _changing_fields(walk) else None for name, value in zip(Walk._fields, walk)))  # type: ignore[arg-type]


def _resumed(walk: Walk, now: _Within) -> Walk:
    return walk._replace(**{name: getattr(now.walk, name) for name in _changing_fields(walk)})
