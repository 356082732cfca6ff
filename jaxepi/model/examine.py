"""Tries a model's equations once, and finds their `Structure`."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..base.checks import is_traced, on_host
from ..base.errors import JaxepiError, require_known
from ..xla.compiling import jit_quickly
from ..xla.landmarks import Landmark, Reading, trace_in_time
from ..xla.staging import Staged
from .equations import Equations, along, elementwise_slope
from .events import Event, timed_terms
from .examine_events import TIME, Trial, influences, read_by, try_events
from .structure import Brownian, Pool, Structure

Values = dict[str, Any]  # NumPy arrays here, but for the traced evaluation

_SHRINK = (1e-10, 1e-12)  # how a coefficient scales between these gives its power at zero
_GENERIC = 12  # random points, beside one for each state
_MOST_POOLED = 12  # above this many states, only their grand total is tried for conservation


class _Points(NamedTuple):
    """Where the equations are tried, along each array's first axis."""

    t: np.ndarray
    x: Values
    p: Values
    mixtures: Values  # two random weights for each Brownian motion


class _Trial(NamedTuple):
    """What the equations gave at the points."""

    drift: Values
    noise: dict[str, Values]
    bracket: list[Values]  # the two halves of the Lie bracket of two mixtures of the noises
    own_slopes: dict[str, tuple[Values, Values]]  # of an array noise: along all its elements at once, and one by one


def _trace(equations: Equations, x: Values, p: Mapping[str, Any]) -> tuple[Staged, bool]:
    """Both functions, traced, and whether they close over values that are themselves traced."""

    def both(t: Array, x: Values, p: Values) -> Any:
        return equations.plain_drift(t, x, p), equations.plain_diffusion(t, x, p)

    try:
        closed = jax.make_jaxpr(both)(0.0, x, p)
    except JaxepiError:
        raise
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise JaxepiError(
            "The drift and diffusion must be pure JAX. Use jax.numpy in place of numpy and math, and "
            f"jnp.where in place of `if`. JAX says: {str(error).splitlines()[0]}"
        ) from error
    except Exception as error:
        raise JaxepiError(
            f"The drift or diffusion failed when called as f(t, x, p): {type(error).__name__}: {error}"
        ) from error
    return Staged(both, 0.0, x, p), is_traced(closed.consts)


@functools.partial(jit_quickly, static_argnums=(0, 1))
def _try(equations: Equations, noises: tuple[Brownian, ...], points: _Points) -> _Trial:
    def at(point: _Points) -> _Trial:
        t, x, p, mixtures = point
        drift, diffusion = equations.at(t, x, p)  # type: ignore[arg-type]
        g = diffusion(x)

        def half_bracket(side: int) -> Values:
            direction: Values = {}
            for noise in noises:
                for name in noise.drives:
                    direction[name] = direction.get(name, 0) + g[noise.name][name] * mixtures[noise.name][side]
            half: Values = {}
            for other, slopes in along(diffusion, x, direction).items():
                for name, slope in slopes.items():
                    half[name] = half.get(name, 0) + slope * mixtures[other][1 - side]
            return half

        def own_slopes(noise: str) -> tuple[Values, Values]:
            return dict(along(diffusion, x, g[noise])[noise]), elementwise_slope(diffusion, x, noise, g[noise])

        # The bracket of two random mixtures of the noises is zero only if every pair commutes.
        several = len(noises) > 1 or any(noise.shape for noise in noises)
        bracket = [half_bracket(0), half_bracket(1)] if several else []
        return _Trial(drift(x), g, bracket, {noise.name: own_slopes(noise.name) for noise in noises if noise.shape})

    return jax.vmap(at)(points)


def _points(
    x: Values, p: Values, shrunk: Sequence[Sequence[str]], noises: Sequence[Brownian], margin: float
) -> _Points:
    """Row 0 is the start; then come random points, then two rows for each group of states in `shrunk`.

    The random states lie around the initial ones plus `margin`.
    """
    random = np.random.default_rng(0)
    generic = _GENERIC + len(x)
    index = np.r_[0 : 1 + generic, np.ones(2 * len(shrunk), int)]

    def rows(first: Any, centre: Any, low: float, high: float) -> np.ndarray:
        others = centre * random.uniform(low, high, (generic, *np.shape(first)))
        return np.concatenate([np.asarray(first)[None], others])[index]

    states = {k: rows(v, np.abs(v) + margin, 0.3, 0.9) for k, v in x.items()}
    for i, (group, factor) in enumerate(itertools.product(shrunk, _SHRINK)):
        for name in group:
            states[name][1 + generic + i] *= factor
    params = {k: rows(v, np.where(v == 0, 0.1, v), 0.9, 1.0) for k, v in p.items()}
    times = np.r_[0, np.geomspace(0.37, 3700, generic)][index]
    mixtures = {noise.name: random.normal(size=(len(index), 2, *noise.shape)) for noise in noises}
    return _Points(times, states, params, mixtures)


def _power(pair: np.ndarray) -> float:
    """The power law through a coefficient's values at the two `_SHRINK` points."""
    near, nearer = np.abs(pair.reshape(2, -1)).sum(1)
    if not (near > 0 and nearer > 0):
        return np.inf
    return float(np.log(near / nearer) / np.log(_SHRINK[0] / _SHRINK[1]))


def _same(pair: Sequence[Values], rows: slice) -> bool:
    a, b = pair
    scale = max((np.nanmax(np.abs(v[rows]), initial=0) for v in a.values()), default=0)
    return not any((np.abs(a[k][rows] - b[k][rows]) > 1e-6 * scale).any() for k in a)


def _conserved(changes: Sequence[Values], group: Sequence[str], elementwise: bool) -> bool:
    for change in changes:
        terms = [np.asarray(change[name]) for name in group if name in change]
        if not elementwise:
            terms = [column for term in terms for column in term.reshape(len(term), -1).T]
        if np.any(np.abs(sum(terms)) > 1e-6 * sum(map(np.abs, terms))):
            return False
    return True


def _pools(changes: Sequence[Values], x: Values, states: Sequence[str]) -> tuple[Pool, ...]:
    """The largest set of `states` whose total no term changes, split into independent parts."""

    def conserved(group: Sequence[str], sizes: range) -> tuple[str, ...]:
        subsets = (s for size in sizes for s in itertools.combinations(group, size))
        return next((s for s in subsets if _conserved(changes, s, False)), ())

    small = len(states) <= _MOST_POOLED
    rest, pools = conserved(states, range(len(states), 0 if small else len(states) - 1, -1)), []
    while rest:
        part = (small and conserved(rest, range(1, len(rest)))) or rest
        rest = tuple(name for name in rest if name not in part)
        # Small states pass for conserved beside large ones, so each part is judged by itself.
        if sum(x[name].size for name in part) > 1 and _conserved(changes, part, False):
            alike = len({x[name].shape for name in part}) == 1
            pools.append(Pool(part, alike and _conserved(changes, part, True)))
    return tuple(pools)


def _require_finite(f: Values, g: Mapping[str, Values]) -> None:
    for where, terms in [("The drift", f), *((f"The noise {j!r}", terms) for j, terms in g.items())]:
        for name, values in terms.items():
            if not np.isfinite(values[0]).all():
                raise JaxepiError(
                    f"{where} of {name!r} is not finite at the start. "
                    "Look for a division by zero, or a root or logarithm of a negative number."
                )


def _outline(traced: Staged, x: Values, independent: Sequence[str], unsigned: tuple[str, ...]) -> Structure:
    """What tracing alone tells. The rest is what is safe to assume of equations that cannot be evaluated."""
    drift_reads, noise_reads = traced.reads()
    require_known(independent, noise_reads, "noise", "independent")
    state_at = dict(enumerate(sorted(x), start=1))  # leaf 0 is the time
    noises = []
    for name, terms in noise_reads.items():
        shapes = {x[state].shape for state in terms} if name in independent else {()}
        if len(shapes) > 1:
            raise JaxepiError(f"The independent noise {name!r} must drive states of one shape, not {shapes}.")
        reads = frozenset(state_at[i] for leaves in terms.values() for i in leaves if i in state_at)
        noises.append(Brownian(name, shapes.pop(), tuple(terms), reads))
    coupled = any(
        j.reads.intersection(k.drives) and (j is not k or j.shape) for j, k in itertools.product(noises, noises)
    )
    read = {i for terms in (drift_reads, *noise_reads.values()) for leaves in terms.values() for i in leaves}
    return Structure(
        states=tuple(x),
        unsigned=unsigned,
        noises=tuple(noises),
        depends_on_time=0 in read,
        unread=tuple(name for i, name in state_at.items() if i not in read),
        compared=tuple(name for i, name in state_at.items() if i in traced.compared()),
        commutes=not coupled,
        log_states=unsigned,
    )


def _with_schedule(outline: Structure, equations: Equations, x: Values, p: Values) -> Structure:
    def landmarks(long_run: bool) -> list[Landmark]:
        found: list[Landmark] = []
        terms = functools.partial(timed_terms, equations, outline.events, long_run)
        jax.eval_shape(
            lambda t, x, p: found.extend(Reading(trace_in_time(terms, x, p), t, None, p).landmarks), 0.0, x, p
        )
        return found

    of_steps = landmarks(False)
    of_all = landmarks(True) if outline.events else of_steps
    switching = {name for mark in of_steps if mark.may_jump for name in mark.params}
    return dataclasses.replace(
        outline,
        has_stops=bool(of_steps),
        has_seasons=any(mark.repeats and mark.trend is not None for mark in of_all),
        may_jump=any(mark.may_jump for mark in of_steps),
        switching=tuple(name for name in p if name in switching),
    )


def _with_events(outline: Structure, trials: Sequence[Trial], equations: Equations, x: Values, p: Values) -> Structure:
    read = read_by(trials)
    in_steps = outline.depends_on_time or any(TIME in trial.trigger for trial in trials if not trial.event.is_timed)
    in_sizes = any(TIME in names for trial in trials if trial.event.recurs for names in trial.sets.values())
    return dataclasses.replace(
        outline,
        events=tuple(trial.event for trial in trials),
        influences=influences(trials, equations, x, p),
        depends_on_time=in_steps,
        has_schedule=in_steps or in_sizes or any(trial.event.is_timed for trial in trials),
        unread=tuple(name for name in outline.unread if name not in read),
    )


def _with_held(structure: Structure, traced: Staged, drift: Values, x: Values) -> Structure:
    """No step changes those states, so they are never clipped, and need no logarithm."""
    reads = traced.reads()[0]
    driven = {name for noise in structure.noises for name in noise.drives}

    def is_held(name: str) -> bool:
        only_itself = reads[name] <= {1 + sorted(x).index(name)}
        return name not in driven and only_itself and not np.any(drift[name])

    held = tuple(name for name in x if any(name in event.sets for event in structure.events) and is_held(name))
    return dataclasses.replace(
        structure,
        held=held,
        unsigned=tuple(name for name in structure.unsigned if name not in held),
        log_states=tuple(name for name in structure.log_states if name not in held),
        pools=tuple(pool for pool in structure.pools if set(pool.states).isdisjoint(held)),
    )


def _infected_power(g: Mapping[str, Values], infected: Sequence[str]) -> float:
    powers = [_power(terms[name][-2:]) for terms in g.values() for name in infected if name in terms]
    return round(2 * float(np.clip(min(powers, default=1), 0, 1))) / 2


def _refined(outline: Structure, trial: _Trial, x: Values, infected: Sequence[str]) -> Structure:
    unsigned, g = outline.unsigned, trial.noise
    generic = slice(1, 1 + _GENERIC + len(x))
    near_zero = {name: slice(generic.stop + 2 * i, generic.stop + 2 * i + 2) for i, name in enumerate(unsigned)}

    def described(noise: Brownian) -> Brownian:
        powers = [_power(term[rows]) for term in g[noise.name].values() for rows in near_zero.values()]
        return noise._replace(
            is_root_like=any(0.05 < power < 0.75 for power in powers),
            is_root_of_infected=_infected_power({noise.name: g[noise.name]}, infected) == 0.5,
            is_elementwise=bool(noise.shape) and _same(trial.own_slopes[noise.name], generic),
        )

    def vanishes_linearly(name: str) -> bool:
        return all(_power(terms[name][near_zero[name]]) >= 0.75 for terms in g.values() if name in terms)

    def drained_when_empty(name: str) -> bool:
        drift = trial.drift[name][near_zero[name]]
        return bool((drift < 0).any()) and _power(np.minimum(drift, 0)) < 0.05

    changes = [{name: term[generic] for name, term in terms.items()} for terms in (trial.drift, *g.values())]
    return dataclasses.replace(
        outline,
        noises=tuple(map(described, outline.noises)),
        commutes=outline.commutes or _same(trial.bracket, generic),
        log_states=tuple(filter(vanishes_linearly, unsigned)),
        infected_power=_infected_power(g, infected) if set(infected) <= set(unsigned) else 0.0,
        pools=_pools(changes, x, unsigned),
        drained_when_empty=tuple(filter(drained_when_empty, unsigned)),
    )


def examine(
    equations: Equations,
    initial: Mapping[str, Any],
    params: Mapping[str, Any],
    *,
    signed: Sequence[str],
    infected: Sequence[str],
    independent: Sequence[str],
    events: Mapping[str, Event],
) -> Structure:
    """Check the equations and find their structure. Traced values are stood in for by ones."""
    x, p = ({k: np.ones(v.shape) if is_traced(v) else v for k, v in d.items()} for d in (initial, params))
    unsigned = tuple(name for name in x if name not in signed)
    trials = try_events(events, equations.start, x, p, infected, plain=not is_traced((initial, params)))
    equations = dataclasses.replace(equations, optional=tuple(name for trial in trials for name in trial.sets))
    traced, closes_over_tracers = _trace(equations, x, p)
    outline = _with_events(_outline(traced, x, independent, unsigned), trials, equations, x, p)
    if outline.has_schedule:
        outline = _with_schedule(outline, equations, x, p)
    if closes_over_tracers:
        unknown = {name: np.array(name not in equations.optional) for name in x}
        return dataclasses.replace(_with_held(outline, traced, unknown, x), closes_over_tracers=True)
    shrunk = [*([name] for name in unsigned), infected]
    sizes = [size for value in x.values() if (size := np.abs(value).max())] or [1.0]
    # A state on a scale of its own, as in exp(x) beside a million people, overflows at the size of the others.
    for margin in (0.05 * max(sizes), 0.05 * min(1.0, *sizes)):
        with on_host():
            trial = jax.device_get(_try(equations, outline.noises, _points(x, p, shrunk, outline.noises, margin)))
        if all((np.abs(term) < 1e100).all() for term in jax.tree.leaves((trial.drift, trial.noise))):
            break
    if not is_traced((initial, params)):
        _require_finite(trial.drift, trial.noise)
    with np.errstate(invalid="ignore"):
        return _with_held(_refined(outline, trial, x, infected), traced, trial.drift, x)
