"""Turning Python and NumPy habits that cannot be differentiated into errors that say what to write.

Some would otherwise pass silently: ``x == 0`` is False for any tensor, and ``np.roll`` returns it unchanged.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda.errors import BayesdaError, InputError
from bayesda.kernels._graphs import graph_lock, shape_of

_LIBRARIES = ("pytensor", "pymc", "numpy", "numba", "scipy")
_OWN_PACKAGES = ("bayesda.forward", "bayesda.kernels", "bayesda._compat")  # at work when the function calls solve
_SHAPE_QUERIES = ("ndim", "shape", "size")
_BRANCH = (
    "tests the state, the time or a parameter, with `if`, `and`, `or`, `max` or a NumPy function such as "
    "np.maximum, but these are symbols while it runs. Write pm.math.switch(condition, a, b), & and |, "
    "pm.math.maximum(a, b), or the function of the same name in pytensor.tensor."
)
_PAST = (
    "The state is known only at the present time: delays are not supported. Keep "
    "the past in a buffer, with a Discrete system whose state is the last lag / dt + 1 values, newest first:\n"
    "    def step(t, x, p):\n"
    "        newest = x[0] + dt * rate(x[0], x[-1], p)  # x[-1] is the value at t - lag\n"
    "        return pytensor.tensor.concatenate([newest[None], x[:-1]])"
)
_DELAY = f"calls a symbol, as in x(t - 1). {_PAST}\nIf a product was meant, write x * (t - 1)."
_NUMPY = (
    "passes a symbol to a function that needs numbers. Use the function of the same name from pm.math or "
    "pytensor.tensor (pm.math.exp, not math.exp), and return a list in place of filling an array. "
    "Code that cannot be rewritten goes in bayesda.External."
)


@contextmanager
def _watching_tensors(name: str) -> Iterator[None]:
    tracer = threading.get_ident()

    def by_user() -> bool:
        module = sys._getframe(2).f_globals.get("__name__", "")
        is_ours = module.startswith(_OWN_PACKAGES)
        return threading.get_ident() == tracer and module.split(".")[0] not in _LIBRARIES and not is_ours

    def array_function(_self: Any, function: Any, _types: Any, args: Any, options: Any) -> Any:
        if by_user() and function.__name__ not in _SHAPE_QUERIES:
            called = function.__name__
            raise InputError(
                f"{name} calls NumPy's {called} on a symbol, which NumPy cannot differentiate. "
                f"Write pm.math.{called} or pytensor.tensor.{called} instead."
            )
        return function._implementation(*args, **options)

    def comparison(operator: str, remedy: str) -> Callable[[Any, Any], Any]:
        def compare(self: Any, other: Any) -> Any:
            if isinstance(other, Number | np.ndarray | pt.TensorVariable) and by_user():
                raise InputError(
                    f"{name} compares a symbol with {operator}, which does not look at its value. "
                    f"Write pm.math.switch(pm.math.{remedy}(a, b), ...) in place of `if a {operator} b`."
                )
            return NotImplemented

        return compare

    def truth(self: Any) -> bool:
        if by_user():
            raise InputError(f"{name} {_BRANCH}")
        return super(pt.TensorVariable, self).__bool__()

    def rows(self: Any) -> Iterator[Any]:
        if by_user() and self.ndim > 1:  # PyTensor 2 unpacks only vectors
            return (self[i] for i in range(shape_of(self)[0]))
        return super(pt.TensorVariable, self).__iter__()

    patches = {
        "__iter__": rows,
        "__array_function__": array_function,
        "__eq__": comparison("==", "eq"),
        "__ne__": comparison("!=", "neq"),
        "__bool__": truth,
    }
    with graph_lock:
        missing = [method for method in patches if method not in vars(pt.TensorVariable)]
        for method in missing:
            setattr(pt.TensorVariable, method, patches[method])
        try:
            yield
        finally:
            for method in missing:
                delattr(pt.TensorVariable, method)


def call_on_symbols(function: Callable[..., Any], name: str, state: Any, *arguments: Any) -> Any:
    """Run the user's function on symbolic `arguments`, `state` among them, and explain what fails of that."""
    try:
        with _watching_tensors(name):
            return function(*arguments)
    except BayesdaError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        text, shape = str(error), state.type.shape
        if "boolean operations" in text or "truth value" in text:
            raise InputError(f"{name} {_BRANCH}") from error
        if "Variable' object is not callable" in text:
            raise InputError(f"{name} {_DELAY}") from error
        if text in ("Expected an integer", "basic indices must be integers"):
            raise InputError(
                f"{name} indexes with a real number. For a table, cast it to an integer. {_PAST}"
            ) from error
        if "values to unpack" in text:
            raise InputError(f"{name} unpacks the wrong number of values ({text}); x0 has shape {shape}.") from error
        if "NoneType" in text and arguments[-1] is None:
            raise InputError(
                f"{name} reads p, but no params were given. Pass them after the times. ({text})"
            ) from error
        if "len()" in text or "interpreted as an integer" in text:
            raise InputError(f"{name} needs a length as a Python number. Write x.type.shape[0].") from error
        if "Incompatible" in text:
            raise InputError(f"The shapes inside {name} do not fit ({text}); the state has shape {shape}.") from error
        if "item assignment" in text:
            raise InputError(f"{name} assigns into a symbol. Write y = x[i].set(value), or return a list.") from error
        if any(sign in text for sign in ("Variable", "ufunc", "array element with a sequence", "dtype('O')")):
            raise InputError(f"{name} {_NUMPY} ({text})") from error
        raise
