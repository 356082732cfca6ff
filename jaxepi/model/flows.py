"""A flow of people between compartments, as a declared part of a model."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array

NAME = r"[^\W\d]\w*"  # of a state, a parameter or a `let`
_FLOW = re.compile(rf"\s*({NAME})?\s*(?:->|→)\s*({NAME})?\s*(?::\s*(.*?)\s*)?")


class Flow(NamedTuple):
    """`rate(t, x, p)` people leave `source` for `target` in a unit of time, element by element.

    A birth has no source, and a death no target. The model's drift includes the flow.
    """

    name: str  # as the user wrote it, such as "I -> R: treated"
    source: str | None
    target: str | None
    counts: tuple[str, ...]  # the states that count it
    rate: Callable[[Array, Mapping[str, Array], Mapping[str, Any]], Array]
    vanishes_with_source: bool = True  # its rate is sure to be 0 when the source is

    @property
    def changes(self) -> list[tuple[str, int]]:
        return signs(self.source, self.target, self.counts)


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
    own, wanted = ends_of(flow), ends_of(name)
    return bool(own and wanted and own[:2] == wanted[:2] and wanted[2] in (None, own[2]))
