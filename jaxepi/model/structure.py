"""Tries a model's equations once, and records what the schemes need to know about them."""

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
from ..xla.staging import Staged
from .equations import Equations, along, elementwise_slope

State = dict[str, Any]  # NumPy arrays here, but for the traced evaluation

_SHRINK = (1e-10, 1e-12)  # how a coefficient scales between these gives its power at zero
_GENERIC = 12  # random points, beside one for each state
_MOST_POOLED = 12  # above this many states, only their grand total is tried for conservation


class Brownian(NamedTuple):
    """One named noise."""

    name: str
    shape: tuple[int, ...]  # () for one Brownian motion, else one for each element
    drives: tuple[str, ...]
    reads: frozenset[str]
    rough: bool = False  # like a square root, it has no bounded slope where a state is zero
    local: bool = False  # each element's coefficient reads only that element


class Pool(NamedTuple):
    """States that exchange people: what clipping adds to one is taken back from the others."""

    states: tuple[str, ...]
    elementwise: bool


@dataclasses.dataclass(frozen=True)
class Structure:
    """The defaults are what is safe to assume of equations that could not be evaluated."""

    states: tuple[str, ...]
    noises: tuple[Brownian, ...]
    timed: bool
    unread: tuple[str, ...]  # states that no equation depends on, such as cumulative counts
    commutes: bool
    logged: tuple[str, ...]  # unsigned states whose noise vanishes at least linearly at zero
    infected_power: float = 1.0  # the noise on the infected total scales as this power of it
    pools: tuple[Pool, ...] = ()

    @property
    def rough(self) -> bool:
        """Whether the model has noise like the demographic kind."""
        return any(j.rough for j in self.noises)


def _trace(equations: Equations, x: State, p: Mapping[str, Any]) -> tuple[Staged, bool]:
    """Both functions, traced, and whether they close over values that are themselves traced."""

    def both(t: Array, x: State, p: State) -> Any:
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


@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options={"xla_backend_optimization_level": 0})
def _evaluate(equations: Equations, noises: tuple[Brownian, ...], *points: Any) -> Any:
    def one(t: Array, x: State, p: State, weights: State) -> Any:
        drift, diffusion = equations.at(t, x, p)
        g = diffusion(x)
        # The bracket of two random mixtures of the noises is zero only if every pair commutes.
        halves: list[State] = [{}, {}] if len(noises) > 1 or any(j.shape for j in noises) else []
        for side, half in enumerate(halves):
            direction: State = {}
            for j in noises:
                for name in j.drives:
                    direction[name] = direction.get(name, 0) + g[j.name][name] * weights[j.name][side]
            for j_name, slopes in along(diffusion, x, direction).items():
                for name, slope in slopes.items():
                    half[name] = half.get(name, 0) + slope * weights[j_name][1 - side]
        own = {
            j.name: (
                dict(along(diffusion, x, g[j.name])[j.name]),
                elementwise_slope(diffusion, x, j.name, g[j.name]),
            )
            for j in noises
            if j.shape
        }
        return drift(x), g, halves, own

    return jax.vmap(one)(*points)


def _points(x: State, p: State, shrunk: Sequence[Sequence[str]], noises: Sequence[Brownian]) -> Any:
    """Row 0 is the start; then come random points, then two rows for each group in `shrunk`."""
    random = np.random.default_rng(0)
    generic = _GENERIC + len(x)
    index = np.r_[0 : 1 + generic, np.ones(2 * len(shrunk), int)]
    largest = max(np.abs(v).max() for v in x.values()) or 1.0

    def rows(first: Any, centre: Any, low: float, high: float) -> np.ndarray:
        others = centre * random.uniform(low, high, (generic, *np.shape(first)))
        return np.concatenate([np.asarray(first)[None], others])[index]

    states = {k: rows(v, np.abs(v) + 0.05 * largest, 0.3, 0.9) for k, v in x.items()}
    for i, (group, factor) in enumerate(itertools.product(shrunk, _SHRINK)):
        for name in group:
            states[name][1 + generic + i] *= factor
    params = {k: rows(v, np.where(v == 0, 0.1, v), 0.9, 1.0) for k, v in p.items()}
    times = np.r_[0, np.geomspace(0.37, 3700, generic)][index]
    weights = {j.name: random.normal(size=(len(index), 2, *j.shape)) for j in noises}
    return times, states, params, weights


def _power(pair: np.ndarray) -> float:
    """The power law through a coefficient's values at the two `_SHRINK` points."""
    near, nearer = np.abs(pair.reshape(2, -1)).sum(1)
    if not (near > 0 and nearer > 0):
        return np.inf
    return float(np.log(near / nearer) / np.log(_SHRINK[0] / _SHRINK[1]))


def _same(pair: Sequence[State], rows: slice) -> bool:
    a, b = pair
    scale = max((np.nanmax(np.abs(v[rows]), initial=0) for v in a.values()), default=0)
    return not any((np.abs(a[k][rows] - b[k][rows]) > 1e-6 * scale).any() for k in a)


def _conserved(changes: Sequence[State], group: Sequence[str], elementwise: bool) -> bool:
    for change in changes:
        terms = [np.asarray(change[name]) for name in group if name in change]
        if not elementwise:
            terms = [column for term in terms for column in term.reshape(len(term), -1).T]
        if np.any(np.abs(sum(terms)) > 1e-6 * sum(map(np.abs, terms))):
            return False
    return True


def _pools(changes: Sequence[State], x: State, states: Sequence[str]) -> tuple[Pool, ...]:
    """The largest set of `states` whose total no term changes, split into independent parts."""

    def conserved(group: Sequence[str], sizes: range) -> tuple[str, ...]:
        subsets = (s for size in sizes for s in itertools.combinations(group, size))
        return next((s for s in subsets if _conserved(changes, s, False)), ())

    small = len(states) <= _MOST_POOLED
    rest, pools = conserved(states, range(len(states), 0 if small else len(states) - 1, -1)), []
    while rest:
        part = (small and conserved(rest, range(1, len(rest)))) or rest
        rest = tuple(name for name in rest if name not in part)
        if sum(x[name].size for name in part) > 1:
            alike = len({x[name].shape for name in part}) == 1
            pools.append(Pool(part, alike and _conserved(changes, part, True)))
    return tuple(pools)


def _require_finite(f: State, g: Mapping[str, State]) -> None:
    for where, terms in [("The drift", f), *((f"The noise {j!r}", terms) for j, terms in g.items())]:
        for name, values in terms.items():
            if not np.isfinite(values[0]).all():
                raise JaxepiError(
                    f"{where} of {name!r} is not finite at the start. "
                    "Look for a division by zero, or a root or logarithm of a negative number."
                )


def _outline(traced: Staged, x: State, independent: Sequence[str], unsigned: tuple[str, ...]) -> Structure:
    """What tracing alone tells."""
    f, g = traced.reads()
    require_known(independent, g, "noise", "independent")
    leaves = dict(enumerate(sorted(x), start=1))  # leaf 0 is the time
    noises = []
    for name, terms in g.items():
        shapes = {x[state].shape for state in terms} if name in independent else {()}
        if len(shapes) > 1:
            raise JaxepiError(f"The independent noise {name!r} must drive states of one shape, not {shapes}.")
        reads = frozenset(leaves[i] for read in terms.values() for i in read if i in leaves)
        noises.append(Brownian(name, shapes.pop(), tuple(terms), reads))
    coupled = any(
        j.reads.intersection(k.drives) and (j is not k or j.shape) for j, k in itertools.product(noises, noises)
    )
    read = {i for terms in (f, *g.values()) for term in terms.values() for i in term}
    unread = tuple(name for i, name in leaves.items() if i not in read)
    return Structure(tuple(x), tuple(noises), 0 in read, unread, not coupled, unsigned)


def examine(
    equations: Equations,
    initial: Mapping[str, Any],
    params: Mapping[str, Any],
    *,
    signed: Sequence[str],
    infected: Sequence[str],
    independent: Sequence[str],
) -> Structure:
    """Check the equations and find their structure. Traced values are stood in for by ones."""
    x, p = ({k: np.ones(v.shape) if is_traced(v) else v for k, v in d.items()} for d in (initial, params))
    unsigned = tuple(name for name in x if name not in signed)
    traced, opaque = _trace(equations, x, p)
    outline = _outline(traced, x, independent, unsigned)
    if opaque:
        return outline
    shrunk = [*([name] for name in unsigned), infected]
    with on_host():
        points = _points(x, p, shrunk, outline.noises)
        f, g, halves, own = jax.device_get(_evaluate(equations, outline.noises, *points))
    if not is_traced((initial, params)):
        _require_finite(f, g)
    generic = slice(1, len(points[0]) - 2 * len(shrunk))
    near_zero = {name: slice(generic.stop + 2 * i, generic.stop + 2 * i + 2) for i, name in enumerate(unsigned)}
    with np.errstate(invalid="ignore"):
        noises = tuple(
            j._replace(
                rough=any(0.05 < _power(v[at]) < 0.75 for v in g[j.name].values() for at in near_zero.values()),
                local=j.name in own and _same(own[j.name], generic),
            )
            for j in outline.noises
        )
        changes = [{name: v[generic] for name, v in terms.items()} for terms in (f, *g.values())]
        return dataclasses.replace(
            outline,
            noises=noises,
            commutes=outline.commutes or _same(halves, generic),
            logged=tuple(
                name
                for name in unsigned
                if all(_power(terms[name][near_zero[name]]) >= 0.75 for terms in g.values() if name in terms)
            ),
            infected_power=_infected_power(g, infected) if set(infected) <= set(unsigned) else 0.0,
            pools=_pools(changes, x, unsigned),
        )


def _infected_power(g: Mapping[str, State], infected: Sequence[str]) -> float:
    powers = [_power(terms[name][-2:]) for terms in g.values() for name in infected if name in terms]
    return round(2 * float(np.clip(min(powers, default=1), 0, 1))) / 2
