"""The probability of extinction, as a differentiable function of the model."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.errors import JaxepiError, suggests_keywords, warn
from ..base.estimate import Estimate
from ..ensemble.preflight import needs_compensation
from ..model.model import Model, cast, require_model
from ..paths.averages import MOST_PATHS, Draw, Spread, averages, reversible, spread
from ..paths.clock import Clock, checked_times, make_clock, step_count
from ..paths.crossing import checked_level, level_note, make_barrier
from ..paths.noise import seed_words, words
from ..paths.schemes import Scheme, find_scheme
from ..paths.walkers import Path, Walk
from ..xla import backend


class Extinction(eqx.Module):
    """Observes a path's chance of having touched the level, and whether it was clipped."""

    path: Path

    @property
    def streams(self) -> int:
        return 1

    def begin(self, model: Model) -> Walk:
        return self.path.begin(model)

    def advance(self, model: Model, walk: Walk, t: Array, h: Array, dw: Array) -> Walk:
        return self.path.advance(model, walk, t, h, dw)

    def observe(self, model: Model, walk: Walk, t: Array) -> Array:
        seen = self.path.observe(model, walk, t)
        assert seen.extinct is not None
        return jnp.stack([seen.extinct, seen.clipped])


def extinction_walker(model: Model, scheme: Scheme, level: Any, steps: int, *, smooth: bool = True) -> Extinction:
    """Call it in the working precision."""
    dtype = checks.float_type(None)
    level = checked_level(model, scheme, level, dtype)
    if note := level_note(model, level):
        warn(note)
    barrier = make_barrier(model, scheme, level, smooth=smooth)
    return Extinction(Path(scheme, barrier, not stays_positive(model), needs_compensation(steps, dtype)))


def stays_positive(model: Model) -> bool:
    """Whether only a coarse step, and never the noise itself, can take a state below zero."""
    return set(model._structure.logged) == set(model.states) - set(model.signed)


@functools.partial(jax.jit, static_argnames="where")
def _probability(model: Model, walker: Extinction, clock: Clock, draw: Draw, where: Spread) -> tuple[Array, Array]:
    def moments(moving: Any, fixed: Any) -> tuple[Array, Array]:
        (model, walker), (clock, draw) = moving, fixed
        return averages(model, walker, clock, draw, where)

    return reversible(moments)(cast((model, walker)), (clock, draw))


@suggests_keywords
def extinction_probability(
    model: Model,
    *,
    times: Any,
    extinct_below: float,
    dt: float,
    paths: int,
    seed: Any = 0,
    scheme: str = "milstein",
    dtype: Any = None,
) -> Estimate:
    """The probability that the infected total has touched `extinct_below` by each of `times`.

    It is a pure JAX function of the model, the level and the seed. Its first derivatives are those
    of the probability itself, and cost one forward pass for each number that is differentiated.
    The paths are those of `simulate` with the same seed.

    Example:
        >>> import jax, jaxepi
        >>> def dies_out(sigma):
        ...     model = jaxepi.models.sis(sigma=sigma)
        ...     return extinction_probability(model, times=20, extinct_below=1e-3, dt=0.02, paths=2000).value
        >>> bool(jax.grad(dies_out)(0.8) > 0)
        True
    """
    require_model(model, infected_for="extinction_probability")
    asked = checks.numbers(times, "times")
    if not asked.size or asked.min() < 0:
        raise JaxepiError("times must be one or more times, none of them negative.")
    ordered, inverse = np.unique(asked, return_inverse=True)
    t_end, count = ordered[-1], checks.count(paths, "paths", high=MOST_PATHS)
    steps = step_count(t_end, checks.number(dt, "dt", positive=True))
    clock = make_clock(t_end, steps, checked_times(ordered, t_end, "times"), backend.shape())
    with checks.precision(checks.float_type(dtype)):
        walker = extinction_walker(model, find_scheme(scheme), extinct_below, steps)
        draw = Draw(seed_words(seed), words(0), np.int32(count))
        mean, variance = _probability(model, walker, clock, draw, spread(model, count))
        pick = inverse.reshape(asked.shape)
        stderr = jnp.maximum(jnp.sqrt(variance[pick, 0] / max(count - 1, 1)), 1 / (count + 1))
        estimate = Estimate(mean[pick, 0], stderr)
    if not checks.is_traced(mean):
        found = np.asarray(mean)
        if not np.isfinite(found).all():
            warn("Some paths failed: they stopped being finite. The model blows up, or needs a smaller dt.")
        elif found[-1, 1] > 0 and stays_positive(model):
            warn(f"{found[-1, 1]:.2%} of the paths were clipped at zero: the step is too coarse. Use a smaller dt.")
    return estimate
