"""Counts a model's new infections in states of their own, for the final size."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import checks
from ..model.equations import Named
from ..model.model import Model, altered, cast, coefficients, start, without

COUNTER = "new infections in "


@dataclasses.dataclass(frozen=True)
class _Drift:
    drift: Callable[..., Any]
    infected: tuple[str, ...]
    transmission: tuple[str, ...]

    def __call__(self, t: Any, x: Any, p: Any) -> dict[str, Any]:
        x = Named({name: value for name, value in x.items() if not name.startswith(COUNTER)})
        f, rest = self.drift(t, x, p), self.drift(t, x, without(p, self.transmission))
        return {**f, **{COUNTER + name: f[name] - rest[name] for name in self.infected}}


@dataclasses.dataclass(frozen=True)
class _Diffusion:
    diffusion: Callable[..., Any]
    infected: tuple[str, ...]
    infecting: tuple[str, ...]

    def __call__(self, t: Any, x: Any, p: Any) -> dict[str, Any]:
        g = dict(self.diffusion(t, Named({k: v for k, v in x.items() if not k.startswith(COUNTER)}), p))
        for j in self.infecting:
            g[j] = {**g[j], **{COUNTER + name: term for name, term in g[j].items() if name in self.infected}}
        return g


def _infecting(model: Model) -> tuple[str, ...]:
    """The noises that move people between the infected and the states that transmission drains."""
    with checks.on_host():
        plain = cast(model)
        x = {name: jnp.abs(value) + 0.1 for name, value in start(plain).items()}
        # Ones, so that a noise or a rate that is zero here but not along a grid is still seen.
        plain = altered(plain, params=Named({k: jnp.where(v == 0, 1, v) for k, v in plain.params.items()}))
        drift, diffusion = coefficients(plain, 0.0, x)
        rest = coefficients(altered(plain, params=without(plain.params, model.transmission)), 0.0, x)[0](x)
        drained = [name for name, value in drift(x).items() if (value < rest[name]).any()]
        found = []
        for j, terms in diffusion(x).items():
            gained, lost = (sum(np.sum(terms.get(name, 0)) for name in side) for side in (model.infected, drained))
            if gained and abs(gained + lost) <= 1e-6 * abs(gained):
                found.append(j)
    return tuple(found)


def counting_infections(model: Model) -> Model:
    """`model` with a counter beside each infected state. Its own paths do not change."""
    counters = {COUNTER + name: np.zeros(np.shape(model.initial[name])) for name in model.infected}
    infecting, structure = _infecting(model), model._structure
    noises = tuple(
        j._replace(drives=j.drives + tuple(COUNTER + name for name in j.drives if name in model.infected))
        if j.name in infecting
        else j
        for j in structure.noises
    )
    return altered(
        model,
        drift=_Drift(model.drift, model.infected, model.transmission),
        diffusion=model.diffusion and _Diffusion(model.diffusion, model.infected, infecting),
        initial=Named({**model.initial, **counters}),
        signed=(*model.signed, *counters),
        _structure=dataclasses.replace(structure, states=(*model.states, *counters), noises=noises),
    )
