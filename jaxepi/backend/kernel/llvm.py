"""Runs LLVM, through llvmlite. It is imported only when the first kernel is compiled."""

import contextlib
import functools
import hashlib
import threading
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax

from ...base.version import __version__

LOCK = threading.RLock()
Effort = Literal["least", "usual", "vectorising"]


class Compiled(NamedTuple):
    address: int
    engine: Any  # the code lives as long as this does


@functools.cache
def _binding() -> Any:
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


@functools.cache
def _context() -> Any:
    """Return a context that lasts, since Python's collector might free a module's own before the module."""
    return _binding().create_context()


def define_symbol(name: str, address: int | None) -> None:
    _binding().add_symbol(name, address)


@functools.cache
def host_features() -> dict[str, bool]:
    return dict(_binding().get_host_cpu_features())


def machine(triple: str, processor: str, features: str, effort: Effort = "usual") -> Any:
    target = _binding().Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=0 if effort == "least" else 2, jit=True)


def optimised(text: str, for_machine: Any, effort: Effort = "usual") -> Any:
    """Return the module. The graph has been simplified already, so that a few passes are usually enough."""
    binding = _binding()
    module = binding.parse_assembly(text, _context())
    module.triple, module.data_layout = for_machine.triple, str(for_machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_interleaving = True
    builder = binding.create_pass_builder(for_machine, options)
    passes = builder.getModulePassManager() if effort == "vectorising" else binding.create_new_module_pass_manager()
    if effort == "usual":
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    return module


@functools.cache
def host_machine(effort: Effort = "usual") -> Any:
    binding = _binding()
    features = ",".join(f"{'+' if has_it else '-'}{name}" for name, has_it in host_features().items())
    return machine(binding.get_process_triple(), binding.get_host_cpu_name(), features, effort)


def _compiled(text: str, effort: Effort) -> bytes:
    own = host_machine(effort)
    module = optimised(text, own, effort)
    with module:
        return bytes(own.emit_object(module))


def _cache_file(text: str, effort: Effort) -> Path | None:
    """Return where the object code is kept, if JAX has been told to keep its own on this machine."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not (folder and jax.config.jax_enable_compilation_cache) or "://" in str(folder):  # type: ignore[attr-defined]
        return None
    binding = _binding()
    made_by = __version__, binding.llvm_version_info, binding.get_host_cpu_name(), sorted(host_features().items())
    return Path(folder) / "jaxepi-kernels" / hashlib.sha256(f"{made_by}{effort}{text}".encode()).hexdigest()


def _object_code(text: str, effort: Effort) -> bytes:
    """Compile a module, or read it from the cache. A file starts with a digest of the rest, so damage is noticed."""
    if (path := _cache_file(text, effort)) is None:
        return _compiled(text, effort)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    code = _compiled(text, effort)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(hashlib.sha256(code).digest() + code)
    return code


def for_host(text: str, function: str, effort: Effort) -> Compiled:
    """Compile a module for this processor, and return the address of one of its functions."""
    binding = _binding()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), host_machine.__wrapped__("least"))
    engine.add_object_file(binding.ObjectFileRef.from_data(_object_code(text, effort)))
    engine.finalize_object()
    return Compiled(engine.get_function_address(function), engine)
