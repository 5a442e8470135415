"""Parameters that a ready system assumes where the caller gives none."""

from collections.abc import Mapping
from typing import Any

from bayesda.errors import InputError


def with_defaults(params: Any, **defaults: Any) -> list[Any]:
    """The values in the order of `defaults`. An unknown name is refused, since it would be ignored."""
    given = {} if params is None else params
    if not isinstance(given, Mapping) or not set(given) <= set(defaults):
        found = sorted(set(given) - set(defaults)) if isinstance(given, Mapping) else "a tensor"
        raise InputError(f"This system takes params as a dict with keys among {list(defaults)}, but got {found}.")
    return [given.get(name, default) for name, default in defaults.items()]
