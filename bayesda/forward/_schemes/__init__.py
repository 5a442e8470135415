"""The time-stepping schemes. Each is a file here with a subclass of `Step` that has a `name`; nothing lists them."""

import functools
import importlib
import inspect
import pkgutil

from bayesda.errors import InputError
from bayesda.forward._method import Method
from bayesda.forward._step import Step
from bayesda.forward._trace import Trace


@functools.cache
def schemes() -> dict[str, type[Step]]:
    modules = [importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    classes = [kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass)]
    return {kind.name: kind for kind in classes if issubclass(kind, Step) and hasattr(kind, "name")}


def choose_scheme(trace: Trace, method: Method) -> type[Step]:
    if method.scheme in schemes():
        candidates = [schemes()[method.scheme]]
    else:
        candidates = [kind for kind in schemes().values() if kind.stiff == (method.scheme == "stiff")]
    able = {kind: rank for kind in candidates if (rank := kind.preference(trace, method)) is not None}
    if not able:
        steps = "fixed" if method.dt else "adaptive"
        raise InputError(f'The scheme {method.scheme!r} cannot take {steps} steps of this system. Use None or "stiff".')
    return max(able, key=able.__getitem__)
