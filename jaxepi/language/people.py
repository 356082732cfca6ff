"""Parts a model's terms into the flows of whole people and the rest."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model.equations import Noise, State
from ..model.flows import Flow, demographic_noise_of
from ..model.people import NoisyName, People
from .linearity import degrees_in
from .system import Diffusion, Drift, Source, Term, make_scope


@dataclasses.dataclass(frozen=True)
class _SplitEquations:
    """See `model.people.SplitEquations`."""

    whole: tuple[str, ...]
    jumps: Drift
    gamma: tuple[Source, ...]  # with only their entries on the noisy names
    rest: Diffusion
    everything: Diffusion = dataclasses.field(hash=False)

    def noisy_names(self, t: Any, x: Any, p: Any) -> dict[str, NoisyName]:
        scope = make_scope(self.jumps.lets, t, x, self.everything.with_constants(p), {})
        found: dict[str, NoisyName] = {}
        for source in self.gamma:
            for name, size in source.sizes(scope).items():
                found.setdefault(name, NoisyName(jnp.asarray(scope.names[name], float), {})).sizes[source.name] = size
        return found

    def rates(self, t: Any, x: Any, p: Any, factors: State) -> list[Array]:
        return [jnp.asarray(rate, float) for rate in self.jumps.rates(t, x, p, factors, operator.mul)]

    def rates_per_head(self, t: Any, x: Any, p: Any, factors: State) -> list[Array | None]:
        scope = make_scope(self.jumps.lets, t, x, p, factors, operator.mul)
        expressions = [
            term.source in self.whole and term.rate.divided_by(str(term.source)) for term in self.jumps.terms
        ]
        return [jnp.asarray(each(*scope), float) if each else None for each in expressions]

    def drift(self, t: Any, x: Any, p: Any, factors: State) -> State:
        rest = dataclasses.replace(self.rest.drift, stopped=())
        return rest.summed(rest.rates(t, x, p, factors, operator.mul), range(len(rest.terms)))

    def diffusion(self, t: Any, x: Any, p: Any) -> Noise:
        return self.rest(t, x, self.everything.with_constants(p))


def _whole_states(diffusion: Diffusion, states: Sequence[str]) -> tuple[str, ...]:
    terms = diffusion.drift.terms
    continuous = {term.target for term in terms if not term.is_flow}
    continuous |= {entry.key for source in diffusion.sources for entry in source.direct}
    for term in terms:
        if {term.source, term.target} - {None} <= continuous:
            continuous |= set(term.counts)
    return tuple(name for name in states if name not in continuous)


def _without(source: Source, names: set[str], rest: Drift) -> Source:
    """What is left of a noise, for the terms of `rest`, once those on `names` are gamma noise."""
    through = tuple(entry for entry in source.through if entry.key not in names)
    readers = {i for entry in through for i, degree in enumerate(degrees_in(entry.key, rest)) if degree}
    return Source(source.name, source.direct, through, tuple(sorted(readers)))


def split(diffusion: Diffusion, flows: Sequence[Flow], states: Sequence[str]) -> People:
    """`diffusion` holds all terms and noises."""
    whole = _whole_states(diffusion, states)

    def moves_people(term: Term | Flow) -> bool:
        return term.source in whole or term.target in whole

    drift = diffusion.drift
    jumps = Drift(drift.lets, tuple(filter(moves_people, drift.terms)))
    rest = dataclasses.replace(drift, terms=tuple(term for term in drift.terms if not moves_people(term)))
    with_noise = dict.fromkeys(entry.key for source in diffusion.sources for entry in source.through)
    noisy = {name for name in with_noise if any(degrees_in(name, jumps))}
    gamma = [s._replace(through=tuple(e for e in s.through if e.key in noisy)) for s in diffusion.sources]
    gamma = [source for source in gamma if source.through]
    white = tuple(_without(source, noisy, rest) for source in diffusion.sources)
    demographic = [demographic_noise_of(term.rate.key) for term in rest.terms if term.is_flow and diffusion.demographic]
    return People(
        whole=whole,
        flows=tuple(filter(moves_people, flows)),
        noises=(*(source.name for source in diffusion.sources), *demographic),
        gamma_noises=tuple(source.name for source in gamma),
        nonlinear=tuple(name for name in with_noise if name in noisy and max(degrees_in(name, drift)) > 1),
        equations=_SplitEquations(
            whole, jumps, tuple(gamma), Diffusion(rest, white, diffusion.demographic, None), diffusion
        ),
    )
