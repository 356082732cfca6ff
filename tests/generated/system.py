"""Reads the keywords of `from_flows` as the manual defines them: a state is a row of numbers, and a flow changes it."""

from typing import NamedTuple

import numpy as np

from .expressions import Scope, as_value

STEP = 1e-6  # of the forward differences in the parameters, which thus hold at a rate of 0 too


class Unsolvable(Exception):
    """The oracle has no exact answer for this model, or none at a small cost."""


class Schedule(NamedTuple):
    """The times at which an expression in `t` has a jump or a kink."""

    times: tuple = ()
    period: float | None = None  # of all that recurs, events included
    phases: tuple = ()  # the times of this kind within each period

    def until(self, end):
        cycles = np.arange(0, end, self.period) if self.period else []
        return [*self.times, *(cycle + phase for cycle in cycles for phase in self.phases)]


class Transition(NamedTuple):
    """A flow of one element and one stage."""

    source: int | None  # a column
    change: np.ndarray
    rate: str
    element: tuple
    shared_by: np.ndarray | None  # the columns among whose people the rate is shared; None if it is per capita
    speed: int


class System:
    """Parameter set 0 has the model's values, and set k has the k-th of `varied` raised by `STEP`."""

    def __init__(self, model, varied=(), settings=None):
        self.model, self.sets = model, 1 + len(varied)
        self.events = model.get("events", {})
        settings = settings or {}
        self.params = {name: as_value(settings.get(name, value)) for name, value in model["params"].items()}
        start = self._start({name: settings.get(name, value) for name, value in model["initial"].items()})
        for k, name in enumerate(varied, 1):
            if name not in settings:
                self.params[name] = self.params[name] + STEP * np.eye(self.sets)[k]
        self.counts = model.get("counts", {}) if "observe" in model else {}
        start |= {name: 0 * start[_ends(flow)[0] or _ends(flow)[1]] for name, flow in self.counts.items()}
        self.arrays = {name for name, value in start.items() if value.ndim}
        self.elements = max(value.size for value in start.values())

        stages = {_ends(flow)[0]: count for flow, count in model.get("stages", {}).items()}
        self.columns, width = {}, 0  # for each state, by stage and element
        for name, value in start.items():
            self.columns[name] = width + np.arange(stages.get(name, 1) * value.size).reshape(-1, value.size)
            width += self.columns[name].size
        self.disarmed = {name: width + i for i, name in enumerate(self.events)}
        self.extinct = width + len(self.events)
        self.start = np.zeros(self.extinct + 1, int)
        for name, value in start.items():
            self.start[self.columns[name][0]] = value
        self.infected = np.concatenate([self.columns[name].ravel() for name in model["infected"]])
        self.transitions = [*self._flows(), *self._moves()]

    def _start(self, initial):
        given = {name: as_value(value) for name, value in initial.items() if not isinstance(value, str)}
        scope = Scope(self.params | given, initial)
        start = {name: np.squeeze(scope[name]) for name in initial}
        joined = {end for flow in self.model["flows"] for end in _ends(flow)}
        shape = max(value.shape for value in start.values())
        return {name: np.broadcast_to(value, shape) if name in joined else value for name, value in start.items()}

    def _change(self, source, *targets):
        change = np.zeros_like(self.start)
        change[list(targets)] = 1
        if source is not None:
            change[source] -= 1
        return change

    def _flows(self):
        for flow, rate in self.model["flows"].items():
            source, target = _ends(flow)
            # A count that names a flow without a label takes in the labelled flows between the same states.
            gaining = [name for name, counted in self.counts.items() if counted in (flow, flow.split(":")[0])]
            gaining += [target] if target else []
            speed = self.model.get("stages", {}).get(flow, 1)
            for e in range(self.elements):
                targets = [self.columns[name][0, e] for name in gaining]
                stages = self.columns[source][:, e] if source else None
                for stage, column in enumerate(stages if source else [None]):
                    after = [stages[stage + 1]] if stage + 1 < speed else targets
                    yield Transition(column, self._change(column, *after), rate, (e,), stages, speed)

    def _moves(self):
        for name, matrix in self.model.get("moves", {}).items():
            for stage in self.columns[name]:
                for i, j in np.argwhere(1 - np.eye(self.elements)):
                    yield Transition(stage[i], self._change(stage[i], stage[j]), matrix, (i, j), None, 1)

    def scope(self, states, t, more=None, definitions=None):
        totals = {name: states[:, own].sum(1).T[..., None].astype(float) for name, own in self.columns.items()}
        values = {name: total if name in self.arrays else total[0] for name, total in totals.items()}
        return Scope({**self.params, **values, "t": t, **(more or {})}, self.model.get("let", {}) | (definitions or {}))

    def spread(self, value, rows, axes=1):
        """A value in full, by element, state and parameter set."""
        return np.broadcast_to(value, (*[self.elements] * axes, rows, self.sets))

    def flow_rates(self, states, t):
        """The rates by transition, state and parameter set. A flow stops when its source is empty."""
        scope, values = self.scope(states, t), {}
        rates = np.empty((len(self.transitions), len(states), self.sets))
        for j, (source, _, rate, element, shared_by, speed) in enumerate(self.transitions):
            if rate not in values:
                values[rate] = self.spread(scope(rate), len(states), len(element))
            share = np.ones(len(states)) if source is None else states[:, source]
            if shared_by is not None:
                share = share / np.maximum(states[:, shared_by].sum(1), 1e-300)
            rates[j] = values[rate][element] * (speed * share * (1 - states[:, self.extinct]))[:, None]
        return rates

    def event_times(self, end):
        """The pairs of a time and a name for all events at given times, in their order."""
        scope, found = Scope(self.params, {}), []
        for name, event in self.events.items():
            times = [scope(time) for time in event.get("at", [])]
            if "every" in event:
                period = scope(event["every"])
                times = [time for first in times or [period] for time in np.arange(first, end + period, period)]
            found += [(round(float(time), 9), name) for time in times]
        return sorted((pair for pair in found if pair[0] <= end), key=lambda pair: pair[0])


def _ends(flow):
    source, target = flow.split(":")[0].split("->")
    return source.strip() or None, target.strip() or None
