"""The pure functions on two devices: inside a user's own parallel code, and on inputs that are bound to one."""

import json
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import jaxepi
from jaxepi.backend import devices

SIGMAS = np.float32([0.8, 0.6])
DEATHS = dict(noise={"B": {"g": "sigma"}}, params={"g": 1, "sigma": 1}, initial={"I": 9}, observe={"y": "poisson(I)"})


def chance(sigma):
    model = jaxepi.models.sis(sigma=sigma)
    return jaxepi.extinction_probability(model, times=2, extinct_below=0.05, dt=0.1, paths=301).value


def likelihood(sigma):
    model = jaxepi.from_flows({"I ->": "g * I"}, **DEATHS).replace(sigma=sigma / 3)
    return jaxepi.log_likelihood(model, {"time": [0.5, 1], "y": [6, 3]}, dt=0.25, paths=256).value


def in_each_way(function, is_thorough):
    """Return the values at both `SIGMAS` from each way of calling the function, in a process with two devices."""
    mesh, split = jax.make_mesh((2,), ("chains",), (AxisType.Auto,)), PartitionSpec("chains")

    def mapped(scale, check_vma=True):
        settings = dict(mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=check_vma)
        return jax.shard_map(lambda own, scale: function(own[0] * scale)[None], **settings)(SIGMAS, scale)

    def on_mesh(kind):
        with jax.set_mesh(jax.make_mesh((2,), ("own",), (kind,))):
            return list(map(jax.jit(function), SIGMAS))

    placed = [jax.device_put(sigma, jax.devices()[1]) for sigma in SIGMAS]
    values = {"pmap": jax.pmap(function)(SIGMAS), "checked": jax.jit(mapped)(1.0), "mesh": on_mesh(AxisType.Explicit)}
    values["placed"] = list(map(jax.jit(function), placed))
    if is_thorough:
        values["unchecked"], values["automatic mesh"] = jax.jit(lambda: mapped(1.0, False))(), on_mesh(AxisType.Auto)
        values["placed, grad"] = [jax.value_and_grad(function)(sigma)[0] for sigma in placed]
        values["plain"] = list(map(function, SIGMAS))
        assert [len(values[way][0].devices()) for way in ("placed", "placed, grad", "plain")] == [1, 1, 2]
        values["slope"] = [jax.jit(jax.grad(lambda scale: mapped(scale).sum()))(1.0)]
    return {way: list(map(float, found)) for way, found in values.items()}


@pytest.mark.slow
@pytest.mark.parametrize("function", [chance, likelihood])
def test_a_pure_function_gives_one_devices_values_however_it_is_called(function):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, Path(__file__), function.__name__]
    found = json.loads(subprocess.check_output(command, env=environment, timeout=300))
    if "slope" in found:
        slope = sum(sigma * jax.grad(function)(sigma) for sigma in SIGMAS)
        assert found.pop("slope") == pytest.approx([float(slope)], rel=1e-4)
    expected = pytest.approx([float(function(sigma)) for sigma in SIGMAS], rel=1e-4)
    assert len(found) >= 4 and found == dict.fromkeys(found, expected)


def test_all_threads_of_a_cpu_use_one_of_its_devices(monkeypatch):
    monkeypatch.setattr(devices, "local", lambda: [types.SimpleNamespace(platform="cpu", id=i) for i in range(4)])
    assert {device.id for device in devices.thread_devices()} == {0}


class Gpu:
    platform, device_kind = "gpu", "A100"


@pytest.mark.parametrize("has_cache", [True, False])
def test_a_second_gpu_waits_for_the_first_ones_code_only_if_it_can_use_it(has_cache, monkeypatch):
    entered = threading.Event()

    def call():
        with threads.compiling_once("program"):
            entered.set()

    with devices.DeviceThreads("float32") as threads:
        monkeypatch.setattr(devices, "local", lambda: [Gpu()])
        monkeypatch.setattr(devices, "_has_persistent_cache", lambda: has_cache)
        with threads.compiling_once("program"):
            threading.Thread(target=call).start()
            assert entered.wait(0.3 if has_cache else 30) != has_cache
        assert entered.wait(30)


if __name__ == "__main__":
    print(json.dumps(in_each_way(globals()[sys.argv[1]], sys.argv[1] == "chance")))
