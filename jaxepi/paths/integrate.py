"""One path, as a pure JAX function."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.errors import JaxepiError, require_known, suggests_keywords, warn
from ..model.equations import Named
from ..model.model import Model, cast, is_plain, require_model, structure_of
from ..xla.forward_mode import refusing_derivatives
from . import faults
from .clock import Clock, checked_times, default_times, step_count
from .diffusion import Path, Snapshot
from .headcount import with_exact_start
from .logspace import EMPTY
from .noise import Supplied, seed_words, words
from .people import is_known
from .process import Process, coarse_leap_note, counts_cases, require_whole_people, timed, whole_path
from .schemes import HANDFUL, Scheme, clipping_cause, find_scheme, handful_note, log_states, order_note
from .switches import without_slopes_in_switching_times
from .tile import Tile

_NO_DERIVATIVE = (
    "A path of whole people has no derivative: it does not move until a count jumps. "
    "Differentiate extinction_probability, or use the diffusion approximation, such as scheme='euler'."
)


class Trajectory(eqx.Module):
    """One path: `path.time`, and `path["I"]` for each state, with time as the first axis."""

    time: Array
    states: dict[str, Array]
    dt: Array  # the step used
    clipped: Array  # whether a state was held at zero
    failed: Array  # whether a state stopped being finite
    _logs: dict[str, Array] = eqx.field(repr=False)

    def __getitem__(self, name: str) -> Array:
        return self.states[name]

    def log(self, name: str) -> Array:
        """The logarithm of a state. Under `log-milstein` it is right below the smallest float too."""
        return self._logs[name] if name in self._logs else jnp.log(self.states[name])


@functools.partial(jax.jit, static_argnums=1)
def _integrate(
    model: Model, scheme: Scheme, process: Process, clock: Clock, times: Array, dt: Array, key: Array, increments: Any
) -> tuple[Trajectory, Snapshot]:
    """The path, and how it ended."""
    model = cast(model)
    tile = Tile(process, model, {}, 1)
    if increments is None:
        sources = tile.sources(key, jnp.asarray(words(0)), 1)
    else:
        sources = Supplied(increments.astype(dt.dtype)[..., None] / jnp.sqrt(dt))
    lanes = tile.run(clock, sources, "reversible", lambda walks, t: (walks, tile.observe(walks, t).y))
    last, y = jax.tree.map(lambda leaf: leaf[..., 0], lanes)
    logs = {name: jnp.where(y[name] < EMPTY / 2, -jnp.inf, y[name]) for name in log_states(model, scheme)}
    for name in logs:  # a positive state stays positive, however small
        y[name] = jnp.where(y[name] < EMPTY / 2, 0, jnp.maximum(jnp.exp(y[name]), jnp.finfo(dt.dtype).tiny))
    finite = jnp.stack([is_known(value).all() for value in (*last.y.values(), *y.values())]).all()
    states = Named({name: y[name] for name in model.states})
    return Trajectory(times, states, dt, clipped=(last.clipped > 0) & finite, failed=~finite, _logs=logs), last


def _tell_doubts(model: Model, scheme: Scheme, path: Trajectory, last: Snapshot) -> None:
    if last.fault is not None and last.fault.code != faults.NONE:
        cause = faults.explained(model, int(last.fault.code), float(last.fault.time), path.dt.dtype.name)
        warn(f"The path failed, and its counts are -1 from then on. {cause}")
    elif np.asarray(path.failed):
        warn("The path stopped being finite. The model blows up, or dt is too coarse for it.")
    elif np.asarray(path.clipped):
        warn(f"A state went negative and was held at zero (clipped). {clipping_cause(model, scheme)}")
    if last.fewest is not None and np.asarray(last.fewest) < HANDFUL and (note := handful_note(model, scheme)):
        warn(note)


def _stacked(model: Model, increments: Any, steps: int) -> Array | None:
    """The user's increments as [step, component]."""
    noises = structure_of(model).noises
    if not isinstance(increments, Mapping):
        raise JaxepiError("increments must be a dict from each noise's name to its increments, one per step.")
    require_known(increments, [j.name for j in noises], "noise", "increments")
    columns = []
    for j in noises:
        if j.name not in increments:
            raise JaxepiError(f"increments has none for the noise {j.name!r}; give every noise its own.")
        given = increments[j.name]
        array = jnp.asarray(given if checks.is_traced(given) else checks.numbers(given, f"increments[{j.name!r}]"))
        if array.shape != (steps, *j.shape):
            raise JaxepiError(
                f"increments[{j.name!r}] has shape {array.shape}, but {steps} steps need {(steps, *j.shape)}."
            )
        columns.append(array)
    return jnp.concatenate([array.reshape(steps, -1) for array in columns], 1) if columns and steps else None


@suggests_keywords
def integrate(
    model: Model,
    *,
    t_end: float,
    dt: float,
    key: Any = None,
    increments: Mapping[str, Any] | None = None,
    scheme: str = "milstein",
    save_at: Any = None,
    dtype: Any = None,
) -> Trajectory:
    """One path from time 0 to `t_end`. `jit`, `vmap` and `grad` work on the model, key and increments.

    Args:
        dt: the longest step; the step used divides `t_end` evenly.
        key: a JAX key or a seed. `jax.random.key(s)` gives path 0 of `simulate(seed=s)`.
        increments: instead of a key, each noise's Brownian increments, one per step.
        scheme: `"milstein"`, `"euler"` or `"log-milstein"`; for whole people `"binomial"` or `"exact"`, under
            which whole states are integers and there are no derivatives.
        save_at: increasing times; by default about a hundred.
        dtype: `"float32"` or `"float64"`; by default JAX's own setting.
    """
    require_model(model)
    method = find_scheme(scheme)
    t_end = checks.number(t_end, "t_end")
    steps = step_count(t_end, checks.number(dt, "dt", positive=True))
    times = default_times(t_end, steps) if save_at is None else checked_times(save_at, t_end)
    if key is not None and increments is not None:
        raise JaxepiError("Give either key or increments, not both.")
    if key is None and increments is None and structure_of(model).noises:
        raise JaxepiError("This model has noise. Give key=jax.random.key(0), or the Brownian increments.")
    if method.whole and increments is not None:
        raise JaxepiError(f"scheme={method.name!r} draws whole people, which increments cannot drive. Give a key.")
    step = np.float64(t_end / max(steps, 1))
    precision = checks.float_type(dtype)
    process: Process
    if method.whole:
        require_whole_people(model, method)
        model = with_exact_start(model, precision)
        process = whole_path(method)
    else:
        process = Path(method, compensates=precision == "float32", tracks_fewest=counts_cases(model))
    if note := order_note(model, method) or (is_plain(model) and coarse_leap_note(model, method, step, {})):
        warn(note)
    with checks.precision(precision):
        given = None if increments is None else _stacked(model, increments, steps)
        process, clock = timed(model, method, process, t_end, steps, times, "reversible")
        seed = seed_words(0 if key is None else key)

        def run(model: Model, seed: Array) -> tuple[Trajectory, Snapshot]:
            return _integrate(model, method, process, clock, times, step, seed, given)

        path, last = (refusing_derivatives(_NO_DERIVATIVE, run) if method.whole else run)(model, seed)
        path = without_slopes_in_switching_times(model, t_end, path)
    if not checks.is_traced(path):
        _tell_doubts(model, method, path, last)
    return path
