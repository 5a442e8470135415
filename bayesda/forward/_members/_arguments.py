"""Checking the arguments of `each`, and making its setting."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.errors import InputError
from bayesda.forward._arguments import as_members, as_setting, as_tensor, is_data
from bayesda.forward._events import Occurrences
from bayesda.forward._forcing import Forcing
from bayesda.forward._parameters import ByMember
from bayesda.kernels._graphs import is_fixed, shape_of, value_of


def with_own_values(params: Any, own: Any, count: int) -> Any:
    if own is None:
        return params
    if not isinstance(own, Mapping | pd.DataFrame) or not isinstance(params, Mapping | pd.Series | None):
        raise InputError("own is merged into params, so both must be dicts, such as own={'k': k}.")
    merged = {} if params is None else dict(params.items())
    for name, value in own.items():
        if name in merged:
            raise InputError(f"{name!r} is in both params and own. Keep it in params if all members share it.")
        rows = value if isinstance(value, Forcing) else as_tensor(value, f"own[{name!r}]")
        shape = shape_of(rows.values)[1:] if isinstance(rows, Forcing) else shape_of(rows)
        if shape[:1] != (count,):
            raise InputError(
                f"own[{name!r}] has shape {shape}, but x0 has {count} members. Give it a row for each member, or put "
                "it in params if they share it."
            )
        merged[name] = ByMember(rows)
    return merged


def starting_times(t0: Any, count: int) -> Variable:
    start = as_setting(t0, "t0")
    if shape_of(start) not in ((), (count,)):
        raise InputError(f"t0 must be one number, or one for each of the {count} members.")
    return pt.broadcast_to(start, (count,))


def setting_of(t0: Variable, times: Any, member: Any, events: Sequence[Occurrences]) -> Variable:
    """In the order in which `Roster` reads it."""
    times = as_setting(times, "times")
    owners = (member if is_data(member) else pt.constant(as_members(member, "member"))).astype("float64")
    if times.ndim != 1 or shape_of(times) != shape_of(owners):
        raise InputError(
            f"times has shape {shape_of(times)} and member {shape_of(owners)}. Give two flat lists of one length: "
            "times[i] belongs to member[i]."
        )
    known = [event.times for event in events if event.times is not None and not event.moving]
    setting = pt.concatenate([t0, times, owners, *known])
    return pt.constant(value_of(setting)) if is_fixed(setting) else setting
