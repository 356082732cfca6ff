"""A filter that is ready to run: the model as its scheme needs it, the course, and the compiled programs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.errors import JaxepiError
from ..model.equations import State
from ..model.model import Model, assign, cast, followers, require_model, structure_of, valid_for
from ..paths.clock import block_size
from ..paths.crossing import make_barrier
from ..paths.diffusion import Path, needs_compensation
from ..paths.faults import NONE
from ..paths.process import Process, effort, prepared, require_whole_people, whole_path
from ..paths.schemes import Scheme, find_scheme
from ..backend import devices
from ..xla.cores import on_cores
from .cases import Cases
from .conditions import beyond_the_backward_pass, by_backward_pass
from .course import Course, plan_course
from .differences import Wanted, by_differences
from .forward import Look, Spread, Stops, on_each_device, run_filter, spread_out
from .memory import most_copies
from .particles import Pace, Swarm

T = TypeVar("T")
MOST_PATHS = 2**24
_SHARP = 0.03  # a share of effective particles
_MOST_FOR_LESS_NOISE = 16  # values in which differences are taken only because they are less noisy
_WORKING_COPIES = 4  # of the particles, while they are resampled and moved
_WORTH_A_CORE = 12_000  # particle-steps between two stops


class Result(NamedTuple):
    """Each field has the cohorts as its first axis."""

    stops: Stops
    variance: Array  # of the log likelihood
    fault: Array  # the code and the time of one that a particle had at the end
    gradient: State

    @property
    def log_likelihood(self) -> Array:
        return self.stops.log_likelihood.sum()

    @property
    def stderr(self) -> Array:
        return jnp.where((self.stops.effective > 0).all(), jnp.sqrt(self.variance.sum()), jnp.inf)


def _all_cohorts(
    model: Model,
    process: Process,
    course: Course,
    key: Array,
    spread: Spread,
    pace: Pace,
    moving: tuple[str, ...],
    look: Look | None,
) -> Result:
    model = cast(model)
    values = {**model.params, **model.initial}

    def of_cohort(inputs: tuple[Course, Array]) -> Result:
        course, cohort = inputs
        settings = {name: jnp.where(jnp.isnan(own), values[name], own) for name, own in course.settings.items()}
        swarm = Swarm(assign(model, settings), process, key, cohort, pace)
        stops, variance, last = run_filter(swarm, course, spread, history=bool(moving), look=look)
        own = {name: settings.get(name, values[name]) for name in moving}
        found = by_backward_pass(swarm, course, spread, stops, own) if own else {}
        found |= {name: jnp.where(jnp.isnan(course.settings[name]), found[name], 0) for name in found.keys() & settings}
        fault = last.walk.fault
        worst = jnp.zeros(2) if fault is None else jnp.stack([fault.code, fault.time])[:, (fault.code != NONE).argmax()]
        return Result(stops._replace(particles=None, parents=stops.parents if look else None), variance, worst, found)

    count = len(course.legs.first)
    if count == 1:
        return jax.tree.map(lambda a: a[None], of_cohort((jax.tree.map(lambda a: a[0], course), jnp.uint32(0))))
    return lax.map(of_cohort, (course, jnp.arange(count, dtype=jnp.uint32)))


@functools.partial(jax.jit, static_argnames=("spread", "pace", "moving", "look"))
def _filter(inputs: tuple[Model, Process, Course, Array], *, spread: Spread, **how: Any) -> Result:
    return on_each_device(functools.partial(_all_cohorts, spread=spread, **how), spread)(*inputs)


@functools.partial(jax.jit, static_argnames=("spread", "pace", "least"))
def _differenced(inputs: tuple[Any, Wanted, Result], *, spread: Spread, pace: Pace, least: float) -> State:
    def on_device(arguments: tuple[Model, Process, Course, Array], wanted: Wanted, result: Result) -> State:
        model, process, course, key = arguments

        def filter_at(values: State) -> Array:
            moved = _all_cohorts(assign(model, values), process, course, key, spread, pace, (), None)
            return moved.stops.log_likelihood.sum(1)

        return by_differences(filter_at, wanted, result.stops.log_likelihood.sum(1), result.stderr, least)

    return on_each_device(on_device, spread)(*inputs)


def _has_fine_steps(course: Course) -> bool:
    """If not, rounding moves a state by at most 4e-6 of itself between two observations, however long the series is."""
    return bool(course.steps.t.shape[1] > 64 * course.legs.is_observed.sum(1).max())


@dataclasses.dataclass(frozen=True)
class Problem:
    model: Model  # as the user gave it
    cases: Cases
    scheme: Scheme
    dt: float
    dtype: str
    process: Process
    course: Course

    @classmethod
    def make(
        cls,
        model: Model,
        cases: Cases,
        scheme: Any,
        dt: Any,
        dtype: Any,
        also: np.ndarray | None = None,
        level: float | None = None,
    ) -> "Problem":
        """For `also`, see `plan_course`. With a `level`, the particles watch for it."""
        method, precision = find_scheme(scheme), checks.float_type(dtype)
        step = checks.number(dt, "dt", positive=True)
        if method.whole:
            require_whole_people(model, method)
        course = plan_course(model, cases, method, step, precision, also)
        model = valid_for(model, {name: own for name, own in course.settings.items() if not np.isnan(own).any()})
        process: Process = whole_path(method, level)
        if not method.whole:
            process = Path(
                method,
                None if level is None else make_barrier(model, method, level),
                conserves_totals=not structure_of(model).stays_positive,
                compensates=_has_fine_steps(course) and needs_compensation(course.steps.t.shape[1], precision),
            )
        return cls(model, cases, method, step, precision, process, course)

    @functools.cached_property
    def pace(self) -> Pace:
        first, last = self.course.legs.first, self.course.legs.last
        shape = devices.loop_shape()
        return Pace(shape, block_size((last - (first & ~1)).astype(np.int64), shape), int((last - first).max()))

    @property
    def t_end(self) -> float:
        return float(self.course.legs.time.max())

    @property
    def longest_step(self) -> float:
        return float(self.course.steps.h.max())

    def prepared(self, model: Model) -> Model:
        return prepared(model, self.scheme, self.dtype)

    def require_memory(self, paths: int, rows: int) -> int:
        """Return how many cores can hold the particles, if each keeps `rows` numbers at each stop."""
        size = 4 + sum(np.size(value) for value in self.model.initial.values())
        numbers = paths * (self.course.legs.first.shape[1] * rows + _WORKING_COPIES * size)
        return most_copies(numbers * np.dtype(self.dtype).itemsize)

    def _on_cores(self, function: Callable[..., T], inputs: Any, paths: int, most: int, **how: Any) -> T:
        def run(inputs: Any, among: tuple[devices.Device, ...]) -> T:
            return function(inputs, spread=spread_out(self.model, paths, among), pace=self.pace, **how)

        work = paths * effort(self.model, self.scheme, self.course.steps.t.shape[1]) // self.course.legs.first.shape[1]
        return on_cores(run, inputs, min(work // _WORTH_A_CORE, paths // 128, most))

    def _unless_too_noisy(self, result: Result, paths: int) -> State:
        """Return a diffusion's gradient, or NaN if most measurements are far sharper than the noise between them.

        The share of effective particles is about the ratio of the two, and differences are less noisy by as much.
        """
        if self.scheme.whole or sum(own[0].size for own in result.gradient.values()) > _MOST_FOR_LESS_NOISE:
            return result.gradient
        xp: Any = jnp if checks.is_traced(result) else np
        effective = xp.median(xp.asarray(result.stops.effective)[self.course.legs.is_observed])
        is_sharp = (effective > 0) & (effective < _SHARP * paths)
        return {name: xp.where(is_sharp, np.nan, own) for name, own in result.gradient.items()}

    def run(
        self,
        model: Model,
        key: Any,
        paths: int,
        moving: tuple[str, ...] = (),
        look: Look | None = None,
        *,
        has_all_cores: bool = True,
        reaches: State | None = None,
    ) -> Result:
        """Filter a `prepared` model in the working precision, with the gradient in the `moving` values.

        That comes from the backward pass where its conditions hold, and else from differences. Those are also used for
        each value that has one of the `reaches` of `edges.py`.
        """
        moving = tuple(name for name in moving if name not in followers(model))
        rough = beyond_the_backward_pass(self.model, self.scheme, paths) if moving else frozenset()
        smooth = tuple(name for name in moving if name not in rough)
        past = 3 + 2 * sum(np.size(value) for value in model.initial.values()) if smooth or look else 0
        cores = min(self.require_memory(paths, past), MOST_PATHS if has_all_cores else 1)
        inputs = model, self.process, self.course, key
        result = self._on_cores(_filter, inputs, paths, cores, moving=smooth, look=look)
        if not moving or (checks.is_traced(result) and smooth == moving and reaches is None):
            return result
        result = result._replace(gradient=self._unless_too_noisy(result, paths))
        wanted = Wanted.make(
            {name: {**model.params, **model.initial}[name] for name in moving}, result.gradient, reaches or {}
        )
        if not checks.is_traced(wanted) and not any(flags.any() for flags in wanted.flags.values()):
            return result
        least = 0.0 if structure_of(model).is_random else float(np.clip(10 / self.course.steps.t.shape[1], 0.002, 0.04))
        found = self._on_cores(_differenced, (inputs, wanted, result), paths, cores, least=least)
        gradient = {name: jnp.where(wanted.flags[name], found[name], result.gradient.get(name, 0)) for name in moving}
        return result._replace(gradient=gradient)


def require_observables(model: Model, caller: str, **keywords: Any) -> None:
    require_model(model, **keywords)
    if not structure_of(model).observables:
        raise JaxepiError(
            f"{caller} needs to know what is measured. Add it to the model under `observe`, "
            'as in reported = "poisson(rho * change(cases))".'
        )


def particles_for(model: Model, paths: Any) -> int:
    """One will do for a model without noise."""
    count = checks.count(paths, "paths", high=MOST_PATHS)
    return count if structure_of(model).is_random else 1
