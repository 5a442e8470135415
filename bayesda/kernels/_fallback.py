"""Kernels for operations that have no rule: PyTensor's own Numba backend, behind the common convention."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from pytensor.graph import Variable

from bayesda.errors import NumericalError
from bayesda.kernels._abi import Kernel, Shape, floats, invoke, numba_kernel, python_kernel
from bayesda.kernels._graphs import interpreted


def interpreter(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., Any]:
    function = interpreted(inputs, list(outputs))

    def evaluate(*values: np.ndarray) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(*map(floats, values))
        except np.linalg.LinAlgError as error:
            raise NumericalError(str(error)) from error

    return evaluate


def fallback_kernel(inputs: Sequence[Variable], outputs: Sequence[Variable], shapes: Sequence[Shape]) -> Kernel:
    """A kernel for float64 `outputs` of float64 `inputs`, whose types hold their shapes."""
    given = [variable.type.shape for variable in inputs]
    # A shape that depends on values must stay as it was found, or the copy below would broadcast.
    outputs = [pt.specify_shape(output, shape) for output, shape in zip(outputs, shapes, strict=True)]
    # Compiled code cannot say which exception it met, so the interpreter repeats a call that fails.
    slow = python_kernel(interpreter(inputs, outputs), given, shapes)
    names = ", ".join(f"a{i}" for i in range(len(given) + len(shapes)))
    views = [f"carray(a{i}, {shape})" for i, shape in enumerate([*given, *shapes])]
    source = [
        f"def kernel(self, work, {names}):",
        "    try:",
        f"        results = function({', '.join(views[: len(given)])})",
        *[f"        {view}[...] = results[{i}]" for i, view in enumerate(views[len(given) :])],
        "    except Exception:",
        f"        return invoke({slow.handle}, (work, {names}))",
        "    return 0",
    ]
    with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
        warnings.simplefilter("ignore", numba.NumbaWarning)
        warnings.filterwarnings("error", "Numba will use object mode")
        try:
            function = pytensor.function(list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore")
            scope = {"function": function.vm.jit_fn, "carray": numba.carray, "invoke": invoke, "slow": slow}
            exec("\n".join(source), scope)
            return numba_kernel(scope["kernel"])
        except (UserWarning, NumbaError, NotImplementedError):
            return slow
