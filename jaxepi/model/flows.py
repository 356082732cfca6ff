"""A flow of people between compartments, as a declared part of a model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array


class Flow(NamedTuple):
    """`rate(t, x, p)` people leave `source` for `target` in a unit of time, element by element.

    A birth has no source, and a death no target. The model's drift includes the flow.
    """

    name: str  # as the user wrote it, such as "I -> R: treated"
    source: str | None
    target: str | None
    counts: tuple[str, ...]  # the states that count it
    rate: Callable[[Array, Mapping[str, Array], Mapping[str, Any]], Array]
