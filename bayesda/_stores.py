"""What the checkpoints share: one SQLite file, whose transactions survive a kill and a full disk."""

import io
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bayesda.errors import BayesdaError, InputError

_COMMIT_INTERVAL = 0.5  # seconds; committing each of many short pieces of work would cost more than doing them


class CheckpointError(BayesdaError, OSError):
    """A checkpoint could not be read or written."""


def pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpack(blob: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
        return dict(archive)


class Store:
    """`version` is that of the file, or None while it is empty. `owner` names the function that writes it."""

    def __init__(self, path: str | os.PathLike[str], application_id: int, latest: int, owner: str) -> None:
        self.path, self._marks, self._committed = Path(path), (application_id, latest), 0.0
        self.version: int | None = None
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._guard():
            self._db = sqlite3.connect(self.path, timeout=10)
            marks = [self._db.execute(f"PRAGMA {mark}").fetchone()[0] for mark in ("application_id", "user_version")]
            if not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                return
        if marks[0] != application_id:
            raise InputError(f"{self.path} is not a bayesda checkpoint of {owner}. Choose another path.")
        if marks[1] > latest:
            raise InputError(f"{self.path} has format {marks[1]}, from a later bayesda. Upgrade to resume it.")
        self.version = marks[1]

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise CheckpointError(
                f"The checkpoint {self.path} cannot be used: {error}. What it already holds is intact. Free "
                "space on the disk, or stop any other run that uses it, and make the same call again."
            ) from error
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.path} is not a bayesda checkpoint, or is damaged. Choose another path.") from error

    @contextmanager
    def _creating(self, tables: Sequence[str]) -> Iterator[None]:
        """The tables and whatever the block adds are made together, or not at all."""
        with self._guard(), self._db:
            self._db.execute("BEGIN")
            marks = f"PRAGMA application_id = {self._marks[0]}", f"PRAGMA user_version = {self._marks[1]}"
            for statement in (*marks, *tables):
                self._db.execute(statement)
            yield
        self.version = self._marks[1]

    def flush(self) -> None:
        """Commit, unless that was done a moment ago."""
        if time.monotonic() - self._committed > _COMMIT_INTERVAL:
            with self._guard():
                self._db.commit()
            self._committed = time.monotonic()

    def close(self) -> None:
        try:
            with self._guard():
                self._db.commit()
        finally:
            self._db.close()
