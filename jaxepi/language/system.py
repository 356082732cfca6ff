"""Checked flows, equations and noises, as the drift and diffusion of a model."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import JaxepiError
from ..model.equations import Named, Noise, State
from ..model.roots import Packing, relax
from ..xla import guards
from ..xla.staging import Staged
from .expressions import EQUILIBRIUM, Expression, quoting


class Term(NamedTuple):
    """A rate, and the states that it changes, each with a sign: a flow, or a state's equation."""

    rate: Expression
    changes: tuple[tuple[str, int], ...]
    is_flow: bool


def _fitted(value: Any, like: Array, expression: Expression, name: str) -> Array:
    with quoting(expression.key, expression.source):
        if np.shape(value) not in ((), np.shape(like)):
            raise JaxepiError(f"It has shape {np.shape(value)}, but {name} has shape {np.shape(like)}.")
    return jnp.broadcast_to(value, np.shape(like))


def _add(total: State, name: str, sign: int, value: Array) -> None:
    if name not in total:
        total[name] = value if sign > 0 else -value
    else:
        total[name] = total[name] + value if sign > 0 else total[name] - value


@dataclasses.dataclass(frozen=True)
class Drift:
    lets: tuple[Expression, ...]  # each after those that it reads
    terms: tuple[Term, ...]
    source: str  # the model as JSON, for a result's attributes

    def scope(self, t: Any, x: Any, p: Any, nudges: Mapping[str, Any]) -> tuple[Any, ...]:
        """What an expression is called with. Functions find the `let` names beside the states."""
        p, x = {k: v + nudges[k] if k in nudges else v for k, v in p.items()}, dict(x)
        for let in self.lets:
            value = let({"t": t, **p, **x}, t, Named(x), Named(p))
            x[let.key] = value + nudges[let.key] if let.key in nudges else value
        return {"t": t, **p, **x}, t, Named(x), Named(p)

    def rates(self, t: Any, x: Any, p: Any, nudges: Mapping[str, Any]) -> list[Array]:
        scope = self.scope(t, x, p, nudges)
        return [_fitted(term.rate(*scope), x[term.changes[0][0]], term.rate, term.changes[0][0]) for term in self.terms]

    def summed(self, rates: list[Array], terms: Collection[int]) -> State:
        total: State = {}
        for i in terms:
            for name, sign in self.terms[i].changes:
                _add(total, name, sign, rates[i])
        return total

    def __call__(self, t: Any, x: Any, p: Any) -> State:
        total = self.summed(self.rates(t, x, p, {}), range(len(self.terms)))
        return {name: total.get(name, jnp.zeros_like(value)) for name, value in x.items()}


class Source(NamedTuple):
    """A Brownian motion: its terms on states, and on parameters with the drift's terms that read them."""

    name: str
    direct: tuple[Expression, ...]
    through: tuple[Expression, ...]
    readers: tuple[int, ...]


class Anchor(NamedTuple):
    """Where the search for the equilibrium starts."""

    start: tuple[tuple[str, tuple[int, ...], tuple[float, ...]], ...]
    moving: tuple[str, ...]
    signed: tuple[str, ...]


def demographic_name(term: Term) -> str:
    return f"flow {term.rate.key}"


@dataclasses.dataclass(frozen=True)
class Diffusion:
    drift: Drift
    sources: tuple[Source, ...]
    demographic: bool
    anchor: Anchor | None

    def constants(self, p: Any) -> State:
        """The stable equilibrium of the drift at time 0, if a noise is written around it."""
        if self.anchor is None:
            return {}
        x = {name: jnp.array(values).reshape(shape) for name, shape, values in self.anchor.start}
        packing, drift = (
            Packing(x, self.anchor.moving),
            Staged(lambda y: self.drift(0.0, y, p), x, rules=guards.RULES),
        )
        unsigned = ~packing.mask(self.anchor.signed)
        found, settled = relax(lambda v: packing.pack(drift(packing.unpack(v))), packing.pack(x), unsigned)
        return {EQUILIBRIUM + name: value for name, value in packing.unpack(jnp.where(settled, found, jnp.nan)).items()}

    def __call__(self, t: Any, x: Any, p: Any) -> Noise:
        if not any(name.startswith(EQUILIBRIUM) for name in p):
            p = {**p, **self.constants(p)}
        scope = self.drift.scope(t, x, p, {})
        found = {source.name: self._terms(source, scope, t, x, p) for source in self.sources}
        if self.demographic:  # the chemical Langevin equation
            for term, rate in zip(self.drift.terms, self.drift.rates(t, x, p, {})):
                if term.is_flow:
                    size = jnp.sqrt(jnp.abs(rate))
                    found[demographic_name(term)] = {name: size if sign > 0 else -size for name, sign in term.changes}
        return found

    def _terms(self, source: Source, scope: tuple[Any, ...], t: Any, x: Any, p: Any) -> State:
        terms: State = {}
        if source.through:  # β dt becomes β dt + σ dB, so the noise is σ times the drift's slope in β
            sizes = {e.key: _fitted(e(*scope), scope[0][e.key], e, e.key).astype(float) for e in source.through}
            zeros = {name: jnp.zeros_like(size) for name, size in sizes.items()}
            slopes = jax.jvp(lambda nudges: self.drift.rates(t, x, p, nudges), (zeros,), (sizes,))[1]
            terms = self.drift.summed(slopes, source.readers)
        for e in source.direct:
            _add(terms, e.key, 1, _fitted(e(*scope), x[e.key], e, e.key))
        return terms


@dataclasses.dataclass(frozen=True)
class Start:
    """An initial value that follows the parameters."""

    expression: Expression
    shape: tuple[int, ...] = ()

    def __call__(self, values: Mapping[str, Any]) -> Any:
        found = self.expression(values, values)
        return jnp.broadcast_to(found, np.broadcast_shapes(np.shape(found), self.shape))
