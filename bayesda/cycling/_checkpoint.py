"""A cycle on disk: each window's results, and the estimates after the last two. docs/formats.md has the tables."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesda._stores import Store, pack, unpack
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._record import Record, Span
from bayesda.errors import InputError

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"bscy")
_MOST_LOADED = 100_000  # numbers of one result; a larger one is read from the file when it is used
_TABLES = (
    "CREATE TABLE run (settings TEXT, fingerprint BLOB)",
    "CREATE TABLE windows (number INTEGER PRIMARY KEY, digest TEXT, first REAL, last REAL)",
    "CREATE TABLE results (name TEXT, number INTEGER, numbers BLOB, PRIMARY KEY (name, number))",
    "CREATE TABLE estimates (number INTEGER PRIMARY KEY, arrays BLOB)",
)
_REMEDY = "Give another path, or delete it to start again."


class _StoredResult(BackendArray):
    """One result of all windows, read a window at a time by xarray's interface for files."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...]) -> None:
        self._path, self._name, self.shape, self.dtype = path.resolve(), name, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        numbers = np.arange(self.shape[0])[key[0]]
        found = np.empty((numbers.size, *np.empty(self.shape[1:])[key[1:]].shape))
        with closing(sqlite3.connect(f"{self._path.as_uri()}?mode=ro", uri=True)) as file:
            for row, number in enumerate(np.ravel(numbers).tolist()):
                query = file.execute("SELECT numbers FROM results WHERE name = ? AND number = ?", (self._name, number))
                found[row] = np.frombuffer(query.fetchone()[0], "<f8").reshape(self.shape[1:])[key[1:]]
        return found if numbers.ndim else found[0]


class Checkpoint(Store):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, _APPLICATION_ID, FORMAT_VERSION, "cycle")
        self.settings = json.loads(self._one("SELECT settings FROM run")[0]) if self.version else {}

    def _one(self, query: str, *values: Any) -> Any:
        with self._guard():
            return self._db.execute(query, values).fetchone()

    def agree(self, settings: dict[str, Any], fingerprint: dict[str, np.ndarray]) -> None:
        """Store what the results depend on, or check it against what is stored."""
        if self.version is None:
            with self._creating(_TABLES):
                self._db.execute("INSERT INTO run VALUES (?, ?)", (json.dumps(settings), pack(fingerprint)))
            return
        for name, value in settings.items():
            if (stored := self.settings[name]) != value:
                raise InputError(f"The checkpoint {self.path} was made with {name} = {stored}, not {value}. {_REMEDY}")
        for name, old in unpack(self._one("SELECT fingerprint FROM run")[0]).items():
            new = fingerprint.get(name, old)
            if new.shape != old.shape or not np.allclose(new, old, rtol=1e-8, atol=1e-10 * np.abs(old).max(initial=0)):
                raise InputError(f"The checkpoint {self.path} was made with another {name}. {_REMEDY}")

    @property
    def count(self) -> int:
        return self._one("SELECT coalesce(max(number) + 1, 0) FROM windows")[0]

    def resume(self, record: Record, background: np.ndarray) -> tuple[int, Estimate | None]:
        """The next window, and the analysis before it. The last is done again if it has gained observations."""
        done = count = self.count
        for number in range(record.first, min(count, record.count)):
            span = record.span(number)
            digest, first, last = self._one("SELECT digest, first, last FROM windows WHERE number = ?", number)
            times = [item.time for item in span.observed]
            is_whole = first is None or number > record.first or span.times[0] <= first
            has_more = bool(times) and (last is None or times[-1] > last)
            if digest == span.digest(background) or not (is_whole or has_more):
                continue
            earlier = [item for item in span.observed if last is not None and item.time <= last]
            kept = Span(span.start, span.end, span.covered, span.times, earlier).digest(background) == digest
            if number < count - 1 or not kept:
                raise InputError(
                    f"The checkpoint {self.path} has used other observations in the window from t = {span.start:g}. "
                    "Give that window's as they were, with any new ones after them; or start again at another path."
                )
            done -= 1
        stored = self._one("SELECT arrays FROM estimates WHERE number = ?", done - 1)
        return done, stored and Estimate.unpack(unpack(stored[0]))

    def add(self, number: int, span: Span, digest: str, row: Row, analysis: Estimate) -> None:
        times = [item.time for item in span.observed]
        results = [(name, number, np.asarray(values, "<f8").tobytes()) for name, values in row.items()]
        with self._guard():
            # The window is listed last: if Ctrl-C falls before that, it is done again, to the same result.
            self._db.execute("DELETE FROM windows WHERE number = ?", (number,))
            self._db.executemany("INSERT OR REPLACE INTO results VALUES (?, ?, ?)", results)
            self._db.execute("INSERT OR REPLACE INTO estimates VALUES (?, ?)", (number, pack(analysis.pack())))
            ends = min(times, default=None), max(times, default=None)
            self._db.execute("INSERT INTO windows VALUES (?, ?, ?, ?)", (number, digest, *ends))
            self._db.execute("DELETE FROM estimates WHERE number < ?", (number - 1,))
        self.flush()

    def results(self, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
        """`shapes` are those of the results that are not single numbers. Any but a field is read at once."""
        with self._guard():
            self._db.commit()
            names = [name for (name,) in self._db.execute("SELECT name FROM results WHERE number = 0 ORDER BY rowid")]
        found = {}
        for name in names:
            stored = _StoredResult(self.path, name, (self.count, *shapes.get(name, ())))
            is_lazy = name in shapes and not name.startswith("learnt") and stored.size > _MOST_LOADED
            found[name] = indexing.LazilyIndexedArray(stored) if is_lazy else stored.read((slice(None),))
        return found
