"""Counts what a program does, from XLA's dump of it for an NVIDIA GPU."""

import collections
import math
import re
import subprocess
import sysconfig
from pathlib import Path
from typing import NamedTuple

SIZES = {"f32": 4, "u32": 4, "s32": 4, "f64": 8, "u64": 8, "s64": 8, "pred": 1, "u8": 1, "s8": 1}
OPERATION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)$", re.M)
BLOCK = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.S | re.M)
LAUNCH = re.compile(r"kernel ?= ?(\w+), profile_annotation ?= ?([\w.-]+), .*?\{(.*?)\}, threads/block: \{(.*?)\}")
LARGE = 2**14  # numbers; smaller arrays are not counted as traffic


class Kernel(NamedTuple):
    name: str
    launches: float
    bytes: int  # of one launch
    instructions: int  # of all its threads together
    registers: int


def _tool(name):
    return next(Path(sysconfig.get_path("purelib"), "nvidia").glob(f"*/bin/{name}"))


def machine_code(folder):
    """For each function, its registers, and its instructions up to its last exit: rare slow paths come after that."""
    found = {}
    for ptx in Path(folder).glob("*.ptx"):
        cubin = ptx.with_suffix(".cubin")
        subprocess.run([_tool("ptxas"), "-arch=sm_80", ptx, "-o", cubin], check=True)
        listing = subprocess.check_output([_tool("nvdisasm"), "-c", cubin], text=True, stderr=subprocess.DEVNULL)
        for section in re.split(r"\.section\s+\.text\.", listing)[1:]:
            instructions = re.findall(r"^\s+/\*[0-9a-f]{4,}\*/(.*)", section, re.M)
            exits = [i for i, text in enumerate(instructions) if "EXIT" in text]
            if exits and (registers := re.search(r"SHI_REGISTERS=(\d+)", section)):
                found[re.match(r"\w+", section)[0]] = exits[-1] + 1, int(registers[1])
    return found


def _bytes(shapes):
    arrays = [(kind, math.prod(map(int, dims.split(",")))) for kind, dims in re.findall(r"(\w+)\[([\d,]+)\]", shapes)]
    return sum(SIZES[kind] * count for kind, count in arrays if count >= LARGE)


def _names(operands):
    return re.findall(r"%([\w.-]+)", operands)


def _moved(blocks, block, shape, operands, rest):
    """A kernel moves its operands and its results; of an array that it slices or updates in place, only the slice."""
    shapes = {name: own for name, own, *_ in block}
    shape = re.sub(r"^\(\(.*?\),", "", shape)  # an asynchronous kernel's type repeats its operands
    total = _bytes(shape) + sum(_bytes(shapes[name]) for name in set(_names(operands)))
    inner = blocks[called[1]] if (called := re.search(r"calls=%([\w.-]+)", rest)) else []
    shapes = {name: own for name, own, *_ in inner}
    whole = {name: name for name, _, kind, *_ in inner if kind == "parameter"}
    whole |= {
        name: args.strip("%") for name, _, kind, args, _ in inner if kind == "bitcast" and args.strip("%") in whole
    }
    sliced = collections.Counter()
    for _, result, kind, args, _ in inner:
        first = (_names(args) or [None])[0]
        if kind == "dynamic-update-slice":
            total += _bytes(shapes[_names(args)[1]]) - 2 * _bytes(result)
        elif kind in ("dynamic-slice", "slice") and first in whole:
            sliced[whole[first]] += _bytes(result)
    return total - sum(max(_bytes(shapes[name]) - part, 0) for name, part in sliced.items())


def kernels_of(text, folder, steps):
    """The outermost loop of unknown length is taken to make up the `steps`, and any loop inside it to run once.

    Of a branch, the side with the fewest instructions counts.
    """
    matches = list(BLOCK.finditer(text))
    blocks, code = {m[2]: OPERATION.findall(m[3]) for m in matches}, machine_code(folder)
    launches = LAUNCH.findall(next(Path(folder).glob("*thunk_sequence.txt")).read_text())
    threads = {name: (kernel, math.prod(map(int, f"{a},{b}".split(",")))) for kernel, name, a, b in launches}

    def walk(name, repeats, is_open):
        for own, shape, kind, operands, rest in (block := blocks[name]):
            if kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                turns = int(known[1]) if known else 1 if is_open else max(steps / repeats, 1)
                yield from walk(re.search(r"body=%([\w.-]+)", rest)[1], repeats * turns, is_open or not known)
            elif kind == "conditional":
                sides = [list(walk(side, repeats, is_open)) for side in _names(rest) if side in blocks]
                yield from min(sides, key=lambda side: sum(each.instructions for each in side))
            elif kind == "call":
                yield from walk(re.search(r"to_apply=%([\w.-]+)", rest)[1], repeats, is_open)
            elif own in threads or kind in ("copy", "fusion", "fusion-start") or "cublas" in rest:
                kernel, count = threads.get(own, (None, 0))
                instructions, registers = code.get(kernel, (0, 0))
                yield Kernel(
                    own, repeats, _moved(blocks, block, shape, operands, rest), count * instructions, registers
                )

    return list(walk(next(m[2] for m in matches if m[1]), 1, False))
