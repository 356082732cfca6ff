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
from ..model.model import Model, cast, require_model, structure_of
from ..paths.averages import MOST_PATHS, PathRange, Placement, averages, place
from ..paths.clock import Clock, checked_times, make_clock, step_count
from ..paths.crossing import checked_level, level_note, make_barrier
from ..paths.diffusion import Path, Walk, needs_compensation
from ..paths.noise import Request, seed_words, words
from ..paths.schemes import Scheme, clipping_cause, find_scheme
from ..paths.switches import window_note, without_slopes_in_switching_times
from ..xla import devices
from ..xla.forward_mode import in_forward_mode


class Extinction(eqx.Module):
    """Observes a path's chance of having touched the level, and whether it was clipped."""

    path: Path

    def requests(self, model: Model) -> Request:
        return self.path.requests(model)

    def begin(self, model: Model) -> Walk:
        return self.path.begin(model)

    def advance(self, model: Model, walk: Walk, t: Array, h: Array, dw: Array) -> Walk:
        return self.path.advance(model, walk, t, h, dw)

    def observe(self, model: Model, walk: Walk, t: Array) -> Array:
        snapshot = self.path.observe(model, walk, t)
        assert snapshot.extinct is not None
        return jnp.stack([snapshot.extinct, snapshot.clipped])


def extinction_walker(model: Model, scheme: Scheme, level: Any, steps: int, *, smooth: bool = True) -> Extinction:
    """Call it in the working precision."""
    dtype = checks.float_type(None)
    level = checked_level(model, scheme, level, dtype)
    if note := level_note(model, level):
        warn(note)
    path = Path(
        scheme,
        make_barrier(model, scheme, level, smooth=smooth),
        conserves_totals=not structure_of(model).stays_positive,
        compensates=needs_compensation(steps, dtype),
    )
    return Extinction(path)


@functools.partial(jax.jit, static_argnames="placement")
def _probability(
    model: Model, walker: Extinction, clock: Clock, paths: PathRange, placement: Placement
) -> tuple[Array, Array]:
    def moments(moving: tuple[Model, Extinction], fixed: tuple[Clock, PathRange]) -> tuple[Array, Array]:
        return averages(*moving, *fixed, placement)

    return in_forward_mode(moments)(cast((model, walker)), (clock, paths))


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
    t_end = ordered[-1]
    count = checks.count(paths, "paths", high=MOST_PATHS)
    steps = step_count(t_end, checks.number(dt, "dt", positive=True))
    clock = make_clock(t_end, steps, checked_times(ordered, t_end, "times"), devices.loop_shape())
    with checks.precision(checks.float_type(dtype)):
        walker = extinction_walker(model, find_scheme(scheme), extinct_below, steps)
        path_range = PathRange(seed_words(seed), words(0), np.int32(count))
        mean, variance = _probability(model, walker, clock, path_range, place(model, count))
        pick = inverse.reshape(asked.shape)
        stderr = jnp.maximum(jnp.sqrt(variance[pick, 0] / max(count - 1, 1)), 1 / (count + 1))
        estimate = Estimate(without_slopes_in_switching_times(model, t_end, mean[pick, 0]), stderr)
    if not checks.is_traced((mean, model)):
        if note := window_note(model, t_end, t_end / max(steps, 1)):
            warn(note)
        clipped = np.asarray(mean)[-1, 1]
        if not np.isfinite(mean).all():
            warn("Some paths failed: they stopped being finite. The model blows up, or needs a smaller dt.")
        elif clipped > 0 and structure_of(model).stays_positive:
            warn(f"{clipped:.2%} of the paths were clipped at zero. {clipping_cause(model)}")
    return estimate
