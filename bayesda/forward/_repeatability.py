"""Refusing a function that draws random numbers, which tracing would freeze."""

import contextlib
import functools
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm
from cachetools import LRUCache
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from bayesda.errors import InputError
from bayesda.kernels._graphs import fingerprint

# Functions that gave the same constants twice. One that gives those again need not be asked a second time.
_repeated = LRUCache[tuple[int, bytes], bool](64)


def _within_reach(function: Any) -> Iterator[Any]:
    """What a function's closure, defaults and globals hold, and the attributes of its object."""
    if isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values(), *_within_reach(function.func))
    yield from getattr(getattr(function, "__self__", function), "__dict__", {}).values()
    yield from getattr(function, "__defaults__", None) or ()
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    if code := getattr(function, "__code__", None):
        yield from (function.__globals__.get(name) for name in code.co_names)


def _generator_states(function: Any) -> bytes:
    kinds = np.random.Generator | np.random.RandomState | random.Random
    own = [
        held for held in _within_reach(function) if isinstance(held, kinds) and type(held) is not random.SystemRandom
    ]
    return pickle.dumps([random.getstate(), np.random.get_state(), own])  # noqa: NPY002


def _traits(result: Variable) -> tuple[bytes, set[Variable]]:
    return fingerprint([result]), {root for root in graph_inputs([result]) if isinstance(root.type, RandomType)}


def traced_twice(trace_once: Callable[[], Variable], function: Any, name: str) -> Variable:
    """The graph that `trace_once` makes of `function`, if a second is the same.

    A coin may fall the same way twice, so the generators that the function can reach are watched too.
    """
    model = pm.Model.get_context(error_if_none=False)
    declared, states = model and len(model.named_vars), [_generator_states(function)]
    result = trace_once()
    if declared != (model and len(model.named_vars)):  # it declares variables, which cannot be done twice
        return result
    states.append(_generator_states(function))
    traits = _traits(result)
    if states[0] == states[1] and not traits[1] and (id(function), traits[0]) in _repeated:
        return result
    same = traits == _traits(trace_once())
    if not same or states[0] != states[1] != _generator_states(function):
        raise InputError(
            f"{name} draws random numbers, or for another reason differs from one call to the next. It is called only "
            "to be compiled, so one draw would serve at every step. Declare the noise in the model, and pass it as "
            "model_error or in params, in a Forcing."
        )
    _repeated[id(function), traits[0]] = True
    return result
