"""Several tables of one file as one dataset, in which each value keeps its own table's time."""

import collections

import numpy as np
import pandas as pd
import xarray as xr

from bayesda.observations._names import distinct, seconds_in
from bayesda.observations._notes import Reading, listed
from bayesda.observations._table import frame_dataset


def _on_one_clock(tables: list[xr.Dataset], reading: Reading) -> tuple[list[np.ndarray], str]:
    """Give each table's times in the first unit that any of them states, and that unit."""
    times, units = [own["time"].to_numpy() for own in tables], [own["time"].attrs.get("units", "") for own in tables]
    units = ["" if unit == "-" else unit for unit in units]
    stated = list(dict.fromkeys(filter(None, units)))
    seconds = [seconds_in(unit) or 0.0 for unit in units]
    is_alike = len({seconds_in(unit) or unit for unit in stated}) <= 1
    if len({own.dtype.kind for own in times}) > 1 or not (is_alike or all(seconds)):
        kinds = [
            "dates" if own.dtype.kind == "M" else unit or "numbers" for own, unit in zip(times, units, strict=True)
        ]
        raise reading.error(
            f"it holds {len(tables)} tables, whose times cannot be compared: {listed(kinds)}. Write all as dates, or "
            "all with a unit, as in 'time (h)'; or give each table a sheet or a file of its own."
        )
    if is_alike:
        if stated and not all(units):
            reading.note(f"times with no unit were taken to be in {stated[0]}, as another table's are")
        return times, stated[0] if stated else ""
    reading.note(f"all times were converted to {units[0]}")
    return [own * factor / seconds[0] for own, factor in zip(times, seconds, strict=True)], units[0]


def _named_by_units(tables: list[xr.Dataset]) -> list[xr.Dataset]:
    """Keep apart the variables that share a name but not their units, or of which only some are numbers."""
    kinds = collections.defaultdict(set)

    def kind(variable: xr.DataArray) -> str:
        return variable.attrs.get("units", "") if variable.dtype.kind == "f" else "text"

    for table in tables:
        for name, variable in table.items():
            kinds[name].add(kind(variable))
    return [
        table.rename(
            {name: f"{name} ({kind(own)})" for name, own in table.items() if kind(own) and len(kinds[name]) > 1}
        )
        for table in tables
    ]


def merged(tables: list[xr.Dataset], titles: list[str], reading: Reading) -> xr.Dataset:
    """Merge on time. If the tables share a variable, a further one, `table`, says where each row is from."""
    (times, unit), tables = _on_one_clock(tables, reading), _named_by_units(tables)
    frames = [
        pd.DataFrame({"time": own} | {name: variable.to_numpy() for name, variable in table.items()})
        for own, table in zip(times, tables, strict=True)
    ]
    names = [name for table in tables for name in table]
    share_names = len(set(names)) < len(names)
    # With the same titles, and one after another in time, they are the pages of one table.
    are_pages = len(set(titles[1:]) - {""}) == 0 and all(
        a.max() < b.min() for a, b in zip(times, times[1:], strict=False)
    )
    if share_names and not are_pages:
        label = distinct([*map(str, names), "table"])[-1]
        labels = distinct([title or str(number) for number, title in enumerate(titles, 1)])
        frames = [frame.assign(**{label: own}) for frame, own in zip(frames, labels, strict=True)]
        reading.note(f"the tables share variables, so {label!r} says which each row is from")
    frame = pd.concat(frames, ignore_index=True)
    if not share_names and all(own["time"].is_unique for own in frames):
        frame = frame.groupby("time", as_index=False).first()
    texts = [name for name in frame.columns[1:] if not pd.api.types.is_float_dtype(frame[name])]
    frame[texts] = frame[texts].fillna("")
    attributes = {str(name): variable.attrs for table in tables for name, variable in table.items()}
    return frame_dataset(frame, attributes | {"time": {"units": unit}}, reading)
