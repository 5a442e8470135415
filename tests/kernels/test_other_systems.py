"""Real modules compile for the systems that cannot be run here, and need only what those systems export."""

import ctypes
import json
import subprocess
import sys

import llvmlite.binding as llvm
import pytest

import bayesda as bd
from bayesda.kernels import _loading as loading
from bayesda.kernels._symbols import undefined_symbols

# C99's, which glibc, Apple's libSystem and Windows' ucrtbase.dll or vcruntime140.dll all export under these names.
C_LIBRARY = """
acos acosh asin asinh atan atan2 atanh ceil cos cosh erf erfc exp exp2 expm1 floor fma fmax fmin fmod ldexp lgamma log
log10 log1p log2 nextafter pow rint round sin sinh sqrt tan tanh tgamma trunc memcpy memmove memset
"""
# CPython 3.11 to 3.13 export all of these on every system, and one of the two clocks.
PYTHON = """
PyBytes_FromStringAndSize PyDict_SetItem PyErr_CheckSignals PyErr_Fetch PyErr_NormalizeException
PyException_SetTraceback PyGILState_Ensure PyGILState_Release PyLong_AsLongLong PyLong_FromUnsignedLongLong
PyObject_CallOneArg PyThread_acquire_lock PyThread_allocate_lock PyThread_free_lock PyThread_get_thread_ident
PyThread_release_lock PyThread_start_new_thread Py_DecRef
""" + ("PyTime_MonotonicRaw" if sys.version_info >= (3, 13) else "_PyTime_GetMonotonicClock")
# Each system's oldest processor, which calls the library most; what it alone exports; and what LLVM is sure to add.
SYSTEMS = {
    "x86_64-pc-windows-msvc-elf": ("x86-64", "__chkstk", "__chkstk"),
    "arm64-apple-darwin23": ("apple-m1", "__sincos_stret __exp10 bzero memset_pattern16", "__sincos_stret"),
    "aarch64-unknown-linux-gnu": ("generic", "sincos exp10", "sincos"),
}
LARGE_FRAME = """
define i32 @kernel(ptr %reader) {
  %frame = alloca [100000 x double]
  call void %reader(ptr %frame)
  ret i32 0
}
"""


def record_modules():
    """Print the text of each module that some small runs load. It needs a process that has loaded none."""
    import numpy as np
    import pymc as pm
    import pytensor.tensor as pt

    texts, compile_here = [], loading._object_code
    loading._object_code = lambda text, *rest, **more: texts.append(text) or compile_here(text, *rest, **more)
    from bayesda.kernels import _scalars as scalars, _threads as threads

    assert set(scalars.LIBRARY.values()) <= {*C_LIBRARY.split(), *(n for n, _ in scalars.SPECIAL_FUNCTIONS.values())}
    names = "sin cos tan tanh arcsinh exp2 expm1 log1p log10 erf erfc gamma gammaln psi erfcx floor round"
    with pm.Model():
        x = pm.Normal("x", 1, 0.01)
        library = sum(getattr(pt, name)(x + 0.2) for name in names.split()) + 10**x + x**x + x % 3
        path = bd.ODE(lambda t, x, p: -p * x)(1.0, [1.0], x, t0=0)
        outside = bd.External(np.sin, shape=(), adjoint=lambda x, bar: np.cos(x) * bar)(x)
        factor = pt.linalg.cholesky(np.eye(80) * x + 0.5)
        pm.Normal("y", library + path[0] + outside + factor[-1, -1], 100, observed=0.0)
        bd.sample(draws=5, tune=5, chains=1, starts=1, check_step=False, random_seed=0)
    threads.driver_kernel(threads._worker)
    threads.driver_kernel(threads._in_stages)
    print(json.dumps(texts))


@pytest.fixture(scope="module")
def modules():
    code = f"import runpy; runpy.run_path({__file__!r})['record_modules']()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [*json.loads(done.stdout), LARGE_FRAME]


@pytest.mark.parametrize("triple", SYSTEMS)
def test_modules_need_only_what_the_system_exports(triple, modules):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    processor, exported, added = SYSTEMS[triple]
    try:
        target = llvm.Target.from_triple(triple)
    except RuntimeError:
        pytest.skip(f"this build of llvmlite cannot compile for {triple}")
    machine = target.create_target_machine(processor, opt=3, codemodel="jitdefault", jit=True)
    needed = set().union(*(undefined_symbols(machine.emit_object(loading.optimised(t, machine))) for t in modules))
    assert {added, "tgamma", "bayesda_psi", "PyThread_start_new_thread", "PyObject_CallOneArg"} <= needed
    assert not {n for n in needed if not n.startswith("bayesda_")} - {*f"{C_LIBRARY} {PYTHON} {exported}".split()}


def test_the_list_holds_for_this_python():
    assert [name for name in PYTHON.split() if not hasattr(ctypes.pythonapi, name)] == []


def test_a_symbol_that_is_missing_is_an_error_and_no_crash():
    text = "declare i32 @not_exported()\ndefine i32 @kernel() {\n%r = call i32 @not_exported()\nret i32 %r\n}"
    with pytest.raises(bd.BayesdaError, match="needs the function not_exported"):
        loading.load_function(text)


def test_so_is_one_that_llvm_adds_by_itself(monkeypatch):
    found = llvm.address_of_symbol
    monkeypatch.setattr(llvm, "address_of_symbol", lambda name: None if name == "fmod" else found(name))
    loading._resolve.cache_clear()
    with pytest.raises(bd.BayesdaError, match="needs the function fmod"):
        loading.load_function(
            "define double @kernel(double %x, double %y) {\n%r = frem double %x, %y\nret double %r\n}"
        )
