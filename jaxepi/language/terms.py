"""The tables of flows, counts, equations and moves, as terms of a drift."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..base import checks
from ..base.entries import quoting, table
from ..base.errors import JaxepiError, require_known
from ..model.flows import ends_of, is_named
from .expressions import Expression, Vocabulary
from .system import Scope, Term


def _ends(key: str, states: Collection[str]) -> tuple[str | None, str | None, str | None]:
    """A flow's source, target and label."""
    ends = ends_of(key)
    if not ends or ends[0] == ends[1]:
        raise JaxepiError('A flow joins two states, as in "S -> I"; "-> S" is a birth, and "I ->" a death.')
    require_known(filter(None, ends[:2]), states, "state", "the flow (each needs an initial value)")
    return ends


def named_flows(name: str, flows: Collection[str], states: Collection[str]) -> list[str]:
    _ends(name, states)
    matching = [flow for flow in flows if is_named(flow, name)]
    require_known([] if matching else [name], flows, "flow")
    return matching


def flow_terms(flows: dict[str, Any], counts: dict[str, Any], states: Collection[str], words: Vocabulary) -> list[Term]:
    ends = {}
    for key, rate in flows.items():
        with quoting(key, rate):
            ends[key] = _ends(key, states)
    counters: dict[str, list[str]] = {key: [] for key in flows}
    for name, counted in counts.items():
        with quoting(name, counted):
            for wanted in checks.names(counted, "A count"):
                for key in named_flows(wanted, flows, states):
                    counters[key].append(name)
    terms = []
    for key, (source, target, _) in ends.items():
        rate = words.read(key, flows[key])
        terms.append(Term(key, rate, source, target, tuple(counters[key]), per_head=rate.divided_by(str(source))))
    return terms


def joined(terms: Sequence[Term], states: Sequence[str]) -> list[list[str]]:
    """The sets of `states` that flows connect."""
    groups = [{name} for name in states]
    for term in terms:
        touched = [group for group in groups if group & dict(term.changes).keys()]
        groups = [group for group in groups if group not in touched] + [set().union(*touched)]
    return [[name for name in states if name in group] for group in groups if group]


def _axis(state: str, shape: tuple[int, ...], matrix: np.ndarray, names: list[str], group: str | None) -> int:
    """`names` are those of the state's axes."""
    if not shape:
        raise JaxepiError(f"{state} is one number, and has no elements to move between. Give it a list as its start.")
    require_known([group] if group else [], names, f"axis of {state}")
    wanted = [i for i, name in enumerate(names) if group in (None, name)]
    fitting = [i for i in wanted if matrix.shape == (shape[i], shape[i])]
    if not fitting:
        sizes = " or ".join(f"{shape[i]} × {shape[i]}" for i in wanted)
        raise JaxepiError(f"It has shape {matrix.shape}, but {state} has shape {shape}. Give a matrix of {sizes}.")
    if len(fitting) > 1:
        raise JaxepiError(f'It fits several axes of {state}. Name one, as in {state} = {{ {names[0]} = "M" }}.')
    if (matrix[~np.eye(len(matrix), dtype=bool)] < 0).any():
        raise JaxepiError("It has a negative rate. M[i][j] is the rate per head from i to j; the diagonal is ignored.")
    return fitting[0]


def move_terms(
    moves: dict[str, Any],
    states: Collection[str],
    words: Vocabulary,
    start: Scope,
    axes: Mapping[str, Mapping[str, Sequence[Hashable]]],
) -> list[Term]:
    """`start` has plain values. Call it on the host."""
    terms = []
    for state, entry in moves.items():
        with quoting(state, entry):
            require_known([state], states, "state", "moves")
            by_group: Mapping[Any, Any] = table(entry, "It") if isinstance(entry, Mapping) else {None: entry}
        for group, source in by_group.items():
            matrix: Expression = words.read(state, source)
            with quoting(state, source):
                axis = _axis(state, np.shape(start.x[state]), np.asarray(matrix(*start)), list(axes[state]), group)
            name = f"{state} -> {state}: along {list(axes[state])[axis]}"
            terms.append(Term(name, matrix, state, state, axis=axis, moved=state))
    return terms
