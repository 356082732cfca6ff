"""Workloads and timing that the benchmarks share."""

import os
import platform
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxepi

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))  # for `references`, the independent answers
warnings.simplefilter("ignore", jaxepi.JaxepiWarning)

REFERENCE = {"t_end": 10.0, "dt": 0.01}
SEIR_FLOWS = {"S -> E": "force * S", "E -> I": "kappa * E", "I -> R": "gamma * I"}


def demographic_seir():
    return jaxepi.from_flows(
        SEIR_FLOWS,
        let={"force": "beta * I / (S + E + I + R)"},
        demographic_noise=True,
        params={"beta": 0.9, "kappa": 0.5, "gamma": 0.3},
        initial={"S": 99_800, "E": 100, "I": 100, "R": 0},
        infected=["E", "I"],
    )


def age_seir(groups=16):
    ages = np.arange(groups)
    return jaxepi.from_flows(
        SEIR_FLOWS,
        let={"force": "beta * (contacts @ (I / (S + E + I + R)))"},
        noise={"B": {"beta": "sigma"}},
        params={
            "beta": 0.2,
            "kappa": 0.5,
            "gamma": 0.3,
            "sigma": 0.05,
            "contacts": 0.5 ** abs(ages[:, None] - ages) + 0.1,
        },
        initial={"S": np.full(groups, 9800.0), "E": 100, "I": 100, "R": 0},
        infected=["E", "I"],
        transmission=["beta"],
    )


def announce():
    cores = len(os.sched_getaffinity(0))
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {cores} cores, {jax.devices()[0].device_kind}")


def timed(function):
    """The seconds that `function()` takes, and what it returns."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(entries, rounds=5):
    """Each entry's first time, best later time and result. They take turns, so a slow spell hits all alike."""
    first = {name: timed(function) for name, function in entries.items()}
    later = [{name: timed(function)[0] for name, function in entries.items()} for _ in range(rounds)]
    return {name: (seconds, min(times[name] for times in later), result) for name, (seconds, result) in first.items()}
