"""Machine code from the text of an LLVM module, cached on disk under a digest of that text and of the processor."""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from bayesda._files import atomic
from bayesda.errors import BayesdaError
from bayesda.kernels._symbols import exported_address, undefined_symbols

_OPTIMISATION_LEVEL = 3
#: A module may begin with this. Where loops have no known length, unrolling doubles LLVM's time for no gain.
NO_UNROLLING = "; no unrolling"
_DIGEST_SIZE = hashlib.sha256().digest_size
_one_at_a_time = threading.RLock()

#: Symbols that are not the C library's or Python's, each with a function that gives its address when it is first used.
OWN_SYMBOLS: dict[str, Callable[[], int]] = {}


def cache_directory() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(os.environ.get("BAYESDA_CACHE") or Path(home) / "bayesda")


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=_OPTIMISATION_LEVEL, codemodel="jitdefault", jit=True)


def optimised(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=_OPTIMISATION_LEVEL)
    options.loop_vectorization, options.loop_unrolling = True, not text.startswith(NO_UNROLLING)
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module


def _digest(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _object_code(text: str) -> bytes:
    setting = (_processor(), llvm.get_process_triple(), llvm.llvm_version_info, _OPTIMISATION_LEVEL)
    path = cache_directory() / f"{hashlib.sha256(f'{setting}{text}'.encode()).hexdigest()}.o"
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        digest, code = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if _digest(path, code) == digest:  # LLVM aborts on a damaged object, and another's would crash
            return code
    machine = _target_machine()
    code = machine.emit_object(optimised(text, machine))
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path, durable=False) as scratch:
            scratch.write_bytes(_digest(path, code) + code)
    return code


@functools.cache
def _resolve(name: str) -> None:
    """Make sure that LLVM can find a symbol. It would link a missing one to address zero, and the call would crash."""
    if name in OWN_SYMBOLS:
        llvm.add_symbol(name, OWN_SYMBOLS[name]())
    elif address := exported_address(name):
        llvm.add_symbol(name, address)
    if not llvm.address_of_symbol(name):
        raise BayesdaError(
            f"Compiled code needs the function {name}, which neither this Python nor the system's C library exports. "
            "Use a build of CPython from python.org or conda-forge, and report the system on which this happened."
        )


@functools.lru_cache(maxsize=256)
def load_function(text: str) -> tuple[int, Any]:
    """Return the address of the function "kernel" of a module, and the engine that keeps it alive."""
    with _one_at_a_time:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        code = _object_code(text)
        for name in undefined_symbols(code):
            _resolve(name)
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine.get_function_address("kernel"), engine
