"""Compiles the engine for an A100 without one, and counts the kernels and bytes in its time loop.

It needs `pip install "jax[cuda12]>=0.12" diffrax` in an environment of its own. Nothing is run on a
GPU, so it gives no times:

    JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 EQX_ON_ERROR=nan python benchmarks/a100.py
"""

import math
import re
import time
from unittest import mock

import jax
import peers
from common import REFERENCE
from helpers import noisy_sis
from jax.experimental import topologies

import jaxepi
from jaxepi.ensemble import kernels
from jaxepi.xla import devices

PATHS, STEPS, SAVES = 2**20, 1000, 101
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 79_050_250_240,
}
SIZES = {"f32": 4, "u32": 4, "s32": 4, "f64": 8, "u64": 8, "s64": 8, "pred": 1, "u8": 1, "s8": 1}
FREE = (
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "while",
    "conditional",
    "call",
    "fusion-done",
)


def target():
    jax.devices()  # loads the plugin
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = f'gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} platform_name: "CUDA"'
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=text + ' device_description_str: "A100 80GB"', topology="1x1x1"
    ).devices[0]


def abstract(tree, device):
    def leaf(value):
        return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype), sharding=sharding)

    sharding = jax.sharding.SingleDeviceSharding(device)
    return jax.tree.map(leaf, tree)


def engine(device, model, **settings):
    """The very call that `simulate` makes for a chunk, lowered in place of being run."""

    class Caught(Exception):
        pass

    def catch(*args):
        raise Caught(*args)

    with (
        mock.patch.object(devices, "loop_shape", lambda: "unrolled"),
        mock.patch("jaxepi.ensemble.layout._device_bytes", lambda: A100["device_memory_size"]),
        mock.patch.object(kernels, "run_chunk", catch),
    ):
        try:
            jaxepi.simulate(
                model,
                paths=PATHS,
                quantiles=(),
                extinct_below=1e-3,
                **REFERENCE,
                **settings,
            )
        except Caught as caught:
            *args, plan = caught.args
    assert plan.layout.lanes == PATHS
    return kernels.run_chunk.lower(*abstract(args, device), plan)


def peer(one_path, device):
    def moments(key):
        return jax.tree.map(lambda v: (v.mean(0), v.std(0)), jax.vmap(one_path)(jax.random.split(key, PATHS)))

    return jax.jit(moments).lower(abstract(jax.random.PRNGKey(0), device))


def wide_bytes(shapes):
    """Of the arrays that have a value for each path."""
    found = [
        (SIZES[kind], math.prod(map(int, dims.split(",")))) for kind, dims in re.findall(r"(\w+)\[([\d,]+)\]", shapes)
    ]
    return sum(size * count for size, count in found if count >= PATHS)


def operands_of(fusion):
    """A fusion's parameters, also as they are seen through a bitcast."""
    found = {name for name, _, kind, _, _ in fusion if kind == "parameter"}
    return found | {name for name, _, kind, args, _ in fusion if kind == "bitcast" and args.strip("%") in found}


def traffic(text):
    """Path-wide kernels launched and bytes moved, inside loops and outside, from the optimised HLO.

    A kernel moves its operands and its results; of an array that it slices or updates in place,
    only the slice.
    """
    line = re.compile(r"^\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$", re.M)
    blocks = {
        m[2]: (bool(m[1]), line.findall(m[3]))
        for m in re.finditer(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M)
    }

    def moved(block, shape, operands, rest):
        shapes = {name: found for name, found, *_ in block}
        shape = re.sub(r"^\(\(.*?\),", "", shape)  # an asynchronous kernel's type repeats its operands
        total = wide_bytes(shape) + sum(wide_bytes(shapes[name]) for name in set(re.findall(r"%([\w.-]+)", operands)))
        inner = blocks[called[1]][1] if (called := re.search(r"calls=%([\w.-]+)", rest)) else []
        shapes, sliced = {name: found for name, found, *_ in inner}, set()
        for _, result, kind, args, _ in inner:
            names = re.findall(r"%([\w.-]+)", args)
            if kind == "dynamic-update-slice":
                total += wide_bytes(shapes[names[1]]) - 2 * wide_bytes(result)
            elif kind in ("dynamic-slice", "slice") and names[0] in operands_of(inner):
                total += wide_bytes(result) - (names[0] not in sliced) * wide_bytes(shapes[names[0]])
                sliced.add(names[0])
        return total

    def walk(name, repeats, found):
        for _, shape, kind, operands, rest in (block := blocks[name][1]):
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                walk(
                    re.search(r"body=%([\w.-]+)", rest)[1],
                    repeats * (int(known[1]) if known else STEPS),
                    found,
                )
            elif kind not in FREE and (size := moved(block, shape, operands, rest)):
                found.append((repeats, size))
        return found

    found = walk(next(name for name, (entry, _) in blocks.items() if entry), 1, [])
    looped = [(n, size) for n, size in found if n > 1]
    return sum(n for n, _ in looped), sum(n * size for n, size in looped), sum(n * size for n, size in found)


def main():
    device, model = target(), jaxepi.models.sirs_logistic()
    programs = {
        "jaxepi with extinction, last time": lambda: engine(device, model, save_at=[10]),
        "jaxepi with extinction, 101 times": lambda: engine(device, model),
        "vmap of scan, 101 times": lambda: peer(peers.scan_path(model, 10, STEPS, SAVES), device),
        "Diffrax, last time": lambda: peer(peers.diffrax_path(model, 10, STEPS, 1), device),
    }
    print(f"JAX {jax.__version__}, compiled for an A100: {PATHS:,} paths, {STEPS} steps. Bytes are for each path-step.")
    print(f"{'':<36}{'steps a kernel':>15}{'bytes, loop':>13}{'bytes, all':>12}{'compile s':>11}")
    for name, lower in programs.items():
        began = time.perf_counter()
        text = lower().compile().as_text()
        launches, looped, everything = traffic(text)
        rates = f"{STEPS / launches:15.1f}{looped / PATHS / STEPS:13.1f}{everything / PATHS / STEPS:12.1f}"
        print(f"{name:<36}{rates}{time.perf_counter() - began:11.1f}", flush=True)
    for scheme in ("binomial", "exact"):  # their loops have no fixed length, so they are only compiled
        began = time.perf_counter()
        text = engine(device, noisy_sis(), scheme=scheme, save_at=[10]).compile().as_text()
        assert "callback" not in text and "f64[" not in text
        print(f"An SIS of whole people with gamma noise, {scheme}: compiled in {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    main()
