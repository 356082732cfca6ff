"""A flow of people between compartments, as a declared part of a model."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

NAME = r"[^\W\d]\w*"  # of a state, a parameter or a `let`
OF_STAGE = " of stage "  # in the name of each flow that a flow from a state with stages becomes
_FLOW = re.compile(rf"\s*({NAME})?\s*(?:->|→)\s*({NAME})?\s*(?::\s*(.*?)\s*)?")


class Flow(NamedTuple):
    """`rate(t, x, p)` people leave `source` for `target` in a unit of time, element by element.

    A birth has no source, and a death no target. The model's drift includes the flow. Its `t` is the model's own.

    A *move* goes between the elements of one state, along `axis`. Its rate has the destinations as an extra first axis.
    """

    name: str  # as the user wrote it, such as "I -> R: treated"
    source: str | None
    target: str | None
    counts: tuple[str, ...]  # the states that count it
    rate: Callable[[Array, Mapping[str, Array], Mapping[str, Any]], Array]
    vanishes_with_source: bool = True  # its rate is sure to be 0 when the source is
    axis: int | None = None

    @property
    def changes(self) -> list[tuple[str, int]]:
        return signs(self.source, self.target, self.counts)

    def shape(self, x: Mapping[str, Any]) -> tuple[int, ...]:
        """Of its rate."""
        own = jnp.shape(x[self.changes[0][0]])
        return own if self.axis is None else (own[self.axis], *own)

    def leaving(self, people: Array) -> Array:
        """What each element of the source loses when the flow moves so many."""
        return people if self.axis is None else people.sum(0)

    def arriving(self, people: Array) -> Array:
        return people if self.axis is None else jnp.moveaxis(people.sum(self.axis + 1), 0, self.axis)

    def at_destinations(self, values: Any) -> Any:
        """Values of the target's elements, arranged as the rate is."""
        if self.axis is None or not jnp.ndim(values):
            return values
        return jnp.expand_dims(jnp.moveaxis(values, self.axis, 0), self.axis + 1)


def signs(source: str | None, target: str | None, counts: tuple[str, ...]) -> list[tuple[str, int]]:
    """Each state that a flow changes, with the sign."""
    ends = [(source, -1), (target, 1), *((count, 1) for count in counts)]
    return [(name, sign) for name, sign in ends if name]


def reduced(drift: Mapping[str, Array], flow: Flow, by: Array) -> dict[str, Array]:
    """`drift`, with the rate of `flow` lowered `by` so much."""
    return {**drift, **{name: drift[name] - sign * by for name, sign in flow.changes}}


def demographic_noise_of(flow: str) -> str:
    """The name of that Brownian motion."""
    return f"flow {flow}"


def ends_of(name: str) -> tuple[str | None, str | None, str | None] | None:
    """The source, target and label in a flow's name, or None if it is no such name."""
    found = _FLOW.fullmatch(name)
    return found and (found[1], found[2], found[3])


def is_named(flow: str, name: str) -> bool:
    """Whether `name` stands for the flow. Without a label, it stands for all flows between two states."""
    own, wanted = ends_of(flow.partition(OF_STAGE)[0]), ends_of(name)
    return bool(own and wanted and own[:2] == wanted[:2] and wanted[2] in (None, own[2]))
