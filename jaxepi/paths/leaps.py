"""Binomial leaps. In a step, Binomial(n, 1 − exp(−h × rate per head)) leave a state, and share its exits.

The exits are drawn in turn, each from the people who are left. A flow with no source is Poisson.
"""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.model import Model, people_of
from ..xla import guards, series
from ..xla.fusion import in_any_lane
from . import faults, variates
from .people import Rates, RatesAt, Walk, WholePath, moving, with_moves


def flow_shapes(model: Model) -> list[tuple[int, ...]]:
    return [np.shape(model.initial[flow.changes[0][0]]) for flow in people_of(model).flows]


def _by_flow(model: Model, words: Array) -> list[Array]:
    shapes = flow_shapes(model)
    ends = np.cumsum([0, *map(math.prod, shapes)])
    return [words[a:b].reshape(shape) for shape, a, b in zip(shapes, ends, ends[1:])]


def _chances(rates: list[Array], h: Array) -> Iterator[tuple[Array, Array]]:
    """For each exit's rate per head, the chances of taking it and of not, for someone who has taken no earlier one."""
    total = sum(rates[1:], rates[0])
    leaves, stays = series.decayed(total * h)
    if len(rates) == 1:
        yield leaves, stays
        return
    shares = [guards.divide(rate, total) * leaves for rate in rates]
    for i, share in enumerate(shares):
        later = sum(shares[i + 1 :], stays)
        yield (share, later) if i == 0 else (guards.divide(share, share + later), guards.divide(later, share + later))


def _per_head(rates: Rates, flow: int, people: Array) -> Array:
    known = rates.per_head[flow]
    return rates.usable[flow] / jnp.maximum(people, 1).astype(float) if known is None else known


class Leaps(WholePath):
    def words(self, model: Model) -> int:
        return sum(map(math.prod, flow_shapes(model)))

    def _arrivals(self, word: Array, mean: Array) -> tuple[Array, Array]:
        """A Poisson count, and its score."""
        fixed = lax.stop_gradient(mean)
        count = variates.poisson(word, fixed, on_cpu=self.on_cpu)
        return count, ((count - fixed) * guards.reciprocal(fixed) * moving(mean)).sum()

    def _departures(self, word: Array, people: Array, takes: Array, passes: Array) -> tuple[Array, Array]:
        """A binomial count, and its score."""
        p, q = lax.stop_gradient((takes, passes))
        count = variates.binomial(word, people, p, q, on_cpu=self.on_cpu)
        surprise = count * q - (people - count) * p
        return count, (surprise * guards.reciprocal(p * q) * moving(takes)).sum()

    def _draws(self, model: Model, rates: Rates, h: Array, words: list[Array]) -> list[tuple[Array, Array]]:
        flows = people_of(model).flows
        drawn = {i: self._arrivals(words[i], rates.usable[i] * h) for i, flow in enumerate(flows) if not flow.source}
        for source, people in rates.sources.items():
            exits = [i for i, flow in enumerate(flows) if flow.source == source]
            for i, chances in zip(exits, _chances([_per_head(rates, i, people) for i in exits], h)):
                drawn[i] = self._departures(words[i], people, *chances)
                people = people - drawn[i][0]
        return [drawn[i] for i in range(len(flows))]

    def move(self, model: Model, walk: Walk, rates_at: RatesAt, t: Array, h: Array, words: Array) -> Walk:
        rates = rates_at(walk.counts)
        moves, scores = zip(*self._draws(model, rates, h, _by_flow(model, words)))
        counts = self.stored(with_moves(model, walk.counts, list(moves)))
        most = float(jnp.iinfo(variates.count_type()).max) / 2
        flooded = {
            faults.overflow_code(model, flow.target): rate * h > most
            for flow, rate in zip(people_of(model).flows, rates.usable)
            if flow.target and not flow.source
        }
        overflow = faults.first_code(flooded) if flooded else faults.NONE
        overflow = jnp.where(overflow == faults.NONE, self.overflow(model, counts), overflow)

        def with_new_faults() -> faults.Fault:
            return walk.fault.then(rates_at(walk.counts).fault, t).then(overflow, t + h)

        troubled = rates.suspect | (overflow != faults.NONE)
        fault = (
            lax.cond(in_any_lane(troubled), with_new_faults, lambda: walk.fault) if self.on_cpu else with_new_faults()
        )
        return self.with_score(walk._replace(counts=counts, fault=fault), sum(scores[1:], scores[0]), rates)
