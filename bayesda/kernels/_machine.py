"""Machine code from a procedure, through the LLVM that Numba ships, cached on disk."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from bayesda._compat import special_address
from bayesda._files import atomic
from bayesda.kernels._abi import Kernel
from bayesda.kernels._assembly import Module
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._special import SPECIAL_FUNCTIONS

_OPTIMISATION_LEVEL = 3


def cache_directory() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("BAYESDA_CACHE") or Path(home) / "bayesda")


def load_function(text: str) -> tuple[int, Any]:
    """The address of the function "kernel" of an LLVM module, and the engine that keeps it alive."""
    with global_compiler_lock:
        engine = _load(text)
        return engine.get_function_address("kernel"), engine


def compile_procedure(procedure: Procedure, lanes: int = 1) -> Kernel:
    """With several `lanes`, each number of every argument is that many, side by side; see `fits_lanes`."""
    module = Module(procedure, lanes)
    address, engine = load_function(module.text)
    addresses = [address]
    for item in module.closure:
        addresses.append(item.handle if isinstance(item, Kernel) else np.asarray(item.data).ctypes.data)
    return Kernel(np.array(addresses, np.int64), procedure.work_size * lanes, (engine, module.closure))


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name, count in SPECIAL_FUNCTIONS.values():
        llvm.add_symbol(f"bayesda_{name}", special_address(name, count))
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=_OPTIMISATION_LEVEL, codemodel="jitdefault", jit=True)


def _translate(text: str) -> bytes:
    machine, module = _target_machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
    options.loop_vectorization = True
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _object_code(text: str) -> bytes:
    everything = (text, _processor(), llvm.get_process_triple(), llvm.llvm_version_info, _OPTIMISATION_LEVEL)
    path = cache_directory() / f"{hashlib.sha256(repr(everything).encode()).hexdigest()}.o"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:  # LLVM aborts on a damaged object
            return content[32:]
    code = _translate(text)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as scratch:
            scratch.write_bytes(hashlib.sha256(code).digest() + code)
    return code


@functools.lru_cache(maxsize=256)
def _load(text: str) -> Any:
    code = _object_code(text)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine
