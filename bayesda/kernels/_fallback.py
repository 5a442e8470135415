"""Kernels for operations that have no rule: PyTensor's own Numba backend, behind the common convention."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._compat import numba_function_of, numba_invoke
from bayesda.errors import IndexOutOfRange, NumericalError
from bayesda.kernels._abi import Kernel, Shape, floats
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._graphs import graph_lock, interpreted, is_fixed, operation_name
from bayesda.kernels._roles import all_nodes

# A PyTensor function holds its state between calls, and the Python of a user's op may too.
_one_at_a_time = threading.RLock()


def interpreter(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., Any]:
    function = interpreted(inputs, list(outputs))

    def evaluate(*values: np.ndarray) -> Any:
        try:
            with _one_at_a_time, np.errstate(all="ignore"):
                return function(*map(floats, values))
        except np.linalg.LinAlgError as error:
            raise NumericalError(str(error)) from error
        except IndexError as error:
            raise IndexOutOfRange(f"In the model, {str(error).splitlines()[0]}. Count from 0, or clip it.") from error

    return evaluate


def _has_unchecked_index(outputs: Sequence[Variable]) -> bool:
    """Numba does not check bounds, so it would read or write wherever such an index points."""
    for node in all_nodes(outputs):
        if "Subtensor" in (name := operation_name(node.op)):
            indices = node.inputs[2 if "Inc" in name else 1 :]
            op = getattr(node.op, "core_op", node.op)
            only_slices = "Advanced" not in name and all(isinstance(entry, slice) for entry in op.idx_list)
            if not only_slices and any("int" in getattr(i, "dtype", "") and not is_fixed(i) for i in indices):
                return True
    return False


def fallback_kernel(inputs: Sequence[Variable], outputs: Sequence[Variable], shapes: Sequence[Shape]) -> Kernel:
    """A kernel for float64 `outputs` of float64 `inputs`, whose types hold their shapes."""
    given = [variable.type.shape for variable in inputs]
    # A shape that depends on values must stay as it was found, or the copy below would broadcast.
    outputs = [pt.specify_shape(output, shape) for output, shape in zip(outputs, shapes, strict=True)]
    # Compiled code cannot say which exception it met, so the interpreter repeats a call that fails.
    slow = python_kernel(interpreter(inputs, outputs), given, shapes)
    if _has_unchecked_index(outputs):
        return slow
    import numba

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
    with graph_lock, warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
        warnings.simplefilter("ignore", numba.NumbaWarning)
        warnings.filterwarnings("error", "Numba will use object mode")
        try:
            function = pytensor.function(list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore")
            scope = {
                "function": numba_function_of(function),
                "carray": numba.carray,
                "invoke": numba_invoke(),
                "slow": slow,
            }
            exec("\n".join(source), scope)
            pointers = [numba.types.CPointer(numba.float64)] * (2 + len(given) + len(shapes))
            built = numba.cfunc(numba.int32(*pointers), error_model="numpy")(scope["kernel"])
            return Kernel(np.array([built.address], np.int64), 0, (built, slow))
        except (UserWarning, numba.NumbaError, NotImplementedError):
            return slow
