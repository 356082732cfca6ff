"""Measures one path: draws its observations, or gives the density of those that were made."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..model.equations import Named, State
from ..model.events import MOST_EVENTS
from ..model.laws import KEY, LAWS, broadcast
from ..model.model import Model, structure_of, timeline_of
from ..model.observables import Observable, change_number, change_of
from ..xla.origin import since
from .densities import log_density
from .dice import Dice, Stream, owner
from .environment import guarded
from .process import Process

_NEVER_NEGATIVE = ("poisson", "negative_binomial", "binomial")  # in their first argument, which noise may make so


class Marks(NamedTuple):
    """What later changes are counted from."""

    counters: State  # as the path holds them, which may be as integers
    rests: State  # what it holds of them beside that
    others: dict[str, list[Array]]  # for each observable


def marks_of(process: Process, model: Model, walk: Any, t: Array) -> Marks:
    structure, x = structure_of(model), process.state(model, walk)
    tallies = {name: process.tally(model, walk, name) for name in structure.counters}

    def others(t: Array, x: State, p: Any) -> dict[str, list[Array]]:
        marked = {each.name: each.marks(t, Named(x), Named(p)) for each in structure.observables if each.marks}
        return {name: [jnp.asarray(value, float) for value in values] for name, values in marked.items()}

    counters, rests = ({name: tally[i] for name, tally in tallies.items()} for i in (0, 1))
    return Marks(counters, rests, _called(model, others, t, x))


def _called(model: Model, function: Any, t: Array, x: State, *others: Any) -> Any:
    return guarded(lambda y: since(timeline_of(model).start, function)(t, y, model.params, *others), x)(x)


class Reading(NamedTuple):
    """All that a law may read."""

    t: Array
    x: State
    now: Marks
    before: Marks

    def for_law(self, observable: Observable) -> State:
        now, before = self.now, self.before
        changes = {
            change_of(name): (now.counters[name] - before.counters[name]).astype(float) + (rest - before.rests[name])
            for name, rest in now.rests.items()
        }
        pairs = zip(now.others.get(observable.name, ()), before.others.get(observable.name, ()))
        return self.x | changes | {change_number(i): new - old for i, (new, old) in enumerate(pairs)}


def _law(observable: Observable, t: Array, x: State, p: Any) -> Any:
    """Its arguments, or its distribution. It may name the change of any state, and only not use it."""
    unused = {change_of(name): value for name, value in x.items() if change_of(name) not in x}
    found = observable.arguments(t, Named(unused | x), Named(p))
    if observable.law is None:
        return found
    first, *others = broadcast(found)
    return [jnp.where(first < 0, 0, first) if observable.law in _NEVER_NEGATIVE else first, *others]


class Weight(NamedTuple):
    log_density: Array
    distance: Array  # of the observations from their means, which ranks the paths where none can explain them


def _weight(observable: Observable, t: Array, x: State, p: Any, y: Array) -> Weight:
    law, present = _law(observable, t, x, p), ~jnp.isnan(y)
    y = jnp.where(present, y, 1)
    if observable.law is None:
        density = law.log_prob(y)
        present = present.all(range(density.ndim, y.ndim))
        return Weight(jnp.where(present, density, 0).sum(), jnp.zeros(()))
    mean = LAWS[observable.law].mean(*law)
    terms = log_density(observable.law, y, law), jnp.abs(y - mean) / jnp.sqrt(1 + jnp.abs(y))
    return Weight(*(jnp.where(present, term, 0).sum() for term in terms))


def weight_of(model: Model, reading: Reading, values: Mapping[str, Array]) -> Weight:
    """`values` are NaN where they are missing."""
    weights = [
        _called(model, functools.partial(_weight, each), reading.t, reading.for_law(each), values[each.name])
        for each in structure_of(model).observables
        if each.name in values
    ]
    return jax.tree.map(lambda *terms: sum(terms), *weights)


def _drawn(observable: Observable, on_cpu: bool, t: Array, x: State, p: Any, stream: Stream) -> Array:
    law, dice = _law(observable, t, x, p), Dice(stream, on_cpu)
    return jnp.asarray(law.sample(dice(KEY)) if observable.law is None else dice(observable.law, *law), float)


def drawn(model: Model, reading: Reading, key: Array, turn: Array, on_cpu: bool) -> State:
    """Each observable, for the path with this `key` at its `turn`-th time."""
    found = {}
    for i, each in enumerate(structure_of(model).observables):
        stream = Stream((key[0], key[1]), turn.astype(jnp.uint32), owner(MOST_EVENTS + i))
        found[each.name] = _called(
            model, functools.partial(_drawn, each, on_cpu), reading.t, reading.for_law(each), stream
        )
    return found
