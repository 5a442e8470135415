"""A NetCDF file as one dataset in memory: its groups laid flat, its values unpacked and its times decoded."""

import collections
import math
import warnings
from collections.abc import Iterator
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from bayesda.errors import InputError
from bayesda.observations._calendars import decode_times
from bayesda.observations._notes import MOST_NETCDF_BYTES, Reading
from bayesda.observations._unpacking import unpacked

_NAME_LISTS = ("coordinates", "bounds", "ancillary_variables", "sample_dimension", "instance_dimension")


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _flat_names(groups: list[Any]) -> dict[tuple[str, str], str]:
    """By a group's path and a name in it. A name that several groups use gets each one's path in front."""
    places = [(group.path, name) for group in groups for name in dict.fromkeys([*group.dimensions, *group.variables])]
    uses = collections.Counter(name for _, name in places)
    return {
        (path, name): name if uses[name] == 1 else "_".join([*path.split("/"), name]).lstrip("_")
        for path, name in places
    }


def _referred(names: dict[tuple[str, str], str], group: Any, reference: str) -> str:
    """By an absolute path, or in the group itself or the nearest above it."""
    path, _, name = reference.rpartition("/")
    if reference.startswith("/"):
        return names.get((path or "/", name), name)
    while (group.path, name) not in names and group.parent is not None:
        group = group.parent
    return names.get((group.path, name), name)


def _load(root: Any, reading: Reading) -> xr.Dataset:
    groups = list(_groups(root))
    names, variables = _flat_names(groups), {}
    stored = [(group, variable) for group in groups for variable in group.variables.values()]
    counts = [(math.prod(v.shape), getattr(v.dtype, "itemsize", 8), "scale_factor" in v.ncattrs()) for _, v in stored]
    reading.require_within(
        sum(n * max(size, 4 * packed) for n, size, packed in counts), MOST_NETCDF_BYTES, "bytes when unpacked"
    )
    if root.data_model.startswith("NETCDF3") and sum(n * size for n, size, _ in counts) > reading.path.stat().st_size:
        raise OSError("it is smaller than its variables")
    for group, variable in stored:
        if isinstance(variable.datatype, netCDF4.CompoundType) or len(set(variable.dimensions)) < variable.ndim:
            reading.note(f"{variable.name!r} was left out: it is of a compound type, or repeats a dimension")
            continue
        values, attributes = unpacked(variable, reading)
        for key in set(_NAME_LISTS) & set(attributes):
            attributes[key] = " ".join(_referred(names, group, name) for name in str(attributes[key]).split())
        dims = [names[dim.group().path, dim.name] for dim in variable.get_dims()]
        variables[names[group.path, variable.name]] = xr.Variable(dims, values, attributes)
    if not variables:
        raise reading.error("this NetCDF file holds no variables. It may be a failed subset; get it again.")
    if len(groups) > 1:
        reading.note(f"the groups {[group.path for group in groups[1:]]} were laid flat")
    return xr.Dataset(variables, attrs={name: root.getncattr(name) for name in root.ncattrs()})


def open_netcdf(reading: Reading, signature: bytes) -> xr.Dataset:
    try:
        if signature[:4] in (b"CDF\x01", b"CDF\x02"):
            # The C library reads a classic file that is cut short as if it went on in zeros; SciPy notices.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                netcdf_file(reading.path, mmap=True).close()
        with netCDF4.Dataset(reading.path) as root, np.errstate(all="ignore"):
            dataset = _load(root, reading)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise reading.error(f"this NetCDF file is cut short or damaged ({error}). Get it again.") from None
    return decode_times(dataset, reading)
