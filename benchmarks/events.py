"""What a pulse or a jump costs: each model with it, against the same model without, side by side."""

import functools
import sys

from common import SEIR_FLOWS, announce, race

import jaxepi

SIS = dict(
    flows={"S -> I": "beta * S * I", "I -> S": "gamma * I"},
    noise={"B": {"beta": "sigma"}},
    params={"beta": 0.9, "gamma": 0.5, "sigma": 0.3},
    initial={"S": 0.9, "I": 0.1},
)
LOGISTIC = dict(
    equations={"S": "0.6 * S * (1 - (S + I) / 0.9) - beta * S * I", "I": "beta * S * I - 0.5 * I"},
    noise={"B1": {"S": "sigma * S"}, "B2": {"I": "sigma * I"}},
    params={"beta": 0.9, "sigma": 0.2},
    initial={"S": 0.6, "I": 0.8},
)
SEIR = dict(
    flows=SEIR_FLOWS,
    let={"force": "beta * I / 1e5"},
    params={"beta": 0.9, "kappa": 0.5, "gamma": 0.3},
    initial={"S": 99_800, "E": 100, "I": 100, "R": 0},
    demographic_noise=True,
)
MODELS = {
    "SIS": (SIS, "milstein", 2**18),
    "logistic SIR": (LOGISTIC, "milstein", 2**18),
    "SEIR, leaps": (SEIR, "binomial", 2**14),
}
EVENTS = {
    "none": None,
    "a pulse every 1.005": {"every": 1.005, "set": {"S": "0.9 * S"}},
    "a jump at the rate 0.2": {"rate": 0.2, "set": {"I": "0.8 * I"}},
    "a jump at the rate 1": {"rate": 1, "set": {"I": "0.8 * I"}},
    "the same, of lognormal size": {"rate": 1, "set": {"I": "I * lognormal(0.8, 0.1)"}},
}

if __name__ == "__main__":
    announce()
    for title in sys.argv[1:] or MODELS:
        tables, scheme, paths = MODELS[title]
        settings = dict(t_end=10, dt=0.01, paths=paths, scheme=scheme, quantiles=(), keep_paths=0)
        models = {name: jaxepi.from_flows(**tables, events=event and {"it": event}) for name, event in EVENTS.items()}
        times = race({name: functools.partial(jaxepi.simulate, model, **settings) for name, model in models.items()})
        for name, (first, best, _) in times.items():
            speed = f"{paths / best / 1000:7.1f} M path-steps/s, {times['none'][1] / best:4.0%}"
            print(f"{title:13} {name:28} {speed}; {first:.1f} s at first", flush=True)
