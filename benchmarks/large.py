"""The large workloads: each as a model, and as the step of a plain JAX loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxepi

STEPS, DT = 400, 0.1


class Workload(NamedTuple):
    model: jaxepi.Model
    step: Any  # from a dict of states and the increments to the next states; the paths are the last axis
    noises: tuple[int, ...]  # the shape of one path's increments
    dt: float = DT

    @property
    def states(self):
        return sum(map(np.size, self.model.initial.values()))


def age_groups(count, demographic, **others):
    """An SEIR with 100,000 people in each group; with one noise on recovery, or with one for each flow and group."""
    contacts = 0.3 * np.eye(count) + np.random.default_rng(0).uniform(0, 2 / count, (count, count))
    model = jaxepi.from_flows(
        {"S -> E": "beta * S * (contacts @ (I / N))", "E -> I": "kappa * E", "I -> R": "gamma * I"},
        params=dict(beta=0.4, kappa=0.3, gamma=0.2, sigma=0.05, contacts=contacts, N=np.full(count, 1e5)),
        initial=dict(S=np.full(count, 99_800.0), E=100, I=100, R=0),
        infected=["E", "I"],
        **(dict(demographic_noise=True) if demographic else dict(noise={"B": {"gamma": "sigma"}})),
        **others,
    )
    per_case = np.float32(0.4 * contacts / 1e5)

    def step(x, dw):
        rates = x["S"] * (per_case @ x["I"]), 0.3 * x["E"], 0.2 * x["I"]
        noises = [jnp.sqrt(rate) * dw[i] for i, rate in enumerate(rates)] if demographic else (0, 0, 0.05 * x["I"] * dw)
        return _along(x, "SEIR", [rate * DT + noise for rate, noise in zip(rates, noises)])

    return Workload(model, step, (3, count) if demographic else ())


def chain(count):
    """`count` scalar states in a row, with demographic noise. The second half of the stages infect."""
    stages = [f"X{i}" for i in range(count - 2)]
    names, infectious, speed = ["S", *stages, "R"], stages[len(stages) // 2 :], len(stages) / 10
    flows = {"S -> X0": f"0.5 * S * ({' + '.join(infectious)}) / 1e6"}
    flows |= {f"{source} -> {target}": f"k * {source}" for source, target in zip(stages, names[2:])}
    initial = {name: 1e6 if name == "S" else 100.0 for name in names}
    model = jaxepi.from_flows(flows, params={"k": speed}, initial=initial, infected=stages, demographic_noise=True)
    dt = min(DT, 0.25 / speed)

    def step(x, dw):
        rates = [5e-7 * x["S"] * sum(x[name] for name in infectious), *(speed * x[name] for name in stages)]
        return _along(x, names, [rate * dt + jnp.sqrt(rate) * dw[i] for i, rate in enumerate(rates)])

    return Workload(model, step, (count - 1,), dt)


def _along(x, names, moved):
    """With people `moved` from each of the named states to the next."""
    x = dict(x)
    for source, target, people in zip(names, names[1:], moved):
        x[source], x[target] = x[source] - people, x[target] + people
    return x
