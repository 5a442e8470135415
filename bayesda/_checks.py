"""Arguments in the form that the code needs, or an error that names the cause and the remedy."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from bayesda.errors import InputError


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")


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
