"""A trial of the user's own events on a few real cases, which must change them as the linear system says.

The trial fires each event as a simulation does: with its real draws, at a finite infection, and holding states at zero.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.equations import State
from ..model.events import Event
from ..model.model import Model, calls_of, structure_of
from ..model.roots import Packing
from ..paths.dice import Stream, owner
from ..paths.effects import effect_of
from .disease_free import DiseaseFree
from .jacobians import vanishing
from .large_population import as_written, reactions_of
from .origins import host_states

_DRAWS = 4096
_CASES = (1.0, 8.0, 64.0)  # in each element of each infected state; an event must pass at one of these sizes
_SMALL = 0.02  # the share of the population up to which the larger of those are tried
_TOLERANCE = 0.03  # of an event's own effect


def tried_events(model: Model) -> list[Event]:
    """Give the events, as they were written, that keep changing the infected."""
    events = structure_of(as_written(model)).events
    return [event for event in events if event.recurs and not event.once and set(event.sets) & set(model.infected)]


def _with_cases(model: Model, x: State, count: Array | float) -> State:
    return x | {name: jnp.full_like(x[name], count) for name in model.infected}


def _changes(model: Model, event: Event, t: Array, x: State, unit: Array | float = 1) -> tuple[Array, Array]:
    """Fire the event many times, and give the mean change of the infected in `unit`s with its standard error."""
    infected = Packing(x, model.infected)

    def change(turn: Array) -> Array:
        new = effect_of(model, event, t, x, Stream((jnp.uint32(0), jnp.uint32(0)), turn, owner(0)), False).new
        return (infected.pack(x | new) - infected.pack(x)) / unit

    changes = jax.vmap(change)(jnp.arange(_DRAWS if event.laws else 1, dtype=jnp.uint32))
    return changes.mean(0), changes.std(0) / len(changes) ** 0.5


def _gap(model: Model, event: Event, free: DiseaseFree) -> Array:
    """Give the growth rate that the event adds on real cases beyond its linear part, or 0 if it passes."""
    written, structure, x = as_written(model), structure_of(model), free.slopes.x
    calls, few, times = calls_of(model, event), _with_cases(model, x, vanishing()), free.seasons.few_samples
    t = times[0]
    if event.rate:  # the time at which it matters most
        t = times[lax.map(lambda t: calls.rate(t, few).sum(), times).argmax()]
    as_flow = next((each for each in reactions_of(model) if each.event.name == event.name), None)
    as_jump = next((each for each in structure.events if each.name == event.name), None)
    hosts = Packing(x, [name for name in host_states(model) if name in structure.unsigned])
    people, infected = hosts.pack(x).sum(), Packing(x, model.infected)

    # The event's rate, and what it does to the infected; one of the two is for each case.
    error = jnp.zeros(())
    if as_jump is None:
        assert as_flow is not None
        frequency = calls.rate(t, few).max() / vanishing()
        increments = as_flow.mean_increments(calls, t, few)
        linear = infected.pack({name: increments.get(name, jnp.zeros_like(x[name])) for name in model.infected})
    else:
        period = calls.period(x)
        frequency = calls.rate(t, few).max() if period is None else calls.first_times(x).size / period
        linear, error = _changes(model, as_jump, t, few, vanishing())

    def at(count: Array) -> Array:
        real, stderr = _changes(written, event, t, _with_cases(model, x, count), 1 if as_jump is None else count)
        share = jnp.where(people > 0, count * linear.size / people, 0)
        saturation = 3 * share * jnp.maximum(1, 0 if as_jump is None else jnp.abs(linear).max())
        allowance = (_TOLERANCE + saturation) * (jnp.abs(real) + jnp.abs(linear)) + 5 * jnp.hypot(stderr, error)
        gaps = jnp.where(jnp.abs(real - linear) <= allowance, 0, jnp.nan_to_num(real - linear, nan=jnp.inf))
        return jnp.where((count <= 1) | (share <= _SMALL), jnp.abs(gaps).max(), jnp.inf)

    # States that are no counts may be linear only far below 1.
    smaller = () if structure_of(written).demographic or event.laws else (1e-3,)
    gap = jnp.where(frequency > 0, frequency * lax.map(at, jnp.array([*smaller, *_CASES])).min(), 0)
    return jnp.where(gap > 1e-3 * free.slopes.scale, gap, 0)


def trial_gaps(model: Model, free: DiseaseFree) -> Array:
    """For each of the `tried_events`, give about how far it may move the invasion rate; 0 if it passes."""
    model, free = lax.stop_gradient((model, free))
    return jnp.array([_gap(model, event, free) for event in tried_events(model)], float)
