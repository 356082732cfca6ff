"""Where a model's rates jump during a run, and what fixed steps cannot do about that."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..base import checks
from ..base.errors import warn
from ..model.model import Model, assign, cast, is_plain, structure_of
from ..model.schedule import Schedule
from ..xla.forward_mode import moving_tangents
from ..xla.staging import jit_quickly

T = TypeVar("T")
_ROOMS = (256, 2**14, 2**18)


class Timetable(NamedTuple):
    times: np.ndarray  # 0, the stops, and the end
    jumps: np.ndarray  # at each
    complete: bool

    @property
    def shortest_window(self) -> float:
        """Between two jumps."""
        return float(np.diff(self.times[self.jumps]).min(initial=np.inf))


@functools.partial(jit_quickly, static_argnums=2)
def _stops(model: Model, t_end: Array, room: int) -> Any:
    schedule = Schedule(cast(model))
    stops = schedule.stops(jnp.zeros(()), t_end, room)
    return stops, schedule.jumps(stops)


def timetable(model: Model, t_end: float, rooms: Sequence[int] = _ROOMS) -> Timetable:
    """For a model of plain numbers."""
    if not structure_of(model).has_stops or not t_end:
        return Timetable(np.array([0, t_end]), np.zeros(2, bool), True)
    for room in rooms:
        with checks.on_host():
            stops, jumps = jax.device_get(_stops(model, np.float64(t_end), room))
        if stops.complete:
            break
    return Timetable(stops.times[: stops.pieces + 1], jumps[: stops.pieces + 1], bool(stops.complete))


def window_note(model: Model, t_end: float, dt: float) -> str | None:
    if not structure_of(model).may_jump:
        return None
    window = timetable(model, t_end, _ROOMS[:2]).shortest_window  # of a very long schedule, the beginning will do
    if window >= dt * (1 - 1e-6):
        return None
    return (
        f"The step dt = {dt:g} is longer than a window of {window:.3g} in the model's schedule, so it misses that "
        f"window or stretches it. Use dt = {window / 10:.1g} or less."
    )


def _moves(model: Model, t_end: Array, names: tuple[str, ...]) -> Array:
    """For each of the parameters, whether it moves a jump before `t_end`; among the first few hundred stops."""
    model = cast(model)
    schedule = Schedule(model)
    jumps = schedule.jumps(schedule.stops(jnp.zeros(()), t_end, _ROOMS[0]))

    def times(nudges: Array) -> Array:
        moved = {name: model.params[name] + nudge for name, nudge in zip(names, nudges)}
        return Schedule(assign(model, moved)).stops(jnp.zeros(()), t_end, _ROOMS[0]).times

    return ((jax.jacfwd(times)(jnp.zeros(len(names))) != 0) & jumps[:, None]).any(0)


_quick_moves = jit_quickly(_moves, static_argnums=2)


def _move_a_jump(model: Model, t_end: float, names: tuple[str, ...]) -> Array | np.ndarray:
    if not is_plain(model):
        return _moves(model, jnp.asarray(t_end, float), names)
    with checks.on_host():
        return np.asarray(_quick_moves(model, np.float64(t_end), names))


def switching_parameters(model: Model, t_end: float, names: Sequence[str]) -> list[str]:
    """Those of `names` that move a jump, for a model of plain numbers."""
    names = tuple(name for name in names if name in structure_of(model).switching)
    return [name for name, moves in zip(names, _move_a_jump(model, t_end, names) if names else ()) if moves]


def no_slope(names: Sequence[str]) -> str:
    return (
        f"There is no slope in {', '.join(names)}: it sets a time at which a rate jumps, and fixed steps do not feel "
        "that time move. Let the rate change over a short while, with interp or tanh; or try a grid of values."
    )


def without_slopes_in_switching_times(model: Model, t_end: float, result: T) -> T:
    """`result`, whose derivatives in the times at which a rate jumps are NaN, where the steps would give 0."""
    names = [name for name in structure_of(model).switching if checks.is_traced(model.params[name])]
    if not names:
        return result

    @jax.custom_jvp
    def guarded(result: T, times: list[Array], _: Model) -> T:
        return result

    def jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        result, _, fixed = primals
        moving = moving_tangents(tangents[1])
        poison = jnp.zeros(())
        if moving:
            refused = _move_a_jump(fixed, t_end, tuple(names[i] for i in moving))
            if not checks.is_traced(refused) and refused.any():
                warn(no_slope([names[i] for i, no in zip(moving, refused) if no]) + " The derivative is NaN.")
            for no, change in zip(refused, moving.values()):
                poison += jnp.where(no, jnp.nan, 0) * change.sum()

        def spoilt(value: Array, change: Any) -> Any:
            if value.dtype.kind != "f":
                return np.zeros(value.shape, jax.dtypes.float0)
            return (jnp.zeros_like(value) if isinstance(change, SymbolicZero) else change) + poison.astype(value.dtype)

        return result, jax.tree.map(spoilt, result, tangents[0])

    guarded.defjvp(jvp, symbolic_zeros=True)
    return guarded(result, [model.params[name] for name in names], lax.stop_gradient(cast(model)))
