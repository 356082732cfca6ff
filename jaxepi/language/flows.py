"""Builds a `Model` from flows between compartments, or from equations."""

import dataclasses
import graphlib
import json
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.errors import JaxepiError, require_known, suggests_keywords, warn
from ..model.equations import Named
from ..model.flows import NAME, demographic_noise_of, ends_of, is_named
from ..model.model import Model, altered, checked_labels, with_structure
from .arrays import Groups
from .expressions import EQUILIBRIUM, Expression, quoting
from .linearity import degrees_in
from .people import split
from .system import Anchor, Diffusion, Drift, Source, Start, Term

MOST_ENTRIES = 500


def _table(value: Any, name: str) -> dict[str, Any]:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise JaxepiError(f"{name} must be a table (a dict) from names to values, not {value!r:.60}.")
    if value is not None and len(value) > MOST_ENTRIES:
        raise JaxepiError(f"{name} has {len(value)} entries, and the limit is {MOST_ENTRIES}. Use array states.")
    return dict(value or {})


def _require_distinct(**tables: Collection[str]) -> None:
    seen = {"t": "the time"}
    for table, names in tables.items():
        for name in names:
            if not re.fullmatch(NAME, name):
                raise JaxepiError(f"{name!r} in {table} is not a name. Use letters, digits and _, from a letter on.")
            if name in seen:
                raise JaxepiError(f"{name!r} in {table} is already {seen[name]}. Rename one of them.")
            seen[name] = f"in {table}"


def _in_order(expressions: Mapping[str, Expression]) -> list[Expression]:
    """Each after those that it reads. A function may read all that stand before it."""
    order = list(expressions)
    needs = {
        k: order[:i] if e.names is None else sorted(e.names & set(order))
        for i, (k, e) in enumerate(expressions.items())
    }
    try:
        return [expressions[name] for name in graphlib.TopologicalSorter(needs).static_order()]
    except graphlib.CycleError as error:
        with quoting(error.args[1][0], expressions[error.args[1][0]].source):
            raise JaxepiError(f"It depends on itself: {' -> '.join(error.args[1])}. Break the circle.") from None


def _ends(key: str, states: Collection[str]) -> tuple[str | None, str | None, str | None]:
    """A flow's source, target and label."""
    ends = ends_of(key)
    if not ends or ends[0] == ends[1]:
        raise JaxepiError('A flow joins two states, as in "S -> I"; "-> S" is a birth, and "I ->" a death.')
    require_known(filter(None, ends[:2]), states, "state", "the flow (each needs an initial value)")
    return ends


def _named_flows(name: str, flows: Collection[str], states: Collection[str]) -> list[str]:
    _ends(name, states)
    matching = [flow for flow in flows if is_named(flow, name)]
    require_known([] if matching else [name], flows, "flow")
    return matching


def _flow_terms(flows: dict[str, Any], counts: dict[str, Any], states: Collection[str], known: list[str]) -> list[Term]:
    ends = {}
    for key, rate in flows.items():
        with quoting(key, rate):
            ends[key] = _ends(key, states)
    counters: dict[str, list[str]] = {key: [] for key in flows}
    for name, counted in counts.items():
        with quoting(name, counted):
            for wanted in checks.names(counted, "A count"):
                for key in _named_flows(wanted, flows, states):
                    counters[key].append(name)
    return [
        Term(Expression.make(key, flows[key], known), source, target, tuple(counters[key]), is_flow=True)
        for key, (source, target, _) in ends.items()
    ]


def _joined(terms: Sequence[Term], states: Sequence[str]) -> list[list[str]]:
    """The sets of `states` that flows connect."""
    groups = [{name} for name in states]
    for term in terms:
        touched = [group for group in groups if group & dict(term.changes).keys()]
        groups = [group for group in groups if group not in touched] + [set().union(*touched)]
    return [[name for name in states if name in group] for group in groups if group]


def _readers(drift: Drift, noisy: Expression) -> list[int]:
    """The terms that depend on a noisy parameter."""
    found = degrees_in(noisy.key, drift)
    with quoting(noisy.key, noisy.source):
        if not any(found):
            raise JaxepiError(f"No flow or equation uses {noisy.key!r}, so noise on it does nothing.")
    if max(found) > 1:
        warn(f"The equations are not linear in {noisy.key!r}, so white noise on it is taken to first order only.")
    return [i for i, degree in enumerate(found) if degree]


def _source(name: str, table: dict[str, Any], drift: Drift, states: Sequence[str], known: list[str]) -> Source:
    if not table:
        raise JaxepiError(f"The noise {name!r} drives nothing. Give it a parameter or a state, such as beta = 'sigma'.")
    require_known(table, [k for k in known if k != "t"], "parameter or state", f"the noise {name!r}")
    entries = [Expression.make(key, value, known, states) for key, value in table.items()]
    through = tuple(e for e in entries if e.key not in states)
    readers = sorted({i for e in through for i in _readers(drift, e)})
    return Source(name, tuple(e for e in entries if e.key in states), through, tuple(readers))


def _initial(initial: dict[str, Any], params: dict[str, Any], joined: list[list[str]]) -> tuple[Any, Any]:
    """The initial values for `Model`, and what they come to. One number fills an array state."""
    follows = {
        k: Expression.make(k, v, [*params, *initial]) for k, v in initial.items() if isinstance(v, str) or callable(v)
    }
    values = {k: checks.numbers(v, f"The initial value of {k!r}") for k, v in initial.items() if k not in follows}
    with checks.on_host():
        for e in _in_order(follows):
            values[e.key] = np.asarray(Start(e)(Named(params | values)))
    for group in joined:
        shapes = {values[name].shape for name in group} - {()}
        if len(shapes) > 1:
            raise JaxepiError(f"Flows join {', '.join(group)}, so they need one shape, not {sorted(shapes)}.")
        values |= {name: np.broadcast_to(values[name], shape) for name in group for shape in shapes}
    given = {name: Start(follows[name], values[name].shape) if name in follows else values[name] for name in initial}
    return given, values


def _uses_equilibrium(sources: Sequence[Source]) -> bool:
    entries = [entry for source in sources for entry in source.direct + source.through]
    return any(name.startswith(EQUILIBRIUM) for entry in entries for name in entry.names or ())


def _anchor(values: Mapping[str, np.ndarray], moving: Sequence[str], signed: tuple[str, ...]) -> Anchor:
    floor = 1e-3 * max(np.abs(value).max() for value in values.values())  # so that an infection can invade
    start = tuple((k, v.shape, tuple(np.where(v == 0, floor, v).ravel().tolist())) for k, v in values.items())
    return Anchor(start, tuple(moving), signed)


def _as_json(tables: Mapping[str, Any]) -> str:
    def named(value: Any) -> str:
        return getattr(value, "__qualname__", None) or str(value)

    return json.dumps({title: table for title, table in tables.items() if table}, default=named, ensure_ascii=False)


def _as_text(written: str) -> str:
    lines = []
    for title, table in json.loads(written).items():
        if isinstance(table, dict):
            lines += [f"{title}:", *(f"  {key} = {value}" for key, value in table.items())]
        else:
            lines.append(f"{title}: {table}")
    return "\n".join(lines)


@suggests_keywords
def from_flows(
    flows: Mapping[str, Any] | None = None,
    *,
    equations: Mapping[str, Any] | None = None,
    params: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any],
    let: Mapping[str, Any] | None = None,
    noise: Mapping[str, Mapping[str, Any]] | None = None,
    demographic_noise: bool = False,
    counts: Mapping[str, Any] | None = None,
    infected: Sequence[str] = (),
    transmission: Sequence[str] = (),
    calculus: str = "ito",
    signed: Sequence[str] = (),
    independent: Sequence[str] = (),
    groups: Mapping[str, Sequence[Hashable]] | None = None,
    name: str = "model",
) -> Model:
    """An ordinary `Model` from rates, each an expression or a function `f(t, x, p)`.

    Args:
        flows: such as `{"S -> I": "beta * S * I", "I ->": "mu * I"}`.
        equations: a drift for each state, in place of flows or added to them.
        params: numbers, arrays, or the paths of files with a vector or a matrix.
        initial: the same, or expressions of the parameters and the other initial values.
        let: names for shared expressions.
        noise: for each Brownian motion, its size on a parameter or on a state.
        demographic_noise: give each flow a Brownian motion of its own, of size √rate.
        counts: new states that count a flow or a list of flows, such as `{"cases": "S -> I"}`.
        transmission: the flows that are new infections, or the parameters without which there are none.

    The other keywords are `Model`'s.

    Example:
        >>> model = from_flows(
        ...     {"S -> I": "beta * S * I", "I -> R": "gamma * I"}, noise={"B": {"beta": "sigma"}},
        ...     params={"beta": 0.9, "gamma": 0.3, "sigma": 0.2}, initial={"S": "1 - I", "I": 0.01, "R": 0},
        ... )
        >>> float(model.initial["S"])
        0.99
    """
    tables = dict(flows=flows, equations=equations, let=let, noise=noise, counts=counts)
    flows, equations, let, noise, counts = (_table(table, key) for key, table in tables.items())
    params, initial = _table(params, "params"), _table(initial, "initial")
    labels = Groups(dict(checked_labels(groups or {})), [*params, *initial, *counts])
    params = {k: checks.numbers(v, f"The parameter {k!r}") for k, v in labels.read(params).items()}
    initial = labels.read(initial)
    compartments = [k for k in initial if k not in counts]
    initial |= {k: 0.0 for k in counts if k not in initial}
    _require_distinct(params=params, initial=initial, let=let)
    require_known(equations, compartments, "state", "equations (each needs an initial value)")
    if not flows and (not equations or demographic_noise):
        raise JaxepiError(
            f"The model has no flows{', which demographic noise needs' if equations else ' or equations'}. Add some."
        )
    if calculus != "ito" and checks.flag(demographic_noise, "demographic_noise"):
        raise JaxepiError("Demographic noise is Itô noise. Leave calculus at 'ito'.")

    states, known = list(initial), [*initial, *params, *let, "t"]
    terms = _flow_terms(flows, counts, compartments, known)
    terms += [Term(Expression.make(k, v, known), None, k, (), is_flow=False) for k, v in equations.items()]
    for idle in set(states) - {k for term in terms for k, _ in term.changes}:
        raise JaxepiError(f"No flow or equation changes the state {idle!r}. Add one, or make it a parameter.")
    drift = Drift(tuple(_in_order({k: Expression.make(k, v, known) for k, v in let.items()})), tuple(terms))
    sources = tuple(_source(k, _table(v, f"The noise {k!r}"), drift, states, known) for k, v in noise.items())
    given, values = _initial(initial, params, _joined(terms, states))
    jax.eval_shape(lambda t, x: drift(t, x, params), 0.0, values)  # plain parameters let schedules be checked

    signed = (*checks.names(signed, "signed"), *counts)
    anchor = _anchor(values, compartments, signed) if _uses_equilibrium(sources) else None
    demographic = checks.flag(demographic_noise, "demographic_noise")
    declared = drift.flows(values, params)
    stoppable = tuple(flow.name for flow in declared if not flow.vanishes_with_source and flow.source not in signed)
    diffusion = Diffusion(dataclasses.replace(drift, stopped=stoppable), sources, demographic, anchor)
    transmission = checks.names(transmission, "transmission")
    with quoting("transmission", None):
        infecting = [name for name in transmission if ends_of(name) and _named_flows(name, flows, compartments)]
    factors = {name for term in terms if term.is_flow for name in term.rate.factors}
    pools = [group for group in _joined(terms, [k for k in states if k not in signed]) if len(group) > 1]
    model = Model(
        drift,
        diffusion if sources or demographic else None,
        params=params,
        initial=given,
        infected=infected,
        transmission=[name for name in transmission if name not in infecting],
        calculus=calculus,
        signed=signed,
        nonnegative=[k for k in params if k in factors],
        independent=(
            *checks.names(independent, "independent"),
            *map(demographic_noise_of, flows if demographic else ()),
        ),
        pools=pools if flows else None,
        groups=labels.labels,
        name=name,
    )
    written = _as_json(tables | {"demographic_noise": demographic_noise})
    return with_structure(
        altered(model, transmission=transmission),
        flows=declared,
        people=split(diffusion, declared, states) if flows else None,
        demographic=demographic,
        constants=diffusion.constants if anchor else None,
        tables=written,
        description=_as_text(written),
    )
