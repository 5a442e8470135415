"""Numba's cache notices a change only in a function's own file, so a changed helper or layout would run stale code."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _ingredients(function: FunctionType, seen: set[Any]) -> Iterator[Any]:
    """The code of a function and of those of ours that it calls, and the constants that they read."""
    seen.add(function)
    modules = [vars(v) for v in function.__globals__.values() if isinstance(v, ModuleType) and _is_ours(v.__name__)]
    for code in _code_objects(function.__code__):
        yield code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]
        for value in [
            space[name] for name in code.co_names for space in (function.__globals__, *modules) if name in space
        ]:
            inner = inspect.unwrap(value) if callable(value) else None
            if isinstance(inner, FunctionType) and _is_ours(inner.__module__) and inner not in seen:
                yield from _ingredients(inner, seen)
            elif isinstance(value, int | float | tuple | np.dtype | np.ndarray):
                yield value


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "bayesda"


def named_by_contents(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of the function whose name, by which Numba files it, ends in a digest of all that goes into it."""
    assert isinstance(function, FunctionType)
    digest = hashlib.sha1(repr(list(_ingredients(function, set()))).encode(), usedforsecurity=False)
    renamed = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    renamed.__qualname__ = f"{function.__qualname__}_{digest.hexdigest()[:12]}"
    return renamed
