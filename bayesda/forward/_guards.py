"""Turning Python and NumPy habits that cannot be differentiated into errors that say what to write.

Some would otherwise pass silently: ``x == 0`` is False for any tensor, and ``np.roll`` returns it unchanged.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number
from types import FrameType
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda.errors import BayesdaError, InputError
from bayesda.kernels._graphs import graph_lock, shape_of

_LIBRARIES = ("pytensor", "pymc", "numpy", "numba", "scipy")
_OWN_PACKAGES = ("bayesda.forward", "bayesda.kernels", "bayesda._compat")  # at work when the function calls solve
_SHAPE_QUERIES = ("ndim", "shape", "size")
_MAY_HOLD_TENSORS, _NESTING = (pt.TensorVariable, list, tuple), 3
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


_tracing = threading.local()  # `name` is that of the function which this thread is running on symbols


def _is_users(frame: FrameType | None) -> bool:
    module = frame.f_globals.get("__name__", "") if frame else "bayesda.forward"
    return module.split(".")[0] not in _LIBRARIES and not module.startswith(_OWN_PACKAGES)


def _traced_function() -> str | None:
    """Return its name, if it is the user's code that has called a method of a `TracedVariable`."""
    return getattr(_tracing, "name", None) if _is_users(sys._getframe(2)) else None


class TracedVariable(pt.TensorVariable):
    """A tensor while a user's function holds it."""

    __hash__ = pt.TensorVariable.__hash__

    def __array_function__(self, function: Any, _types: Any, args: Any, options: Any) -> Any:
        if (name := _traced_function()) and (called := function.__name__) not in _SHAPE_QUERIES:
            raise InputError(
                f"{name} calls NumPy's {called} on a symbol, which NumPy cannot differentiate. "
                f"Write pm.math.{called} or pytensor.tensor.{called} instead."
            )
        return function._implementation(*args, **options)

    def __eq__(self, other: object) -> bool:
        return _refuse_to_compare(other, _traced_function(), "==", "eq")

    def __ne__(self, other: object) -> bool:
        return _refuse_to_compare(other, _traced_function(), "!=", "neq")

    def __bool__(self) -> bool:
        if name := _traced_function():
            raise InputError(f"{name} {_BRANCH}")
        return super().__bool__()

    def __iter__(self) -> Iterator[Any]:
        if _traced_function() and self.ndim > 1:  # PyTensor 2 unpacks only vectors
            return (self[i] for i in range(shape_of(self)[0]))
        return super().__iter__()


def _refuse_to_compare(other: object, name: str | None, operator: str, remedy: str) -> Any:
    if name and isinstance(other, Number | np.ndarray | pt.TensorVariable):
        raise InputError(
            f"{name} compares a symbol with {operator}, which does not look at its value. "
            f"Write pm.math.switch(pm.math.{remedy}(a, b), ...) in place of `if a {operator} b`."
        )
    return NotImplemented


@contextmanager
def _watching_tensors(name: str) -> Iterator[None]:
    """Make a `TracedVariable` of each tensor that reaches the user's code on this thread, until the block ends.

    PyTensor has no say in the class of an operation's result, so results are caught as they return, by Python's hook
    for profilers.
    """
    symbols: list[pt.TensorVariable] = []

    def adopt(value: object, depth: int = _NESTING) -> None:
        if type(value) is pt.TensorVariable:
            value.__class__ = TracedVariable
            symbols.append(value)
        elif depth and isinstance(value, dict | list | tuple):
            for part in value.values() if isinstance(value, dict) else value:
                adopt(part, depth - 1)

    def watch(frame: FrameType, event: str, result: object) -> None:
        if event == "return" and isinstance(result, _MAY_HOLD_TENSORS) and _is_users(frame.f_back):
            adopt(result)
        elif event == "call" and frame.f_code.co_filename not in libraries:
            if _is_users(frame):
                adopt([*frame.f_locals.values(), *map(frame.f_globals.get, frame.f_code.co_names)])
            else:
                libraries.add(frame.f_code.co_filename)

    libraries = set[str]()
    with graph_lock:
        outer_name, profiler = getattr(_tracing, "name", None), sys.getprofile()
        _tracing.name = name
        sys.setprofile(watch)
        try:
            yield
        finally:
            sys.setprofile(profiler if callable(profiler) else None)
            getattr(profiler, "enable", lambda: None)()  # cProfile is no function, and installs itself
            _tracing.name = outer_name
            for symbol in symbols:
                symbol.__class__ = pt.TensorVariable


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
