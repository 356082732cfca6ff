"""The basic reproduction number."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..base import checks
from ..base.errors import JaxepiError, suggests_keywords, warn
from ..model.model import Model, altered, cast, require_model, without
from .disease_free import DiseaseFree, disease_free, jacobian, require_state, time_average
from .linear import spectral_radius


@jax.jit
def _next_generation(model: Model, free: DiseaseFree) -> Array:
    model = cast(model)
    rest = altered(model, params=without(model.params, model.transmission))
    whole, transitions = time_average(
        model, free.span, lambda t: [jacobian(m, t, free.x, m.infected) for m in (model, rest)]
    )
    radius = spectral_radius(jnp.linalg.solve(-transitions, whole - transitions))
    return jnp.where(free.closed & free.settled, radius, jnp.nan)


@suggests_keywords
def r0(model: Model, *, dtype: Any = None) -> Array:
    """The spectral radius of the next-generation matrix F V⁻¹ at the disease-free state.

    F is the part of the infected states' Jacobian that vanishes with the `transmission`
    parameters. The noise plays no part. Rates that depend on time enter as long-run averages.
    """
    require_model(model, infected_for="r0")
    if not model.transmission:
        raise JaxepiError(
            "r0 needs to know which terms are new infections. Add transmission=[...] to the model, with the "
            f"parameters without which there are none, choosing from {', '.join(model.params)}."
        )
    with checks.precision(checks.float_type(dtype)):
        free = disease_free(model)
        require_state(free, invariant=False)
        radius = _next_generation(model, free)
        if not checks.is_traced(radius) and not jnp.isfinite(radius):
            warn("R0 is not finite: some infected state has no way out. Add recovery or death to it.")
    return radius
