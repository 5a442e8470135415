"""The places where a library has no public way. If one fails, that library has changed: mend `_compat`, or its cap."""

import ctypes
import subprocess
import sys

import numba
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from bayesda import _compat as compat
from bayesda.kernels._special import SPECIAL_FUNCTIONS


@pytest.mark.parametrize(("name", "count"), SPECIAL_FUNCTIONS.values())
def test_scipy_still_exports_its_special_functions(name, count):
    prototype, arguments = (
        ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + count), ctypes.c_int),
        [0.3, 0.4, 0.5, 0.6][:count],
    )
    arguments = [-0.3] if name == "ndtri_exp" else arguments
    assert prototype(compat.special_address(name, count))(*arguments, 0) == getattr(special, name)(*arguments)


def test_pytensor_still_shows_its_numba_function():
    x = pt.dvector()
    inner = compat.numba_function_of(pytensor.function([x], [2 * x], mode="NUMBA"))
    assert numba.extending.is_jitted(inner), "PyTensor keeps the compiled function elsewhere"


def test_a_pymc_model_still_reads_its_lists_of_variables():
    with pm.Model() as model:
        kept, _ = pm.Normal("kept"), pm.Normal("dropped")
    view = compat.model_view(model, free_RVs=[kept])
    assert [v.name for v in view.value_vars] == ["kept"] and len(model.value_vars) == 2, "PyMC holds them otherwise"


@pytest.mark.parametrize("step", [1, -1])
def test_our_ops_join_the_numba_backend_whichever_is_imported_first(step):
    modules = ", ".join(["pytensor.link.numba.dispatch", "bayesda.density._density"][::step])
    code = f"import sys, {modules}; assert 'bayesda.kernels._in_numba' in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
