"""Arguments in the form that the code needs, or an error that names the cause and the remedy."""

import contextlib
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from bayesda.errors import InputError

_SURELY_FREE = 1e8  # bytes; for less than this, asking the system costs more than it could save
_LONGEST_RUN = 7 * 86_400.0  # seconds. Estimates are the least that any model could take, so real runs take far longer
_LEAST_MINIMISATION, _LEAST_RECORD = 1e-3, 50  # its seconds, and the numbers' worth of Python objects that it leaves
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _free_bytes() -> float:
    """Give the least that the machine, a container and the process's own limit leave."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            free.append(int(Path(path).read_bytes()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(limit - used.vms)
    return max(min(free), 0)


def require_feasible(what: str, remedy: str, *, floats: float = 0, seconds: float = 0) -> None:
    """Refuse a size that cannot fit in memory, or could never finish.

    `floats` counts the 8-byte numbers held at once, and `seconds` the time. Both are lower bounds, so that nothing
    feasible is refused. Compute them in Python's numbers, since NumPy's integers overflow.
    """
    if 8 * floats > _SURELY_FREE and 8 * floats > (free := _free_bytes()):
        raise InputError(
            f"{what} would take at least {8 * floats / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free. {remedy}"
        )
    if seconds > _LONGEST_RUN:
        raise InputError(f"{what} would take at least {seconds / 86_400:.3g} days. {remedy}")


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")


def require_repeats(name: str, value: Any, size: int = 0) -> None:
    """Refuse a count of minimisations that is not whole, or is out of reach. Each keeps `size` numbers."""
    require_count(name, value)
    floats, seconds = int(value) * (int(size) + _LEAST_RECORD), int(value) * _LEAST_MINIMISATION
    require_feasible(f"{value:,} {name}", "Ask for fewer.", floats=floats, seconds=seconds)


def require_positive(name: str, value: Any) -> None:
    """Refuse an argument that is not a finite number above zero."""
    try:
        valid = 0 < float(value) < float("inf") and not isinstance(value, str)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"{name} must be a positive, finite number, but is {value!r}.")


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        *others, last = map(repr, choices)
        raise InputError(f"{name} must be {', '.join(others)} or {last}, not {value!r}.")


def names_or(given: str | Sequence[str] | None, default: Iterable[str]) -> list[str]:
    """One name or several, as a list."""
    return [given] if isinstance(given, str) else list(given or default)


def numbers(value: Any, what: str) -> np.ndarray:
    """A float64 copy of `value`, with NaN for whatever is masked."""
    # A broadcast view, a range or a lazy array takes no memory until it is copied.
    size = len(value) if isinstance(value, range) else getattr(value, "size", 0)
    if isinstance(size, int) and 8 * size > _SURELY_FREE:
        require_feasible(f"{what}, with {size:,} values,", "Use fewer, or a coarser grid.", floats=size)
    if isinstance(value, np.ndarray | range):  # a view or a range may be far larger than the memory behind it
        require_feasible(what, "Check its size.", floats=len(value) if isinstance(value, range) else value.size)
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy(order="C")
    try:
        array = np.ma.asarray(value)
        if array.dtype.kind not in "mM":
            # Text and complex numbers are refused, but Python objects may well be numbers.
            cast = array.astype(np.float64, casting="unsafe" if array.dtype == object else "same_kind")
            return np.asarray(np.ma.filled(cast, np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers, but got {value!r:.200}.") from None
    raise InputError(
        f"{what} holds dates or durations. Give numbers in the model's unit of time, "
        'such as (dates - dates[0]) / np.timedelta64(1, "D").'
    )


def finite(value: Any, what: str) -> np.ndarray:
    """`numbers`, refused if any of them is missing."""
    values = numbers(value, what)
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{what} must be finite, but has NaN or infinity in {bad} places. Drop or fill those.")
    return values


def seed_of(random_seed: Any) -> int:
    """A whole number from which a run's random numbers can be made again."""
    if isinstance(random_seed, int | np.integer):
        require_count("random_seed", int(random_seed), 0)
        return int(random_seed)
    return int(np.random.default_rng(random_seed).integers(2**62))
