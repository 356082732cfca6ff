"""Runs LLVM, through llvmlite. It is imported only when the first kernel is compiled."""

import functools
import threading
import weakref
from typing import Any, Literal

LOCK = threading.RLock()
Effort = Literal["least", "usual", "vectorising"]


class Compiled:
    """A function's machine code, which lives as long as this does."""

    def __init__(self, address: int, engine: Any, module: Any) -> None:
        self.address = address
        # Left alone, llvmlite frees the module's context before the engine that still uses it, and can crash.
        weakref.finalize(self, lambda _: engine.close(), module).atexit = False


@functools.cache
def _binding() -> Any:
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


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
    module = binding.parse_assembly(text, binding.create_context())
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


def host_machine(effort: Effort = "usual") -> Any:
    binding = _binding()
    features = ",".join(f"{'+' if has_it else '-'}{name}" for name, has_it in host_features().items())
    return machine(binding.get_process_triple(), binding.get_host_cpu_name(), features, effort)


def for_host(text: str, function: str, effort: Effort) -> Compiled:
    """Compile a module for this processor, and return the address of one of its functions."""
    own = host_machine(effort)
    module = optimised(text, own, effort)
    engine = _binding().create_mcjit_compiler(module, own)
    engine.finalize_object()
    return Compiled(engine.get_function_address(function), engine, module)
