"""The growth rate of a small infection, from the equations of the first moments and their Floquet multipliers."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

from .expressions import names_in
from .laws import MEANS
from .system import System, Unsolvable

_HORIZON = 400
_INSIDE = 1e-9


class Moments:
    """Its variables are the disease-free state, and the fundamental matrix of the linearised infected states."""

    def __init__(self, model):
        self.system = system = System(model)
        self.changes = np.array([transition.change for transition in system.transitions])
        self.types = len(system.infected)
        self.size = system.start.sum()
        self.tiny = 1e-8 * np.sqrt(self.size)
        recurring = {name: event for name, event in system.events.items() if "rate" in event and "once" not in event}
        people = {name for name, columns in system.columns.items() if self.changes[:, columns].any()}
        self.per_capita = [event for event in recurring.values() if names_in(event["rate"]) & people]
        self.shared = [event for event in recurring.values() if event not in self.per_capita]
        pulses = any("every" in event for event in system.events.values())
        if self.shared and (self.types > 1 or pulses or len({tuple(event["set"]) for event in self.shared}) > 1):
            raise Unsolvable("In this random environment, the first moments do not give the almost sure rate.")

    def disease_free_start(self):
        """The infected go back to the susceptible."""
        system, x = self.system, self.system.start.astype(float)
        for name in system.model["infected"]:
            if "S" in system.columns:
                x[system.columns["S"][0]] += x[system.columns[name]].sum(0)
        x[system.infected] = 0
        return x

    def _probes(self, x):
        """The disease-free state, and then that state with a tiny infection of each type."""
        probes = np.tile(x, (1 + self.types, 1))
        probes[:, self.system.infected] = self.tiny * np.eye(1 + self.types)[:, 1:]
        return probes

    def _linearised(self, changes):
        """The change of the disease-free state, and the Jacobian of the change of the infected."""
        if changes[0, self.system.infected].any():
            raise Unsolvable("Infection is imported, so there is no invasion rate.")
        return changes[0], changes[1:, self.system.infected].T / self.tiny

    def mean_change(self, event, states, t, rate="1"):
        system, changes = self.system, np.zeros_like(states)
        scope = system.scope(states, t, MEANS, event.get("let"))
        for name, new in event["set"].items():
            columns = system.columns[name]
            change = system.spread((scope(new) - scope[name]) * scope(rate), len(states))[: columns.shape[1], :, 0].T
            shares = states[:, columns] / np.maximum(states[:, columns].sum(1, keepdims=True), 1e-300)
            changes[:, columns] = np.minimum(change, 0)[:, None] * shares
            changes[:, columns[0]] += np.maximum(change, 0)
        return changes

    def _derivative(self, t, y, begin, end):
        t = np.clip(t, begin + _INSIDE, end - _INSIDE)
        x, matrix = y[: -(self.types**2)], y[-(self.types**2) :].reshape(self.types, -1)
        probes = self._probes(x)
        changes = self.system.flow_rates(probes, t)[..., 0].T @ self.changes
        changes += sum(self.mean_change(event, probes, t, event["rate"]) for event in self.per_capita)
        drift, jacobian = self._linearised(changes)
        for event in self.shared:  # it multiplies the whole infection, whose logarithm is what averages
            rate = np.ravel(self.system.scope(probes[:1], t)(event["rate"]))[0]
            change, gain = self._linearised(self.mean_change(event, probes, t))
            drift, jacobian = drift + rate * change, jacobian + rate * np.log1p(gain)
        return np.r_[drift, (jacobian @ matrix).ravel()]

    def flowed(self, x, matrix, begin, end):
        y = np.r_[x, matrix.ravel()]
        y = solve_ivp(self._derivative, (begin, end), y, "DOP853", args=(begin, end), rtol=1e-7, atol=1e-9).y[:, -1]
        return y[: len(x)], y[len(x) :].reshape(matrix.shape)

    def jumped(self, x, matrix, event, t):
        changes = self.mean_change(event, self._probes(x), t)
        if "every" not in event:  # what it does to the infected has no bearing on the long run
            changes[:, self.system.infected] = 0
        change, gain = self._linearised(changes)
        return x + change, matrix + gain @ matrix


def growth_rate(model, schedule):
    moments = Moments(model)
    system, period = moments.system, schedule.period or 4.0
    timed = system.event_times(_HORIZON)
    # A random event that happens once has surely happened in the long run, and it does not matter when.
    timed += [(0.5, name) for name, event in system.events.items() if "rate" in event and "once" in event]
    settled = max([*schedule.times, *(t for t, name in timed if "every" not in system.events[name]), period])
    cuts = {round(t, 9) for t in (*schedule.until(_HORIZON), *(t for t, _ in timed))}
    conditions = {name: event for name, event in system.events.items() if "when" in event}
    x, last_rate = moments.disease_free_start(), np.inf
    for first, last in itertools.pairwise(np.arange(0, _HORIZON, period).round(9)):
        before, matrix = x, np.eye(moments.types)
        for begin, end in itertools.pairwise(sorted({first, last, *(t for t in cuts if first < t < last)})):
            x, matrix = moments.flowed(x, matrix, begin, end)
            due = [system.events[name] for t, name in timed if t == end]
            scope = system.scope(x[None], end + _INSIDE)
            due += [conditions.pop(name) for name, event in list(conditions.items()) if np.all(scope(event["when"]))]
            for event in due:
                x, matrix = moments.jumped(x, matrix, event, end)
        rate = np.log(np.abs(np.linalg.eigvals(matrix)).max()) / period
        if first > settled and abs(rate - last_rate) < 1e-5 and np.abs(x - before).max() < 1e-5 * moments.size:
            return {"value": float(rate)}
        last_rate = rate
    raise Unsolvable("The disease-free process does not settle.")
