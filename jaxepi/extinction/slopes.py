"""The derivative of a probability of extinction in one direction, with its Monte Carlo variance.

A diffusion's is taken along its paths. Whole people do not move with a parameter until a count jumps, so there the
derivative is that of the paths' likelihood: the *score*. It is unbiased, but its variance grows with the number of
events before an extinction. Where those are many, central differences on the same random numbers take over.
docs/benchmarks.md has the measured variances.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from ..model.model import Model, people_of, structure_of
from ..paths.averages import PathRange, Placement, channel_means, means_of, tile_of_paths
from ..paths.clock import Clock
from ..paths.people import WholePath
from ..paths.walkers import Tangent
from ..xla import guards
from .walker import Extinction

Direction = dict[int, Array]  # for the moving leaves of (model, walker), by their index

# Differences are tried if the score's variance in the logarithm of the parameter passes so many p(1 − p).
NOISY_SCORE = 60.0
_FIRST_NUDGE = 0.06  # as a share of the parameter, either way
_WIDEST, _AIMED = 0.8, 0.5  # changes in the log odds between the two sides
_ROUNDS = 4


class Slope(NamedTuple):
    """Each field has a value for each time. The variances are those of one path."""

    chance: Array
    variance: Array
    clipped: Array
    slope: Array
    slope_variance: Array


def _along_paths(
    model: Model, walker: Extinction, direction: Direction, clock: Clock, paths: PathRange, placement: Placement
) -> Slope:
    """Where events are random, their score is added, less the multiple of it that leaves the least variance."""
    scored = structure_of(model).has_chance_events
    means = channel_means(placement, model, Tangent(walker.with_path(scored=scored), direction), clock, paths)
    chance, square, slope, slope_square = means[..., 0].T
    if scored:
        score, score_square, unseen = means[:, 2, 2], means[:, 3, 2], means[:, 3, 3]
        product = (slope_square + score_square - means[:, 3, 4]) / 2
        baseline = guards.divide(product, score_square)
        slope, slope_square = (
            jnp.where(unseen > 0, jnp.nan, slope - baseline * score),
            slope_square - baseline * product,
        )
    return Slope(chance, square - chance**2, means[:, 0, 1], slope, slope_square - slope**2)


class _Means(NamedTuple):
    """X is 1 for an extinct path, and S is its score. Y is X in a second run, if there was one."""

    x: Array
    clipped: Array
    idle: Array  # how much moves that the score does not see
    s: Array
    ss: Array
    xs: Array
    xss: Array
    y: Array
    disagree: Array  # (X − Y)²


def _nudged(model: Model, walker: Extinction, direction: Direction, by: Array) -> tuple[Model, Extinction]:
    leaves, tree = jax.tree.flatten((model, walker))
    return jax.tree.unflatten(
        tree, [leaf + by * direction[i] if i in direction else leaf for i, leaf in enumerate(leaves)]
    )


def _tile_sums(placement: Placement, arguments: Any, paths: PathRange, offset: Array) -> Array:
    """Of `_Means`: for one run if `nudge` is 0, and else for a run on either side. One loop, so one program."""
    model, walker, direction, clock, nudge = arguments

    @jax.jit
    def run(side: Array) -> Array:
        own_model, own_walker = _nudged(model, walker, direction, jnp.where(side == 0, nudge, -nudge))
        tile, numbers, valid = tile_of_paths(placement, own_model, Tangent(own_walker, direction), paths, offset)
        value, tangent = tile.run(
            clock, numbers, placement.shape, lambda walks, t: (walks, tile.observe(walks, t, placement.shape))
        )[1]
        return jnp.where(valid, jnp.concatenate([value[:, :2], tangent[:, 2:]], 1), 0)

    sides = jnp.zeros((2, *run.eval_shape(jnp.int32(0)).shape))
    runs = jnp.where(nudge == 0, 1, 2).astype(jnp.int32)
    first, second = lax.fori_loop(jnp.int32(0), runs, lambda side, sides: sides.at[side].set(run(side)), sides)
    (x, clipped, s, idle), y = first.swapaxes(0, 1), second[:, 0]
    return jnp.stack(_Means(x, clipped, jnp.abs(idle), s, s * s, x * s, x * s * s, y, (x - y) ** 2)).sum(-1)


def _score_is_complete(model: Model) -> bool:
    """It misses a continuous state that moves across the level, or across a jump of rates or of an event's size."""
    structure = structure_of(model)
    in_conditions = set(structure.influences.in_conditions).intersection(model.states).difference(structure.held)
    is_whole = {*model.infected, *structure.compared, *in_conditions} <= set(people_of(model).whole)
    return is_whole and not structure.influences.rough_sizes


def _by_score(means: _Means, complete: bool) -> Slope:
    """With the baseline that leaves the least variance."""
    baseline = guards.divide(means.xss, means.ss)
    slope = means.xs - baseline * means.s
    usable = (means.idle == 0) & complete
    variance = jnp.where(usable, means.xss * (1 - baseline) - slope**2, jnp.inf)
    return Slope(means.x, means.x * (1 - means.x), means.clipped, jnp.where(usable, slope, jnp.nan), variance)


class _Difference(NamedTuple):
    slope: Array
    variance: Array
    width: Array  # the change in the log odds, less what chance explains; NaN if a side failed


def _by_differences(means: _Means, nudge: Array, count: Array) -> _Difference:
    """In the log odds, which are nearer to linear than the probability."""
    above, below = (logit((chance * count + 0.5) / (count + 1)) for chance in (means.x, means.y))
    middle = jax.nn.sigmoid((above + below) / 2)
    spread = middle * (1 - middle)
    variance = means.disagree - (means.x - means.y) ** 2
    width = jnp.abs(above - below) - jnp.sqrt(variance / count) / spread
    # If no path told the sides apart, the next one might have.
    return _Difference(spread * (above - below) / (2 * nudge), (variance + 1 / count) / (2 * nudge) ** 2, width)


class _Search(NamedTuple):
    best: Slope
    open: Array  # the times at which differences are still wanted
    nudge: Array
    rounds: Array


def _own_size(model: Model, walker: Extinction, direction: Direction) -> Array:
    """How far along `direction` the moving values are from 0."""
    leaves = jax.tree.leaves((model, walker))
    along = sum(jnp.abs(leaves[i] * change).sum() for i, change in direction.items())
    return guards.divide(along, sum(jnp.square(change).sum() for change in direction.values()))


def of_whole_people(
    model: Model,
    walker: Extinction,
    direction: Direction,
    clock: Clock,
    paths: PathRange,
    placement: Placement,
    noisy: float = NOISY_SCORE,
    advantage: float = 2.0,
) -> Slope:
    """Differences replace a score whose variance is `advantage` times theirs. The slope is NaN where neither works."""
    walker = walker.with_path(scored=True)
    size = _own_size(model, walker, direction)
    count = jnp.asarray(paths.count, float)

    def first_round(search: _Search, means: _Means) -> _Search:
        best = _by_score(means, _score_is_complete(model))
        wanted = (best.slope_variance * size**2 > noisy * best.variance) & jnp.isfinite(best.chance)
        narrowing = jnp.minimum(1, 2**17 / count) ** (1 / 6)  # so that the bias stays below the error
        return search._replace(best=best, open=wanted, nudge=_FIRST_NUDGE * narrowing * size)

    def later_round(search: _Search, means: _Means) -> _Search:
        found = _by_differences(means, search.nudge, count)
        narrow = found.width <= _WIDEST
        better = search.open & narrow & (advantage * found.variance < search.best.slope_variance)
        best = search.best._replace(
            slope=jnp.where(better, found.slope, search.best.slope),
            slope_variance=jnp.where(better, found.variance, search.best.slope_variance),
        )
        still_open = search.open & ~narrow
        least = jnp.where(still_open, jnp.nan_to_num(found.width, nan=5 * _AIMED), jnp.inf).min()
        return search._replace(best=best, open=still_open, nudge=search.nudge * jnp.minimum(_AIMED / least, 0.5))

    def next_round(search: _Search) -> _Search:
        means = _Means(*means_of(_tile_sums, placement, (model, walker, direction, clock, search.nudge), paths))
        choose = functools.partial(jnp.where, search.rounds == 0)
        after = jax.tree.map(choose, first_round(search, means), later_round(search, means))
        return after._replace(rounds=search.rounds + 1)

    zeros = jnp.zeros(len(clock.first if clock.saved is None else clock.saved))
    start = _Search(Slope(*[zeros] * 5), zeros == 0, jnp.zeros(()), jnp.int32(0))
    return lax.while_loop(lambda search: search.open.any() & (search.rounds <= _ROUNDS), next_round, start).best


def slope_along(
    model: Model, walker: Extinction, direction: Direction, clock: Clock, paths: PathRange, placement: Placement
) -> Slope:
    estimator = of_whole_people if isinstance(walker.path, WholePath) else _along_paths
    return estimator(model, walker, direction, clock, paths, placement)
