"""`jaxepi doctor`: is jaxepi right on this machine's default device, and how fast?"""

import importlib.metadata
import platform
import sys
import time
from collections.abc import Callable
from typing import Any

import click
import jax
import numpy as np

from .. import models
from ..backend import devices
from ..base import checks, resources
from ..base.errors import JaxepiError
from ..base.version import __version__
from ..ensemble.simulate import simulate
from ..extinction.probability import extinction_probability
from ..language.flows import from_flows
from . import output
from .options import flags

_TOLERANCE = 5e-4  # of a quantity's largest value; matrix products at a GPU's default precision are off by 3e-3
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "xarray")


def _ensemble(dtype: str) -> list[Any]:
    settings: dict[str, Any] = dict(t_end=2, dt=0.01, paths=2048, extinct_below=0.3, save_at=[1, 2], dtype=dtype)
    run = simulate(models.sirs_logistic(), **settings)
    return [run[name].values for name in ("I_mean", "I_std", "I_quantile", "I_paths", "extinct")]


def _arrays(dtype: str) -> list[Any]:
    """A matrix product, a switch on a whole day, and a ratio whose terms underflow."""
    ages = np.arange(40)
    model = from_flows(
        {
            "S -> I": "beta * (t < 17) * S * (contacts @ I) + 1e-9 * S * Iv / (Iv + Sv)",
            "I ->": "0.2 * I",
            "Iv ->": "4.5 * Iv",
            "Sv ->": "4.5 * Sv",
        },
        noise={"B": {"I": "0.1 * I"}},
        params={"beta": 0.2, "contacts": 0.5 ** np.abs(ages[:, None] - ages) + 0.01},
        initial={"S": np.ones(len(ages)), "I": 1e-3 * (1 + ages % 3), "Iv": 1e-3, "Sv": 1},
    )
    run = simulate(model, t_end=34, dt=0.1, paths=64, save_at=[17, 34], quantiles=(), scheme="euler", dtype=dtype)
    return [run.I_mean.values, run.I_paths.values]


def _gradient(dtype: str) -> list[Any]:
    def dies_out(sigma: Any) -> Any:
        settings: dict[str, Any] = dict(times=4, extinct_below=0.05, dt=0.02, paths=4096, dtype=dtype)
        return extinction_probability(models.sis(sigma=sigma), **settings).value

    with checks.precision(dtype):
        return list(map(np.asarray, jax.value_and_grad(dies_out)(0.8)))


CHECKS: dict[str, Callable[[str], list[Any]]] = {
    "an ensemble with extinction": _ensemble,
    "arrays and a schedule": _arrays,
    "a gradient": _gradient,
}


def _difference(check: Callable[[str], list[Any]]) -> float:
    """Between the default device in float32 and the CPU in float64, on the same noise."""
    found = check("float32")
    with jax.default_device(checks.host_device()):
        wanted = check("float64")
    return float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, wanted)]))


def _speed() -> float:
    """Path-steps a second of the reference workload, after compiling."""
    paths = 2**17 if devices.loop_shape() == "tiled" else 2**22

    def seconds() -> float:
        began = time.perf_counter()
        simulate(models.sirs_logistic(), t_end=10, dt=0.01, paths=paths, quantiles=(), progress=False, dtype="float32")
        return time.perf_counter() - began

    return 1000 * paths / min(seconds() for _ in range(3))


def _machine() -> dict[str, Any]:
    versions = {"jaxepi": __version__, "Python": platform.python_version()}
    return {
        "versions": versions | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "devices": devices.described(devices.local()),
        "cores": resources.cores(),
        "memory_gb": round(resources.memory_bytes() / 1e9, 1),
    }


@click.command()
@flags("json")
def doctor(json: bool) -> None:
    """Check the default device against the CPU, and time it. The status is 1 if they disagree."""
    if checks.host_device() is None:
        raise JaxepiError(
            "JAX_PLATFORMS leaves out the CPU, which is the reference. Add it, as in JAX_PLATFORMS=cuda,cpu."
        )
    say: Callable[[str], None] = (lambda _: None) if json else click.echo
    machine = _machine()
    say(", ".join(f"{name} {version}" for name, version in machine["versions"].items()))
    say(f"Devices: {machine['devices']}. The host has {machine['cores']} cores and {machine['memory_gb']} GB.")
    say("The default device in float32 against the CPU in float64, on the same noise:")
    differences = {}
    with output.shown_warnings():
        for name, check in CHECKS.items():
            differences[name] = difference = _difference(check)
            say(f"  {name:<30}{'ok' if difference <= _TOLERANCE else 'MISMATCH':<10}differs by {difference:.1e}")
        speed = _speed()
    healthy = all(difference <= _TOLERANCE for difference in differences.values())
    say(f"Reference workload: {speed / 1e6:,.0f} million path-steps a second.")
    say("All is well." if healthy else "Do not trust this device's results. JAX_PLATFORMS=cpu runs on the CPU instead.")
    if json:
        click.echo(
            output.as_json(machine | {"differences": differences, "path_steps_per_second": speed, "ok": healthy})
        )
    if not healthy:
        sys.exit(1)
