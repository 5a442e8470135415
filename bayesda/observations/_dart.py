"""DART's observation sequences, in ASCII."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesda._grids import wrapped
from bayesda.observations._names import distinct
from bayesda.observations._notes import Reading

_MISSING = -888888.0
_EPOCH = np.datetime64("1601-01-01", "us")
_FIRST_CALENDAR_DAY = 36_524  # a model with no calendar counts from day 0, and no observation is older than 1701
_VERTICALS = {-2: "undefined", -1: "surface", 1: "level", 2: "pressure", 3: "height", 4: "scale height"}
_PLACES = {
    "loc3d": ("lon", "lat", "vertical", "vertical_kind"),
    "loc2s": ("lon", "lat"),
    "loc1d": ("x",),
    "loc2d": ("x", "y"),
    "loc3dxyz": ("x", "y", "z"),
}
_RECORD = re.compile(r"^[ \t]*OBS[ \t]*(\d+)[ \t]*\r?$", re.M)
_PARTS = re.compile(
    r"(?P<numbers>.*?)obdef\s+(?P<space>loc\w+)(?P<place>.*?)kind\s+(?P<kind>-?\d+)\s(?P<rest>.*)", re.S
)
_HEADER = re.compile(
    r"(?P<types>.*?)num_copies:\s*(?P<copies>\d+)\s+num_qc:\s*(?P<qc>\d+)\s+num_obs:\s*(?P<count>\d+)[^\n]*\n"
    r"(?P<names>.*?)first:\s*(?P<first>-?\d+)",
    re.S,
)
_NOT_MEASURED = re.compile(r"prior|posterior|ensemble|truth|variance|error")
_OWN_NAMES = ("value", "sd", "type", "kind", "metadata", "time", "obs", "lon", "lat", "vertical", "x", "y", "z")


@dataclass(frozen=True)
class _Record:
    key: int
    following: int  # the key of the next in time
    copies: np.ndarray  # and then the quality controls
    space: str
    place: list[float]
    kind: int
    metadata: str
    seconds: int  # since day 0
    variance: float


def is_dart(first: list[str]) -> bool:
    """Tell such a file by its first lines."""
    return "".join(first[:5]).strip().startswith("obs_sequence")


def _floats(text: str) -> list[float]:
    """Read Fortran's list-directed numbers: with D or no letter before an exponent, and 3*0.5 for three alike."""
    words = re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}\b))", "e", text).replace(",", " ").split()
    return [
        float(value) for count, _, value in (word.rpartition("*") for word in words) for _ in range(int(count or 1))
    ]


def _record(key: int, text: str, width: int) -> _Record:
    """Read one record. Any type's own metadata stand between its kind and its last two lines."""
    if not (parts := _PARTS.match(text)):
        raise ValueError("it lacks its place or its kind")
    *copies, _, following, _ = _floats(parts["numbers"])
    if len(copies) != width:
        raise ValueError(f"it has {len(copies)} values, where the header names {width}")
    *metadata, time, variance = [line.strip() for line in parts["rest"].splitlines() if line.strip()]
    seconds, days = map(int, time.replace(",", " ").split())
    (error,), space, place = _floats(variance), parts["space"].lower(), _floats(parts["place"])
    if len(place) != len(_PLACES.get(space, place)):
        raise ValueError(f"its place is not a whole {parts['space']}")
    extra = " ".join(" ".join(metadata).split())
    kind = int(parts["kind"])
    return _Record(key, int(following), np.array(copies), space, place, kind, extra, 86_400 * days + seconds, error)


def _records(text: str, width: int, reading: Reading) -> Iterator[_Record]:
    marks = list(_RECORD.finditer(text))
    for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(text)], strict=False):
        try:
            yield _record(int(mark[1]), text[mark.end() : end], width)
        except ValueError as error:
            raise reading.error(
                f"observation {mark[1]} is cut short or damaged ({error}). Write the file again.",
                text.count("\n", 0, mark.start()) + 1,
            ) from None


def _in_order(records: list[_Record], first: int, reading: Reading) -> list[_Record]:
    """Sort by time, and within one time as the file's linked list does."""
    unlinked, linked = {record.key: index for index, record in enumerate(records)}, []
    while first in unlinked:
        linked.append(unlinked.pop(first))
        first = records[linked[-1]].following
    others = sorted(set(range(len(records))) - set(linked))
    if others:
        reading.note(f"{len(others)} observations were kept that its linked list, and so DART, skips.", doubtful=True)
    return sorted((records[index] for index in linked + others), key=lambda record: record.seconds)


def _known(values: object) -> np.ndarray:
    numbers = np.array(values, float)
    return np.where(numbers == _MISSING, np.nan, numbers)


def _places(records: list[_Record], reading: Reading) -> dict[str, tuple[object, ...]]:
    if len({(record.space, len(record.place)) for record in records}) > 1:
        raise reading.error("its observations have different kinds of location. Write a file for each kind.")
    columns = _known([record.place for record in records]).T
    names = _PLACES.get(records[0].space, [f"location_{k + 1}" for k in range(len(columns))])
    values = dict(zip(names, columns, strict=True))
    places: dict[str, tuple[object, ...]] = {name: ("obs", own) for name, own in values.items()}
    if "lon" in values:
        if (np.abs(values["lat"]) > np.pi / 2 + 1e-6).any():
            raise reading.error("a latitude lies beyond the pole. DART's places are in radians; write them so.")
        places["lon"] = ("obs", wrapped(np.degrees(values["lon"])), {"units": "degrees_east"})
        places["lat"] = ("obs", np.degrees(values["lat"]), {"units": "degrees_north"})
    if "vertical" in values:
        kinds = np.array([_VERTICALS.get(code, f"{code:g}") for code in values["vertical_kind"]])
        places["vertical"] = ("obs", np.where(kinds == "undefined", np.nan, values["vertical"]), {"axis": "Z"})
        places["vertical_kind"] = ("obs", kinds)
    return places


def _times(records: list[_Record], reading: Reading) -> xr.Variable:
    seconds = np.array([record.seconds for record in records])
    if seconds.max() >= 86_400 * _FIRST_CALENDAR_DAY:
        return xr.Variable("obs", _EPOCH + seconds.astype("m8[s]"))
    reading.note("its days count from 0, as a model's with no calendar do, so times are given in days")
    return xr.Variable("obs", seconds / 86_400, {"units": "days"})


def _copies(records: list[_Record], titles: list[str], count: int, reading: Reading) -> dict[str, tuple[object, ...]]:
    """Name the `count` copies and the quality controls. The observed copy becomes `value`."""
    names = ["_".join(re.findall(r"\w+", title.lower())) or "copy" for title in titles]
    measured = [k for k in range(count) if not _NOT_MEASURED.search(names[k])]
    observed = [k for k in measured if "obs" in names[k]] or measured
    names = distinct([*_OWN_NAMES, *names])[len(_OWN_NAMES) :]
    if observed:
        reading.note(f"value is the copy {titles[observed[0]]!r}", doubtful=len(observed) > 1)
        names[observed[0]] = "value"
    else:
        reading.note("it holds no observed values, as an obs_seq.in does not, so value is missing throughout")
    columns = _known([record.copies for record in records]).T
    found = {name: ("obs", own, {"long_name": title}) for name, own, title in zip(names, columns, titles, strict=True)}
    return {"value": ("obs", np.full(len(records), np.nan)), **found}


def dart_dataset(text: str, reading: Reading) -> xr.Dataset:
    """Read the observations along `obs`, with places in degrees, and errors as standard deviations."""
    reading.note("a DART observation sequence: sd is the root of the error variance")
    if not (header := _HEADER.match(text)):
        raise reading.error("the header of this DART file is cut short or damaged. Write the file again.")
    width = int(header["copies"]) + int(header["qc"])
    lines = [line.strip() for line in header["names"].splitlines()]
    titles = ([line for line in lines if line] if sum(map(bool, lines)) == width else lines + [""] * width)[:width]
    records = list(_records(text, width, reading))
    if not records or len(records) < int(header["count"]):
        raise reading.error(
            f"it holds {len(records)} observations, and its header says {header['count']}. It is empty or cut short."
        )
    records = _in_order(records, int(header["first"]), reading)
    types = {int(code): name for code, name in re.findall(r"(\d+)[ \t]+([A-Za-z]\w*)", header["types"])}
    kinds, variances = [record.kind for record in records], pd.Series([record.variance for record in records])
    variables = _copies(records, titles, int(header["copies"]), reading) | {
        "sd": ("obs", np.sqrt(variances.where(variances >= 0).to_numpy())),
        # A negative kind observes that element of the state, counted from 1.
        "type": ("obs", [types.get(kind, "identity" if kind < 0 else f"kind_{kind}") for kind in kinds]),
        "kind": ("obs", kinds),
    }
    if any(record.metadata for record in records):
        variables["metadata"] = ("obs", np.array([record.metadata for record in records], object))
    return xr.Dataset(variables, {"time": _times(records, reading), **_places(records, reading)})
