"""The chance that a model's first cases start a major outbreak.

Rates that depend on time need the hosts' way forwards, and then the branching process backwards along it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.errors import JaxepiError, suggests_keywords, warn
from ..base.estimate import Estimate
from ..model.model import (
    Model,
    cast,
    coefficients,
    is_plain,
    people_of,
    require_model,
    start,
    structure_of,
    without_derivatives,
)
from ..model.roots import Packing
from ..model.schedule import Stops, generic_state, just_after
from ..paths.headcount import require_whole, starts_despite, traced_names
from ..xla.compiling import jit_quickly
from ..xla.forward_mode import in_forward_mode
from .branching import Root, backward_field, largest_root, whole_types
from .disease_free import DiseaseFree, Plan, disease_free, host_system, inspect, require_process
from .floquet import BUDGET, first_hosts
from .hosts import HostSystem, host_solver, on_cycle
from .ode import Orbit, System, advance, begin_orbit, tolerances

_LEAST_PARTS = 256  # of a stretch of time, between which the hosts are interpolated


class _Way(NamedTuple):
    """The hosts through a stretch of time. Each of its parts lies between two stops."""

    times: Array
    hosts: Array  # [time, element]


def _way(system: HostSystem, stops: Stops, first: Array) -> _Way:
    room = max(len(stops.times) - 1, _LEAST_PARTS)
    parts = room // stops.pieces
    piece, part = jnp.divmod(jnp.minimum(jnp.arange(room + 1, dtype=jnp.int32), parts * stops.pieces), parts)
    times = stops.times[piece] + jnp.diff(stops.times, append=stops.times[-1])[piece] * part / parts
    if not first.size:
        return _Way(times, jnp.zeros((room + 1, 0)))

    def onwards(orbit: Orbit, ends: tuple[Array, Array]) -> tuple[Orbit, Array]:
        orbit = host_solver(system)(orbit, *ends)
        return orbit, jnp.where(orbit.budget > 0, orbit.x, jnp.nan)

    later = lax.scan(onwards, begin_orbit(first, 0, BUDGET), (times[:-1], times[1:]))[1]
    return _Way(times, jnp.concatenate([first[None], later]))


def _backwards(system: HostSystem, way: _Way, last: Array) -> Array:
    """The unknowns at the beginning of the way, from those at its end."""

    def part(orbit: Orbit, ends: tuple[Array, ...]) -> tuple[Orbit, None]:
        begin, end, before, after = ends
        length = jnp.where(end > begin, end - begin, 1)
        margin = just_after(end) - end
        slopes = length * system.drift(begin + margin, before), length * system.drift(end - margin, after)

        def field(back: Array, unknown: Array) -> tuple[Array, Array]:
            s = 1 - back / length
            bend = (1 - s) * (slopes[0] - (after - before)) - s * (slopes[1] - (after - before))
            hosts = before + s * (after - before) + s * (1 - s) * bend  # Hermite's cubic
            t = jnp.clip(end - back, begin + margin, end - margin)
            return backward_field(system.model, t, system.packing.unpack(hosts), unknown), jnp.zeros(0)

        equations = System(field, np.zeros(last.size, bool), np.zeros(0, bool), timed=True)
        return advance(equations, orbit, jnp.zeros(()), end - begin), None

    orbit = begin_orbit(last, 0, BUDGET)._replace(limit=jnp.full_like(last, tolerances().huge))
    ends = way.times[:-1], way.times[1:], way.hosts[:-1], way.hosts[1:]
    orbit = lax.scan(part, orbit, ends, reverse=True)[0]
    return jnp.where(orbit.budget > 0, orbit.x, jnp.nan)


def _in_the_long_run(system: HostSystem, free: DiseaseFree) -> Root:
    """For a case that arrives when the one-off changes have ended."""
    model, cycle = system.model, free.seasons.cycle
    if cycle is None:
        return largest_root(model, functools.partial(backward_field, model, free.seasons.nodes[0], free.slopes.x))
    hosts, unsettled = on_cycle(system, cycle, first_hosts(system, free, cycle.times[-1] - cycle.times[0]))
    way = _way(system, cycle, hosts)
    root = largest_root(model, lambda unknown: _backwards(system, way, unknown) - unknown, 100 * tolerances().relative)
    return root._replace(
        error=root.error + (100 * tolerances().relative + free.seasons.misfit + 10 * unsettled) * root.unknown
    )


def _estimate(model: Model, origins: Array, free: DiseaseFree) -> Estimate:
    system = host_system(model, free.seasons, origins)
    unknown, error = _in_the_long_run(system, free)
    if free.seasons.before is not None:
        way = _way(system, free.seasons.before, system.packing.pack(system.packing.x))
        unknown, error = jax.jvp(functools.partial(_backwards, system, way), (unknown,), (error,))
        error += jnp.where(free.seasons.onset > 0, 100 * tolerances().relative * unknown, 0)
    first = start(model)
    cases = Packing(first, model.infected).pack(first)

    def chance(unknown: Array) -> Array:
        ends = jnp.log1p(-jnp.minimum(unknown, 1 - jnp.finfo(unknown.dtype).eps / 2))
        return 0 - jnp.expm1(cases @ jnp.where(whole_types(model), ends, -unknown))

    value, stderr = jax.jvp(chance, (jnp.maximum(unknown, 0),), (error,))
    valid = free.exists & free.slopes.linear & ~free.slopes.steep & ~free.hosts.cycles
    stderr = lax.stop_gradient(jnp.where(stderr > 10 * tolerances().rounding, stderr, 0))
    return Estimate(value * jnp.where(valid, 1, jnp.nan), jnp.where(valid, stderr, jnp.nan))


@jit_quickly
def _plain(model: Model, origins: Array, free: DiseaseFree) -> Estimate:
    return _estimate(cast(model), origins, free)


@functools.partial(jax.jit, static_argnums=2)
def _traced(model: Model, origins: Array, plan: Plan) -> Estimate:
    def of_model(model: Model, origins: Array) -> Estimate:
        return _estimate(model, origins, disease_free(model, origins, plan))

    return in_forward_mode(of_model)(cast(model), origins)


def _require_branching(model: Model, free: DiseaseFree) -> None:
    require_process(model, free, invariant=True)
    if free.slopes.steep or not free.slopes.linear:
        raise JaxepiError(
            "The first cases are no branching process: however few they are, their rates per head depend on their "
            "numbers. Use extinction_probability with scheme='exact'."
        )
    if free.hosts.cycles:
        raise JaxepiError(
            "Without infection the hosts keep cycling by themselves, so there is no one state for the first cases "
            "to meet. Use extinction_probability with scheme='exact'."
        )


def _require_cases(model: Model) -> None:
    if structure_of(model).people is None or not whole_types(model).any():
        raise JaxepiError(
            "outbreak_probability needs an infected state that only flows change. Write the model with from_flows."
        )
    for event in (event for event in structure_of(model).events if not event.when):
        raise JaxepiError(
            f"The branching process cannot follow the event {event.name!r}. "
            "Use extinction_probability with scheme='exact'."
        )
    for name, value in starts_despite(model, traced_names(model)).known.items():
        if name in model.infected:
            require_whole(name, np.asarray(value))


def _environment_note(model: Model) -> str | None:
    """If the model has noise that the branching process leaves out."""
    own = [name for name in people_of(model).noises if not name.startswith("flow ")]
    if own and is_plain(model):
        with checks.on_host():
            x = generic_state(start(cast(model)))
            terms = coefficients(cast(model), 0.37, x)[1](x)
            own = [name for name in own if any(np.any(term) for term in terms[name].values())]
    if not own:
        return None
    return (
        f"The chance of an outbreak leaves out the noise {own[0]!r}, which may lower it. "
        "For the whole model, use extinction_probability with scheme='binomial'."
    )


def plain_outbreak(model: Model, origins: np.ndarray, free: DiseaseFree) -> tuple[Estimate, str | None]:
    """For a model of plain numbers, with any doubt."""
    _require_cases(model)
    _require_branching(model, free)
    with checks.on_host():
        found = Estimate(*map(float, _plain(model, origins, free)))
    if not np.isfinite(found).all():
        raise JaxepiError("The branching process could not be solved. Use extinction_probability with scheme='exact'.")
    return found, _environment_note(model)


@suggests_keywords
def outbreak_probability(model: Model, *, dtype: Any = None) -> Estimate:
    """The chance that the initial infected start a major outbreak, by the branching process at the disease-free state.

    The model must have flows. With rates that depend on time, the infected arrive at the start. Environmental noise is
    left out, with a warning. Under `jit` and `vmap`, a model that has no such process gives NaN.

    Example:
        >>> import jaxepi
        >>> model = jaxepi.from_flows(
        ...     {"S -> I": "beta * S * I / 1000", "I -> R": "I"}, demographic_noise=True,
        ...     params={"beta": 2}, initial={"S": 998, "I": 2, "R": 0}, infected=["I"],
        ... )
        >>> print(outbreak_probability(model))
        0.75 (exact)
    """
    require_model(model, infected_for="outbreak_probability")
    _require_cases(model)
    with checks.precision(checks.float_type(dtype)):
        plan, origins, free = inspect(model)
        if free is not None and is_plain(model):
            found, note = plain_outbreak(model, origins, free)
            found = cast(found)
        else:
            if free is not None:
                _require_branching(model, free)
            found, note = _traced(model, origins, plan), _environment_note(without_derivatives(model))
    if note:
        warn(note)
    return found
