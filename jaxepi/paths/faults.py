"""Why a path of whole people could not go on, as a code that it carries and as a sentence."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.model import Model, people_of
from .headcount import most_people

MOST_EVENTS = 2**27  # of one exact path
# A bad rate has the code FIRST_FLOW + the flow's place. An overflow has −1 − the state's place.
NONE, BROKEN_START, TOO_MANY_EVENTS, FIRST_FLOW = range(4)


class Fault(NamedTuple):
    """A path's first."""

    code: Array
    time: Array

    @classmethod
    def at_start(cls, whole: Array) -> "Fault":
        return cls(jnp.where(whole, NONE, BROKEN_START).astype(jnp.int32), jnp.zeros(()))

    def then(self, code: Array, time: Array) -> "Fault":
        is_new = self.code == NONE
        return Fault(jnp.where(is_new, code, self.code), jnp.where(is_new, time, self.time))


def first_code(flags: dict[int, Array]) -> Array:
    """The first code at which any flag is raised."""
    code = jnp.int32(NONE)
    for own, raised in reversed(flags.items()):
        code = jnp.where(raised.any(), jnp.int32(own), code)
    return code


def overflow_code(model: Model, state: str) -> int:
    return -1 - people_of(model).whole.index(state)


def explained(model: Model, code: int, time: float, dtype: str) -> str:
    people = people_of(model)
    if code == BROKEN_START:
        return (
            "An initial value is no whole number of people, or is traced and too large for its float to hold. "
            "Keep the start out of jit's arguments, or use dtype='float64'."
        )
    if code == TOO_MANY_EVENTS:
        return (
            f"A path had {MOST_EVENTS:,} events by time {time:.4g}, which is the limit of scheme='exact'. "
            "Use scheme='binomial', or a shorter run."
        )
    if code < 0:
        name = repr(people.whole[-1 - code]) if -1 - code < len(people.whole) else "The final size"
        advice = "Use dtype='float64', unless the" if dtype == "float32" else "The"
        return f"{name} passed the limit of {most_people(dtype):,} at time {time:.4g}. {advice} model blows up."
    return (
        f"The rate of the flow {people.flows[code - FIRST_FLOW].name!r} was negative or not finite at time "
        f"{time:.4g}. Whole people need rates of zero or more: write max(..., 0), or a flow for each direction."
    )


def earliest(xp: Any, faults: Any, axis: int) -> Any:
    """Along an axis of faults, whose last axis has the time and the code. The time is infinite for none."""
    time = faults[..., :1].min(axis, keepdims=True)
    code = xp.where(faults[..., :1] == time, faults[..., 1:], jnp.inf).min(axis, keepdims=True)
    return xp.concatenate([time, code], -1).squeeze(axis)
