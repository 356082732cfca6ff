"""A filter's particles at its stops, as NumPy arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..model.equations import State
from ..model.model import structure_of
from ..model.stages import with_totals
from ..paths.noise import seed_words
from ..paths.readings import drawn
from .course import Legs
from .particles import Particle, Swarm
from .problem import Problem, Result


class Seen(NamedTuple):
    values: State  # the states, and a draw of each observable
    extinct: Array | None  # the chance that it has been at the level since the last observation
    clipped: Array


def _look(swarm: Swarm, particle: Particle, leg: Legs, key: Array) -> tuple[Any, Seen]:
    model, process, walk = swarm.model, swarm.process, particle.walk
    if process.observe(model, walk, leg.time).extinct is not None:
        walk = jax.tree.map(lambda new, old: jnp.where(leg.is_observed, new, old), process.untouched(model, walk), walk)
    snapshot, reading = process.observe(model, walk, leg.time), swarm.reading(model, particle, leg.time)
    states = with_totals(model, process.natural(model, snapshot.y))
    return walk, Seen(states | drawn(model, reading, key, leg.last, process.on_cpu), snapshot.extinct, snapshot.clipped)


class Samples(NamedTuple):
    """The arrays are [cohort, leg, ..., particle]."""

    before: Seen  # the observation at the stop was weighed
    parents: np.ndarray  # of the particles that go on from it
    result: Result

    def after(self, values: np.ndarray, legs: np.ndarray, chosen: Any = slice(None)) -> np.ndarray:
        """Some of `before` at `legs`, which are [cohort, time], for the `chosen` ones of the particles that go on."""
        return self._picked(values, legs, _at(self.parents, legs)[..., chosen])

    def paths(self, values: np.ndarray, legs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The same for the ancestors of particles that are `chosen` at the last of the `legs`."""
        ancestors = np.zeros((*self.parents.shape[:2], len(chosen)), int)
        for cohort, last in enumerate(legs[:, -1]):
            own = chosen
            for leg in range(last, -1, -1):
                own = ancestors[cohort, leg] = self.parents[cohort, leg, own]
        return self._picked(values, legs, _at(ancestors, legs))

    def _picked(self, values: np.ndarray, legs: np.ndarray, particles: np.ndarray) -> np.ndarray:
        """NaN once all have failed."""
        own_axes, is_lost = tuple(range(2, values.ndim - 1)), np.isnan(self.result.stops.log_likelihood).cumsum(1) > 0
        picked = np.take_along_axis(_at(values, legs), np.expand_dims(particles, own_axes), -1).astype(np.float64)
        return np.where(np.expand_dims(_at(is_lost, legs)[..., None], own_axes), np.nan, picked)


def _at(values: np.ndarray, legs: np.ndarray) -> np.ndarray:
    return values[np.arange(len(legs))[:, None], legs]


def sample(problem: Problem, seed: int, paths: int, has_all_cores: bool = True) -> Samples:
    model = problem.model
    shapes = [*map(np.shape, model.initial.values()), *(each.shape for each in structure_of(model).observables)]
    problem.require_memory(paths, 3 * len(problem.cases.cohorts) * (3 + sum(int(np.prod(own)) for own in shapes)))
    with checks.precision(problem.dtype):
        run = problem.run(problem.prepared(model), seed_words(seed), paths, look=_look, has_all_cores=has_all_cores)
    result = jax.device_get(run)
    seen, parents = jax.tree.map(lambda a: a[..., :paths], (result.stops.seen, result.stops.parents))
    return Samples(seen, parents, result._replace(stops=result.stops._replace(seen=None, parents=None)))
