"""Writing files so that a reader never sees half of one."""

import os
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bayesda.errors import BayesdaError, InputError

FORMAT_VERSION = 1
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)  # seconds; a virus scanner or an indexer holds a new file for a moment


class FileInUse(BayesdaError, PermissionError):
    """A file could not be replaced or moved."""


def move(source: Path, target: Path, named: Path | None = None) -> None:
    """Rename a file, in place of any other. Windows refuses while either is open; the error then speaks of `named`."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError as error:
        raise FileInUse(
            f"{named or target} cannot be replaced ({error.strerror}). Close any program or dataset that has it open, "
            "check that you may write there, and try again."
        ) from error


@contextmanager
def atomic(path: str | os.PathLike[str], durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path, which takes the place of `path` only if the block succeeds.

    A file that is not `durable` is not waited for, so a power cut may leave it damaged.
    """
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
        if durable:
            with scratch.open("r+b") as written:
                os.fsync(written.fileno())
        move(scratch, target)
    finally:
        with suppress(PermissionError):  # a writer that failed may still hold it, and its error is the one to show
            scratch.unlink(missing_ok=True)


def write_netcdf(groups: Mapping[str, Any], path: str | os.PathLike[str], content: str) -> None:
    """Write datasets as the groups of one file, marked with its content and format version."""
    import xarray as xr

    tree = xr.DataTree.from_dict(dict(groups))
    tree.attrs |= {"bayesda_content": content, "bayesda_format": FORMAT_VERSION}
    with atomic(path) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def read_netcdf(path: str | os.PathLike[str], content: str) -> Any:
    """The root group of a file that `write_netcdf` wrote with this content."""
    import xarray as xr

    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a stored {content}: {error}") from error
    if dataset.attrs.get("bayesda_content") != content:
        raise InputError(f"{path} is not a {content} that bayesda stored. Check the path.")
    if dataset.attrs["bayesda_format"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {dataset.attrs['bayesda_format']}, from a later bayesda. Upgrade to read it."
        )
    return dataset
