"""The filter as a noisy function of the values on the scale of the search."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ...backend.devices import DeviceThreads
from ...ensemble.identity import digest
from ...filtering.problem import Problem
from ...model.model import structure_of
from ...paths.noise import seed_words
from ..journal import Journal
from ..unknowns import Unknowns

_COMMON_TURNS, _TURNS_ASIDE = 2**24, 2**25  # the first of each kind


class Points(NamedTuple):
    """A filter's results, along the first axis."""

    theta: np.ndarray
    value: np.ndarray  # the log likelihood, with the bias of the logarithm taken out; NaN if there is none
    stderr: np.ndarray  # infinite if an observation is unexplained
    gradient: np.ndarray

    def where(self, chosen: Any) -> "Points":
        return Points(*(field[chosen] for field in self))

    def then(self, later: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, later)))

    @property
    def finite(self) -> "Points":
        return self.where(np.isfinite(self.value))

    @property
    def typical_value(self) -> float:
        return float(np.median(np.nan_to_num(self.value, nan=-np.inf)))

    @property
    def typical_stderr(self) -> float:
        """Among those that have one."""
        known = self.stderr[np.isfinite(self.stderr)]
        return float(np.median(known)) if known.size else 1.0


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """Each filter has fresh noise, which its *turn* selects."""

    problem: Problem
    unknowns: Unknowns
    paths: int
    seed: int
    journal: Journal
    threads: DeviceThreads
    bar: Any
    has_gradient: bool = True
    turns: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(1))
    turns_aside: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(_TURNS_ASIDE))
    widths: dict[int, float] = dataclasses.field(default_factory=dict)  # of the differences that replace a gradient

    def _run(self, theta: np.ndarray, turn: int) -> list[float]:
        problem, unknowns = self.problem, self.unknowns
        moving = tuple(unknowns.shapes) if self.has_gradient else ()
        model = problem.prepared(problem.model.replace(**unknowns.arrays(theta)))
        key = seed_words((self.seed + turn * 2**32) % 2**63)
        with self.threads.compiling_once((self.paths, moving, problem.dt)):
            result = jax.device_get(problem.run(model, key, self.paths, moving, has_all_cores=False))
        slopes = [result.gradient[name].sum(0, np.float64).ravel() for name in moving]
        gradient = np.concatenate(slopes) * unknowns.scale.slopes(theta) if moving else np.zeros(len(theta))
        is_explained = np.all(np.asarray(result.stops.effective) > 0)
        stderr = np.sqrt(np.sum(result.variance, dtype=np.float64)) if is_explained else np.inf
        return [float(np.sum(result.stops.log_likelihood, dtype=np.float64)), float(stderr), *gradient.tolist()]

    def _filter(self, call: tuple[np.ndarray, int]) -> np.ndarray:
        """Return one filter's value without the logarithm's bias, its error and its gradient."""
        theta, turn = call
        if self.has_gradient and len(self.widths) == len(theta):
            return self.without_gradient._filter(call)
        question = digest(theta, [turn, self.paths, self.has_gradient, self.problem.dt])
        value, stderr, *gradient = self.journal.answer(question, theta, functools.partial(self._run, theta, turn))
        self.bar.update()
        return np.array([value + (stderr**2 / 2 if np.isfinite(stderr) else 0), stderr, *gradient])

    def _difference(self, theta: np.ndarray, turn: int, i: int, centre: np.ndarray) -> float:
        """Take a central difference on common random numbers, or a one-sided one where a side has no likelihood."""
        step = self.widths.get(i, self.unknowns.scale.first_widths(theta)[i]) * np.eye(len(theta))[i]
        places = self.unknowns.inside(np.array([theta - step, theta, theta + step]))
        below, above = (self.without_gradient._filter((place, turn)) for place in places[::2])
        values, errors = np.array([below, centre, above]).T[:2]
        usable = np.flatnonzero(np.isfinite(values) & (np.isfinite(errors) | np.isinf(errors[1])))[[0, -1]]
        distance = np.diff(places[usable, i]).item()
        return np.diff(values[usable]).item() / distance if distance else np.nan

    def _at(self, call: tuple[np.ndarray, int]) -> np.ndarray:
        answer = self._filter(call)
        if self.has_gradient and np.isfinite(answer[0]):
            for i in {*self.widths, *np.flatnonzero(~np.isfinite(answer[2:])).tolist()}:
                answer[2 + i] = self._difference(*call, i, answer)
        return answer

    def __call__(self, thetas: Iterable[np.ndarray]) -> Points:
        theta = self.unknowns.inside(np.array(list(thetas)))
        answers = np.array(list(self.threads.map(self._at, zip(theta, self.turns))))
        value, stderr, gradient = answers[:, 0], answers[:, 1], answers[:, 2:]
        return Points(theta, np.where(np.isfinite(value + gradient.sum(1)), value, np.nan), stderr, gradient)

    def on_common_noise(self, thetas: np.ndarray, replicates: int) -> Points:
        """Return the filter's own results as [replicate, place]. A replicate has the same noise in every call."""
        calls = [(theta, _COMMON_TURNS + turn) for turn in range(replicates) for theta in thetas]
        answers = np.reshape(list(self.threads.map(self._filter, calls)), (replicates, len(thetas), -1))
        return Points(np.array([thetas] * replicates), answers[..., 0], answers[..., 1], answers[..., 2:])

    @property
    def without_gradient(self) -> "Likelihood":
        return dataclasses.replace(self, has_gradient=False)

    @property
    def aside(self) -> "Likelihood":
        """The likelihood on other noise, for checks, which so leave the course of a seeded fit as it is."""
        return dataclasses.replace(self, turns=self.turns_aside)

    def repeated(self, theta: np.ndarray, count: int = 2) -> Points:
        """Once is enough for a model without noise."""
        return self([theta] * (count if structure_of(self.problem.model).is_random else 1))

    def tell(self, stage: str) -> None:
        self.bar.set_description(stage, refresh=False)
