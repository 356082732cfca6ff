"""Stops a flow when its source runs out, such as so many doses a day when nobody is left to vaccinate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..model.equations import State
from ..model.flows import Flow, reduced
from ..model.model import Model, flow_rate, structure_of
from ..xla import guards


class Source(NamedTuple):
    """For each element of a state that such flows leave."""

    has_fixed_outflow: Array
    emptied: Array  # by this step


def within_sources(model: Model, t: Array, h: Array, x: State, drift: State) -> tuple[State, dict[str, Source]]:
    """The drift, with such flows slowed so that a step of `h` overdraws no source.

    Their targets and their counts gain only what the sources lose.
    """
    flows = structure_of(model).overdrawing_flows

    def fixed_rate(flow: Flow, source: str) -> Array:
        """Its rate, where it would not stop by itself as the source empties."""
        nearly_empty = x | {source: 1e-6 * x[source]}
        rate = flow_rate(model, flow, t, x)
        return jnp.where(flow_rate(model, flow, t, nearly_empty) > 0.01 * rate, rate, 0)

    sources = {}
    for source in dict.fromkeys(flow.source for flow in flows if flow.source):
        rates = [(flow, fixed_rate(flow, source)) for flow in flows if flow.source == source]
        outflow = sum((rate for _, rate in rates), jnp.zeros(()))
        shortfall = -(x[source] / h + drift[source])
        share = jnp.clip(guards.divide(shortfall, jnp.where(outflow > 0, outflow, 1)), 0, 1)
        for flow, rate in rates:
            drift = reduced(drift, flow, share * rate)
        # A larger shortfall is from other flows, and a coarse step.
        sources[source] = Source(outflow > 0, (outflow > 0) & (shortfall >= 0) & (shortfall <= outflow * (1 + 1e-5)))
    return drift, sources
