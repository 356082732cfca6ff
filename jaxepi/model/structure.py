"""What is known of a model beyond its two functions. Read it with `model.structure_of`."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .equations import State
from .flows import Flow
from .people import People


class Brownian(NamedTuple):
    """One named noise."""

    name: str
    shape: tuple[int, ...]  # () for one Brownian motion, else one for each element
    drives: tuple[str, ...]  # the states that it moves
    reads: frozenset[str]  # the states that its coefficients depend on
    is_root_like: bool = False  # like a square root, it has no bounded slope where a state is zero
    is_elementwise: bool = False  # each element's coefficient reads only that element
    is_root_of_infected: bool = False  # on the infected it is like their square root, and so has no linear part

    @property
    def size(self) -> int:
        """How many scalar Brownian motions it is."""
        return math.prod(self.shape)


class Pool(NamedTuple):
    """States that exchange people: what clipping adds to one is taken back from the others."""

    states: tuple[str, ...]
    elementwise: bool  # each element of the arrays is a pool of its own


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that schemes, analyses and reports may know of a model's equations.

    It does not depend on the parameters' values, and is part of the key of compiled code.

    Found by `examine`, for every model:
        states: in the user's order.
        unsigned: the states that are never negative.
        noises: the Brownian motions, in the order that fixes their random numbers.
        depends_on_time: whether the drift or the diffusion reads `t`.
        has_stops: whether the rates jump, turn a corner or repeat in time; see `schedule`.
        has_seasons: whether they repeat.
        may_jump: whether they may jump.
        switching: the parameters that may move a time at which a rate jumps.
        unread: the states that no equation depends on, such as cumulative counts.
        compared: the states at some value of which a rate may jump, as in `where(I > 100, a, b)`.
        commutes: whether the noises commute, which Milstein's order 1 needs.
        log_states: the unsigned states whose noise vanishes at least linearly at zero.
        infected_power: the noise on the infected total scales as this power of it: 0, ½ or 1.
        pools: the sets of states that exchange people.
        drained_when_empty: the unsigned states whose drift is negative even at zero.
        closes_over_tracers: the functions hold traced values, so nothing could be tried.

    Declared by whatever built the model:
        flows: none for a model that is given as plain functions.
        people: which states and flows are of whole people; None without flows.
        demographic: whether each flow has a noise of size √rate.
        constants: gives extra parameters that the diffusion would otherwise work out at each call.
        tables: the model's own tables as JSON, for a result's attributes.
        description: the equations as text, for reports.
    """

    states: tuple[str, ...]
    unsigned: tuple[str, ...]
    noises: tuple[Brownian, ...]
    depends_on_time: bool
    unread: tuple[str, ...]
    commutes: bool
    log_states: tuple[str, ...]
    compared: tuple[str, ...] = ()
    has_stops: bool = False
    has_seasons: bool = False
    may_jump: bool = False
    switching: tuple[str, ...] = ()
    drained_when_empty: tuple[str, ...] = ()
    closes_over_tracers: bool = False
    infected_power: float = 1.0
    pools: tuple[Pool, ...] = ()
    flows: tuple[Flow, ...] = ()
    people: People | None = None
    demographic: bool = False
    constants: Callable[[Mapping[str, Any]], State] | None = None
    tables: str | None = None
    description: str | None = None

    @property
    def has_root_noise(self) -> bool:
        """Whether the model has noise like the demographic kind."""
        return any(noise.is_root_like for noise in self.noises)

    @property
    def stays_positive(self) -> bool:
        """Whether only a coarse step, and never the noise itself, can take a state below zero."""
        return self.log_states == self.unsigned

    @property
    def overdrawing_flows(self) -> tuple[Flow, ...]:
        """The flows that must be stopped when their source is empty, such as so many doses a day."""
        return tuple(flow for flow in self.flows if flow.source in self.unsigned and not flow.vanishes_with_source)
