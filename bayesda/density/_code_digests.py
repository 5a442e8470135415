"""Digests of plain Python: each function's code, and whatever it names, as far as that is the user's own.

They are the same in every process, and blind to comments, names of local variables and places in files. An installed
library's functions count by name alone.
"""

import contextlib
import dis
import enum
import functools
import hashlib
import importlib.metadata
import inspect
import site
import sys
import sysconfig
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from bayesda._stores import Part

_PACKAGE = Path(__file__).parents[1]
NUMBERS = (bool, int, float, complex, np.number, np.bool_)
_MOST_IN_FULL = 100  # numbers of an array that count to 11 digits; more count to 7, or processors would often differ
_MOST_NAMED, _DEEPEST = 100, 30  # entries of a container that are parts by themselves; containers within containers


@functools.cache
def versions() -> dict[str, str]:
    """Name all that a digest depends on besides the model. bayesda goes by its source, as a clone has no new number."""
    files = sorted(path for path in _PACKAGE.rglob("*.py") if path.parent.name != "models")
    found = {name: importlib.metadata.version(name) for name in ("pymc", "pytensor", "numpy", "scipy")}
    return found | {"python": sys.version.split()[0], "bayesda": short_hash([path.read_bytes() for path in files])}


def short_hash(plain: Any) -> str:
    return hashlib.sha256(repr(plain).encode()).hexdigest()[:16]


def array_digest(value: Any) -> str:
    """Leave out the last bits of floats, in which one processor's results differ from another's."""
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        return short_hash([entries.shape, *(array_digest(own) for own in (*entries.coords, entries.data))])
    array = np.asarray(value)
    if array.dtype.kind == "f":
        bits = 36 if array.size <= _MOST_IN_FULL else 24
        fraction, exponent = np.frexp(array.astype(float))
        with np.errstate(all="ignore"):
            array = np.where(np.isnan(array), np.nan, np.ldexp(np.rint(fraction * 2.0**bits), exponent - bits) + 0.0)
    if array.dtype.kind in "OT":
        array = np.array([str(item) if isinstance(item, (str, *NUMBERS)) else "" for item in array.flat])
    return short_hash((array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()))


@functools.cache
def _is_users(file: str | None) -> bool:
    homes = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), _PACKAGE]
    return (
        file is not None
        and not file.startswith("<frozen")
        and not any(Path(file).is_relative_to(str(home)) for home in homes)
    )


def is_users_class(kind: type) -> bool:
    """One with no file is from a notebook or a script, unless it is built in."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return _is_users(file) if file else kind.__module__.partition(".")[0] not in sys.stdlib_module_names


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, CodeType):
            yield from _instructions(instruction.argval)


def _code(code: CodeType) -> str:
    """Local variables go by their numbers, and jumps by the places of their targets among what is kept."""
    kept = [i for i in dis.get_instructions(code) if i.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = np.array([i.offset for i in kept])

    def operand(i: dis.Instruction) -> Any:
        if isinstance(i.argval, CodeType):
            return _code(i.argval)
        if i.opcode in dis.hasjrel:
            return int(offsets.searchsorted(i.argval))
        if i.opcode in dis.hasconst:  # `dis` does not look up the names of keywords in Python 3.11
            value = code.co_consts[i.arg or 0]
            return sorted(map(repr, value)) if isinstance(value, frozenset) else value
        return i.argval if i.opcode in dis.hasname else i.arg

    return short_hash([(i.opname, operand(i)) for i in kept])


class CodeDigests:
    """`parts` holds the digests of all that has been added, under names that a user knows."""

    def __init__(self) -> None:
        self.parts: dict[str, Part] = {}
        self._uses: Counter[str] = Counter()
        self._seen: dict[int, Any] = {}  # they are kept, so that no id is used twice
        self._attributes: set[str] = set()  # every name that the code so far reads from anything
        self._namespaces: list[tuple[str, Any]] = []
        self._reached: set[str] = set()

    def add_python(self, name: str, value: Any) -> None:
        """Add a function or its arguments, and all that they reach."""
        self._reach(name, value, True, 0)
        while self._reach_namespaces():
            pass

    def _put(self, name: str, part: Part) -> None:
        self._uses[name] += 1
        self.parts[name if self._uses[name] == 1 else f"{name} ({self._uses[name]})"] = part

    def _reach(self, name: str, value: Any, is_firm: bool, depth: int) -> None:
        """A value is firm if it is not inside anything that the code could have changed as it ran."""
        if isinstance(value, NUMBERS) or value is None:
            shown = f"{value:.11g}" if isinstance(value, float | np.floating) else str(value)
            self._put(name, Part(f"= {shown}", is_firm))
        elif isinstance(value, str | bytes | enum.Enum):  # often a scratch folder or an address, which may move
            self._put(name, Part(short_hash(value), is_firm=False))
        elif isinstance(value, np.ndarray | pd.Series | pd.DataFrame | xr.DataArray):
            self._put(name, self._array_part(np.asarray(value)))
        elif sparse.issparse(value):
            self._put(name, Part(array_digest(value), is_firm=False))
        elif depth < _DEEPEST and (isinstance(value, tuple) or id(value) not in self._seen):
            self._seen[id(value)] = value
            for inner_name, inner, stays_firm in self._inside(name, value, is_firm):
                self._reach(inner_name, inner, stays_firm, depth + 1)

    @staticmethod
    def _array_part(array: np.ndarray) -> Part:
        return Part(
            array_digest(array), False, len(array) if array.ndim else None, lambda rows: array_digest(array[:rows])
        )

    def _inside(self, name: str, value: Any, is_firm: bool) -> Iterator[tuple[str, Any, bool]]:
        if isinstance(value, FunctionType):
            yield from self._inside_function(name, value)
        elif isinstance(value, MethodType):
            yield from [(name, value.__func__, True), (f"{name}.self", value.__self__, is_firm)]
        elif isinstance(value, functools.partial):
            yield name, value.func, True
            yield from (
                (f"{name}({key})", own, is_firm) for key, own in [*enumerate(value.args), *value.keywords.items()]
            )
        elif isinstance(value, property | functools.cached_property):
            yield name, getattr(value, "fget", None) or getattr(value, "func", None), True
        elif isinstance(value, ModuleType):
            if _is_users(getattr(value, "__file__", None)):
                self._namespaces.append((name, value))
        elif isinstance(value, type):
            for kind in filter(is_users_class, value.__mro__):
                for key, own in vars(kind).items():
                    if callable(own) or not key.startswith(("__", "_abc")):
                        yield name if key == "__call__" else f"{name}.{key}", own, callable(own)
        elif isinstance(value, dict | list | tuple | xr.Dataset):
            yield from self._inside_container(name, value, is_firm and isinstance(value, tuple))
        elif isinstance(value, np.ufunc) or inspect.isbuiltin(value):
            self._put(f"the code of {name}", Part(f"= {value.__name__}", is_firm))
        elif callable(value) and inspect.getattr_static(value, "__wrapped__", None) is not None:
            yield name, value.__wrapped__, True  # compiled or cached
        elif is_users_class(type(value)) or type(value).__name__ in ("SimpleNamespace", "Namespace"):
            yield name, type(value), True
            slots = {key: getattr(value, key, None) for key in getattr(type(value), "__slots__", ())}
            yield from ((f"{name}.{key}", own, False) for key, own in (slots | getattr(value, "__dict__", {})).items())

    def _inside_container(self, name: str, value: Any, is_firm: bool) -> Iterator[tuple[str, Any, bool]]:
        items = list(enumerate(value) if isinstance(value, list | tuple) else value.items())
        if len(items) > _MOST_NAMED and all(isinstance(own, NUMBERS) for _, own in items):
            yield name, np.array([own for _, own in items]), False
            return
        for number, (key, own) in enumerate(items):
            yield f"{name}[{key if isinstance(key, str | int) else number!r}]", own, is_firm

    def _inside_function(self, name: str, function: FunctionType) -> Iterator[tuple[str, Any, bool]]:
        code, cells = function.__code__, {}
        for key, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not yet assigned
                cells[key] = cell.cell_contents
        if not _is_users(code.co_filename):  # it may wrap one of the user's
            self._put(f"the code of {name}", Part(f"= {function.__qualname__}", is_firm=True))
            yield from ((name, own, True) for own in cells.values() if isinstance(own, FunctionType))
            return
        self._put(f"the code of {name}", Part(_code(code), is_firm=True))
        used = list(_instructions(code))
        self._attributes |= {i.argval for i in used if i.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        names = [i.argval for i in used if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        read = {key: function.__globals__[key] for key in names if key in function.__globals__} | cells
        assigned = {i.argval for i in used if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        yield from ((key, own, key not in assigned) for key, own in read.items())
        defaults = zip(
            reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False
        )
        yield from ((f"{name}({key})", own, True) for key, own in [*defaults, *(function.__kwdefaults__ or {}).items()])

    def _reach_namespaces(self) -> bool:
        """Add what the code reads from the user's own modules, and say whether there was any."""
        due = [
            (f"{name}.{key}", vars(module)[key])
            for name, module in self._namespaces
            for key in sorted(self._attributes.intersection(vars(module)))
            if f"{name}.{key}" not in self._reached
        ]
        self._reached.update(name for name, _ in due)
        for name, value in due:
            self._reach(name, value, True, 0)
        return bool(due)
