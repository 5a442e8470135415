"""A NetCDF variable's values, masked and unpacked by netCDF4, once any attributes that it would misread are mended."""

import contextlib
import re
import warnings
from typing import Any

import netCDF4
import numpy as np

from bayesda.observations._notes import Reading

_RANGES = ("valid_range", "valid_min", "valid_max")
_MARKS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def numbers_of(attribute: Any) -> np.ndarray:
    """Some writers give numbers as text."""
    return np.array(_NUMBER.findall(attribute), float) if isinstance(attribute, str) else np.atleast_1d(attribute)


def _by_library(variable: Any) -> np.ma.MaskedArray:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return np.ma.asarray(variable[...])


def _restated(raw: np.ndarray, attributes: dict[str, Any]) -> np.ma.MaskedArray:
    """The library's reading of these numbers under these attributes."""
    with netCDF4.Dataset("restated", "w", diskless=True) as scratch:
        scratch.createDimension("flat", raw.size)
        variable = scratch.createVariable("values", raw.dtype, "flat", fill_value=attributes.get("_FillValue"))
        variable[:] = raw.ravel()
        variable.setncatts({name: value for name, value in attributes.items() if name != "_FillValue"})
        return _by_library(variable).reshape(raw.shape)


def _fits(values: np.ndarray, dtype: np.dtype) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.array_equal(values.astype(dtype), values, equal_nan=True))


def _bounds(attributes: dict[str, np.ndarray]) -> np.ndarray:
    if len(attributes.get("valid_range", ())) == 2:
        return attributes["valid_range"].astype(float)
    return np.array([attributes.get("valid_min", [-np.inf])[0], attributes.get("valid_max", [np.inf])[0]], float)


def _mended(variable: Any, attributes: dict[str, np.ndarray]) -> np.ma.MaskedArray:
    variable.set_auto_maskandscale(False)
    raw, (low, high) = np.asarray(variable[...]), _bounds(attributes)
    raw = raw.astype(raw.dtype.newbyteorder("="))
    is_packed = not set(_PACKING).isdisjoint(attributes)
    in_unpacked_units = is_packed and any(attributes[name].dtype.kind == "f" for name in _RANGES if name in attributes)
    if raw.dtype.kind == "i":  # a range that only unsigned numbers could reach says that they are unsigned
        unsigned, largest = np.dtype(f"u{raw.itemsize}"), np.iinfo(raw.dtype).max
        by_range = not in_unpacked_units and low >= 0 and largest < high <= 2 * largest + 1
        if by_range or str(getattr(variable, "_Unsigned", "")).lower() == "true":
            span = 2.0 * (largest + 1)
            raw, (low, high) = (
                raw.view(unsigned),
                (low, high) if in_unpacked_units else (b + span * (-np.inf < b < 0) for b in (low, high)),
            )
            attributes = attributes | {
                name: attributes[name].astype(float) % span for name in _MARKS if name in attributes
            }
    with np.errstate(all="ignore"):
        marks = {name: attributes[name].astype(raw.dtype) for name in _MARKS if name in attributes}
    usable = {name: mark for name, mark in marks.items() if raw.dtype.kind == "f" or _fits(attributes[name], raw.dtype)}
    values = _restated(raw, usable | {name: attributes[name][0] for name in _PACKING if name in attributes})
    if raw.dtype.kind == "f" and not is_packed:
        low, high = np.array([low, high]).astype(raw.dtype)
    outside = (raw < low) | (raw > high)
    if in_unpacked_units:  # against the conventions, but common; whichever reading keeps more is meant
        slack = abs(attributes.get("scale_factor", [1])[0]) / 2
        unpacked_outside = np.ma.filled((values < low - slack) | (values > high + slack), True)
        outside = min(outside | np.ma.getmaskarray(values), unpacked_outside, key=np.count_nonzero)
    return np.ma.masked_where(outside, values)


def _text_encoding(characters: np.ndarray, stated: str, name: str, reading: Reading) -> dict[str, str]:
    """Give the `_Encoding` by which an array of characters can be decoded, or none if it holds plain bytes."""
    if stated.lower() in ("none", "bytes"):
        return {}
    for encoding in (stated, "utf-8", "latin-1"):  # the last fits any bytes
        with contextlib.suppress(LookupError, UnicodeError):
            np.char.decode(np.ascontiguousarray(characters).view(f"S{characters.shape[-1]}"), encoding)
            break
    if encoding != stated:
        reading.note(f"{name!r} is not {stated!r} text, as it says, and was read as {encoding}.", encoding != "utf-8")
    return {"_Encoding": encoding}


def unpacked(variable: Any, reading: Reading) -> tuple[np.ndarray, dict[str, Any]]:
    """With NaN where a value is missing; and the attributes that still hold."""
    stated = {name: variable.getncattr(name) for name in variable.ncattrs()}
    spent = {*_MARKS, *_PACKING, "_Unsigned", "_Encoding", *(() if set(_PACKING).isdisjoint(stated) else _RANGES)}
    remaining = {name: value for name, value in stated.items() if name not in spent}
    if not isinstance(variable.datatype, np.dtype) or variable.dtype.kind not in "iuf":
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        texts = np.asarray(variable[...])  # strings come decoded, and characters do not
        if "_Encoding" in stated and texts.dtype == "S1" and texts.ndim and texts.size:
            remaining |= _text_encoding(texts, str(stated["_Encoding"]), variable.name, reading)
        return texts, remaining
    given = {name: stated[name] for name in (*_RANGES, *_MARKS, *_PACKING) if name in stated}
    numeric = {name: numbers for name, value in given.items() if (numbers := numbers_of(value)).size}
    limits = [numeric[name] for name in (*_RANGES, *_MARKS) if name in numeric]
    is_regular = not any(isinstance(value, str) for value in given.values()) and all(
        _fits(limit, variable.dtype) and (limit.dtype.kind == "f") == (variable.dtype.kind == "f") for limit in limits
    )
    if " since " in str(stated.get("units", "")).lower():  # single precision counts seconds since 1970 in 128s
        is_regular &= set(_PACKING).isdisjoint(numeric)
        numeric |= {name: numeric[name].astype(float) for name in _PACKING if name in numeric}
    values = _by_library(variable) if is_regular else _mended(variable, numeric)
    count = int(np.ma.count_masked(values))
    if count and not set(_RANGES).isdisjoint(given):
        reading.note(f"{count} values of {variable.name!r} are missing, or outside its valid range")
    if values.dtype.kind != "f" and (count or not set(_MARKS).isdisjoint(given)):
        values = np.ma.asarray(values, float)
    return (values.filled(np.nan) if count else np.asarray(values)), remaining
