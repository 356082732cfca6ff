"""What results show of a state that has stages: its total."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax.nn import logsumexp

from .model import Model, structure_of


def later_stages(model: Model) -> set[str]:
    return {name for stages in structure_of(model).stages for name in stages.names[1:]}


def shown_states(model: Model) -> list[str]:
    return [name for name in model.states if name not in later_stages(model)]


def with_totals(model: Model, y: Mapping[str, Any], logs: Collection[str] = ()) -> dict[str, Any]:
    """`y` without the later stages, and with the total in the place of the first. `logs` are held as logarithms."""
    totals = {name: value for name, value in y.items() if name not in later_stages(model)}
    for stages in structure_of(model).stages:
        parts = [y[name] for name in stages.names]
        totals[stages.total] = logsumexp(jnp.stack(parts), 0) if stages.total in logs else sum(parts[1:], parts[0])
    return totals


def spread_evenly(model: Model, totals: Mapping[str, Any]) -> dict[str, Any]:
    """All the states, from the shown ones."""
    stages = structure_of(model).stages
    return {**totals, **{name: totals[own.total] / len(own.names) for own in stages for name in own.names}}
