"""The handler through which XLA calls a CPU kernel. It shares the tiles with the idle threads of XLA's own pool.

It is written in LLVM's language against XLA's foreign function interface, so that no C compiler is needed.
"""

import contextlib
import ctypes
import functools
import hashlib
import re
import string
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...base import resources
from . import llvm

TARGET = "jaxepi_kernel"
_SLOTS = 2**16  # far more kernels than a process can map into its memory
_DIRECTORY = np.zeros((_SLOTS, 2), np.uint64)  # the key and the address of each kernel, as a hash table
_GRACE = 64  # kernels that are compiled between the end of the last claim on one and its release
_FIELDS_BEFORE_FUNCTIONS = 6  # words of the table of XLA's functions


def _interface() -> dict[str, int]:
    """Read the interface's version, and the places of its functions, from the header that jaxlib ships."""
    text = (Path(jax.ffi.include_dir()) / "xla" / "ffi" / "api" / "c_api.h").read_text(encoding="utf-8")
    functions = re.findall(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", text)
    version = {name: int(number) for name, number in re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", text)}
    return version | {name: _FIELDS_BEFORE_FUNCTIONS + i for i, name in enumerate(functions)}


class _Cores:
    """Counts the threads of this package that are busy, so that a kernel asks only for the cores that are left."""

    def __init__(self) -> None:
        self._lock, self._busy = threading.Lock(), 0
        self.for_kernel = ctypes.c_int32()

    def add(self, threads: int) -> None:
        with self._lock:
            self._busy += threads
            self.for_kernel.value = resources.cores() - max(self._busy - 1, 0)


_CORES = _Cores()


@contextlib.contextmanager
def occupying_a_core() -> Iterator[None]:
    _CORES.add(1)
    try:
        yield
    finally:
        _CORES.add(-1)


@functools.cache
def _registered() -> Any:
    """Compile and register the handler, and return what keeps its code alive."""
    library: Any = ctypes.CDLL("kernel32" if sys.platform == "win32" else None)
    pause = library.SwitchToThread if sys.platform == "win32" else library.sched_yield
    _CORES.add(0)
    llvm.define_symbol("jaxepi_yield", ctypes.cast(pause, ctypes.c_void_p).value)
    llvm.define_symbol("jaxepi_cores", ctypes.addressof(_CORES.for_kernel))
    llvm.define_symbol("jaxepi_kernels", _DIRECTORY.ctypes.data)
    text = string.Template(Path(__file__).with_name("handler.ll").read_text(encoding="utf-8")).substitute(_interface(), SLOTS=_SLOTS)
    compiled = llvm.for_host(text, "handler", effort="least")
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(compiled.address)))
    return compiled


class Kernel:
    """A compiled kernel, which can be called for as long as this object lives.

    A program names it by a digest of its text, not by its address, so that JAX's persistent cache can keep the program.
    """

    def __init__(self, text: str, effort: llvm.Effort) -> None:
        self.key = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=7).digest()) + 1
        self._compiled = llvm.for_host(text, "run", effort)
        slots = ((self.key + i) % _SLOTS for i in range(_SLOTS))
        entry = next(_DIRECTORY[slot] for slot in slots if not _DIRECTORY[slot, 0])
        entry[1], entry[0] = self._compiled.address, self.key
        weakref.finalize(self, entry.fill, 0)
        self.claims: weakref.WeakSet[Claim] = weakref.WeakSet()
        self.idle = 0  # how many kernels have been compiled since it had a claim

    def header(self, heap_bytes: int, tiles: int, grain: int) -> np.ndarray:
        """Return the first operand of a call. A thread takes `grain` tiles at a time."""
        return np.array([self.key, heap_bytes + 64, tiles, grain], np.uint64).view(np.uint32)


class Claim:
    """Keeps a kernel for a program. JAX drops it with the program's object, though a call may still be running."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        kernel.claims.add(self)
        kernel.idle = 0


_KERNELS: dict[str, Kernel] = {}


def _release_idle_kernels() -> None:
    for text, kernel in list(_KERNELS.items()):
        kernel.idle = 0 if kernel.claims else kernel.idle + 1
        if kernel.idle > _GRACE:
            del _KERNELS[text]


def claim_kernel(text: str, effort: llvm.Effort) -> Claim:
    """Claim the kernel for a module that defines `@run`. It is compiled unless another program has had it already."""
    with llvm.LOCK:
        _registered()
        if text not in _KERNELS:
            _release_idle_kernels()
            _KERNELS[text] = Kernel(text, effort)
        return Claim(_KERNELS[text])
