"""A cycle on disk: each window's results, and the estimates after the last two. docs/formats.md has the tables."""

import json
import os
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from bayesda._stores import REMEDY, Format, Makeup, Store, checksum, damaged, guarded, pack
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._options import Options
from bayesda.cycling._record import Record, Span
from bayesda.errors import InputError

FORMAT = Format(
    "cycle",
    int.from_bytes(b"bscy"),
    version=2,
    first_with_ledger=2,
    tables={
        "run": ([], ["settings TEXT", "fingerprint BLOB"]),
        "windows": (["number INTEGER"], ["digest TEXT", "first REAL", "last REAL"]),
        "probes": (["number INTEGER"], ["numbers BLOB"]),
        "results": (["name TEXT", "number INTEGER"], ["numbers BLOB"]),
        "estimates": (["number INTEGER"], ["arrays BLOB"]),
    },
)
_MOST_LOADED = 100_000  # numbers of one result; a larger one is read from the file when it is used
_ARGUMENTS = {"model": "model (system or params)"}
_USUAL = Options().settings()
_PROBE_SUMS = 4  # of a state, under different weights; one alone could miss a change by chance

# What the model gives in a window, from a fixed state and from its analysis; None where it cannot be tried.
Probe = Callable[[Span, np.ndarray], list[np.ndarray | None]]


def _close(new: np.ndarray, old: np.ndarray) -> bool:
    return new.shape == old.shape and np.allclose(new, old, rtol=1e-8, atol=1e-10 * np.abs(old).max(initial=0))


def _sums(state: np.ndarray | None) -> np.ndarray:
    """A few numbers that stand for a state. The first is its size, which sets the scale of their rounding errors."""
    if state is None:
        return np.full(1 + _PROBE_SUMS, np.nan, "<f8")
    flat, places = np.nan_to_num(state.ravel(), posinf=0, neginf=0), np.arange(state.size)
    return np.array([np.abs(flat).sum(), *(flat @ np.cos(k * places) for k in range(_PROBE_SUMS))], "<f8")


class _StoredResult(BackendArray):
    """One result of all windows, read a window at a time by xarray's interface for files.

    `checksums` are those of its rows when it was made, since the file may be changed or replaced before it is read.
    """

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], checksums: np.ndarray) -> None:
        self._path, self._name, self.shape, self.dtype = path.resolve(), name, shape, np.dtype(float)
        self._checksums = checksums

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self.read)

    def read(self, key: tuple[Any, ...]) -> np.ndarray:
        numbers = np.arange(self.shape[0])[key[0]]
        found = np.empty((numbers.size, *np.empty(self.shape[1:])[key[1:]].shape))
        if not self._path.exists():
            raise InputError(f"{self._name!r} is read from the checkpoint {self._path}, which is gone. Put it back.")
        with guarded(self._path), closing(sqlite3.connect(self._path)) as file:
            for place, number in enumerate(np.ravel(numbers).tolist()):
                row = file.execute(
                    "SELECT * FROM results WHERE name = ? AND number = ?", (self._name, number)
                ).fetchone()
                if row is None or checksum(row) != self._checksums[number]:
                    raise InputError(
                        f"{self._name!r} of window {number} has been changed or damaged in the checkpoint {self._path} "
                        "since this result was made. Call cycle again; to keep a result, call its .load() first."
                    )
                found[place] = np.frombuffer(row[-1], "<f8").reshape(self.shape[1:])[key[1:]]
        return found if numbers.ndim else found[0]


class Checkpoint(Store):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, FORMAT)
        self.settings = self._parse(self._row("run")[0]) if self.version else {}

    def agree(
        self, settings: dict[str, Any], fingerprint: dict[str, np.ndarray], makeup: Makeup, labels: dict[str, list[str]]
    ) -> None:
        """Store what the results depend on, or check it against what is stored. `labels` may only grow."""
        self._makeup, self._labels = makeup, labels
        if self.version is None:
            with self._writing():
                self._put("run", json.dumps(settings | {"makeup": makeup, "labels": labels}), pack(fingerprint))
            self.commit()
            self.settings = settings | {"labels": labels}
            return
        if ("columns" in settings) != ("columns" in self.settings):
            raise InputError(f"The checkpoint {self.path} was made by the other of cycle and assimilate. {REMEDY}")
        self._require_same(self.settings, settings)
        stored = self._unpack(self._row("run")[1])
        for name, old in stored.items():
            if not _close(fingerprint.get(name, old), old):
                raise InputError(
                    f"The checkpoint {self.path} was made with another {_ARGUMENTS.get(name, name)}. {REMEDY}"
                )
        self._require_same_makeup(self.settings.get("makeup"), self._makeup)
        unrecorded = [name for name in _USUAL if name not in self.settings and settings[name] != _USUAL[name]]
        unrecorded += ["balance"] if "balance" not in stored and fingerprint["balance"].size else []
        self._warn_of_unrecorded(unrecorded)

    @property
    def count(self) -> int:
        return max(self._all("SELECT coalesce(max(number) + 1, 0) FROM windows"))[0] if self.version else 0

    @property
    def room(self) -> tuple[int, int, int]:
        """The numbers of rows and of model errors that the windows have had room for, and the errors of the last."""
        if not (count := self.count):
            return 0, 0, 0
        stored = self._unpack(self._row("estimates", count - 1)[0])
        rows, slots = stored["room"].tolist() if "room" in stored else (0, 0)
        return rows, slots, stored["error_times"].size

    def resume(self, record: Record, probe: Probe) -> tuple[int, Estimate | None]:
        """The next window, and the analysis before it. The last is done again if its observations or forcing grew."""
        done = count = self.count
        self._probe, self._record = probe, record
        if record.count < count:
            raise InputError(
                f"The checkpoint {self.path} has gone on to the window from t = {record.timetable.start(count - 1):g}, "
                f"beyond these times. Give the observations up to there. {REMEDY}"
            )
        for number in range(record.first, count):
            span, is_last = record.span(number), number == count - 1
            has_gained = self._has_gained(number, span, number == record.first, is_last)
            same_model = self._has_same_model(number, span)
            if not (same_model or is_last):
                raise InputError(
                    f"The checkpoint {self.path} was made with another {_ARGUMENTS['model']} or operator in the "
                    f"window from t = {span.start:g}. Give them as they were, with that window's forcing. {REMEDY}"
                )
            has_other_blanks = self._has_other_blanks(number, span, number == record.first)
            if has_other_blanks and not is_last:
                raise self._other_observations(span)
            if has_gained or has_other_blanks or not same_model:
                self._require_whole(number, span, number == record.first)
                done -= 1
        self._renew_makeup(self._makeup)
        if self._labels != self.settings.get("labels", {}):
            text, fingerprint = self._row("run")
            with self._writing():
                self._put("run", json.dumps(self._parse(text) | {"labels": self._labels}), fingerprint)
        return done, Estimate.unpack(self._unpack(self._row("estimates", done - 1)[0])) if done else None

    def _window(self, number: int) -> tuple[str, list[float], float | None, float | None]:
        """A window's hash, its blank times, and the times of its first and last observations."""
        text, first, last = self._row("windows", number)
        digest, *blanks = text.split()
        return digest, list(map(float, blanks)), first, last

    def _blanks(self, span: Span) -> list[float]:
        return self._record.blanks(span) if self.version != 1 else []

    def _has_other_blanks(self, number: int, span: Span, is_first: bool) -> bool:
        """The record may begin in the middle of its first window."""
        return self._blanks(span) != [t for t in self._window(number)[1] if not is_first or t >= span.times[0]]

    def _has_same_model(self, number: int, span: Span) -> bool:
        """A forcing may differ in any one window. Format 1 knew the model by the first alone."""
        if self.version == 1 or self._window(number)[0] != self._record.digest(span):  # other rows give other probes
            return True
        return all(self._agreements(number, span))

    def _agreements(self, number: int, span: Span) -> list[bool]:
        """Tell whether the model gives a window the ends, the misses and the next starts that it gave before."""
        analysis = np.frombuffer(self._row("results", "analysis", number)[0], "<f8").copy()
        stored = np.frombuffer(self._row("probes", number)[0], "<f8").reshape(-1, 1 + _PROBE_SUMS)
        pairs = zip(map(_sums, self._probe(span, analysis)), stored, strict=True)
        return [np.isnan(new[0] + old[0]) or _close(new, old) for new, old in pairs]

    def require_same_last_run(self) -> None:
        """Refuse another model in the last stored window, if its rows are not given: it is run again to go on."""
        if not 0 < (count := self.count) <= self._record.first:
            return
        same_ends, _, same_starts = self._agreements(count - 1, span := self._record.span(count - 1))
        if not (same_ends and same_starts):
            raise InputError(
                f"The model or its forcing has changed in the window from t = {span.start:g}, the last in the "
                f"checkpoint {self.path}. Give that window's rows again, so that it can be analysed anew."
            )

    def _has_gained(self, number: int, span: Span, is_first: bool, is_last: bool) -> bool:
        """Whether a window has later observations than it had. Only the last may, and no other change is allowed."""
        digest, _, first, last = self._window(number)
        times = self._record.observed_times(span)
        is_whole = first is None or not is_first or span.times[0] <= first
        has_more = bool(times) and (last is None or times[-1] > last)
        is_a_repeat = not (is_whole or has_more) and self._record.has_one_row_a_time
        if digest == self._record.digest(span) or is_a_repeat:
            return False
        if not is_last:
            raise self._other_observations(span)
        return True

    def _require_whole(self, number: int, span: Span, is_first: bool) -> None:
        """A window can be done again only if all the observations that it has used are given again."""
        digest, blanks, _, last = self._window(number)
        lacks_blanks = is_first and any(time < span.times[0] for time in blanks)
        if lacks_blanks or self._record.digest(span, -np.inf if last is None else last) != digest:
            raise self._other_observations(span)

    def _other_observations(self, span: Span) -> InputError:
        return InputError(
            f"The checkpoint {self.path} has used other observations (times, values, sd or operator) in the window "
            f"from t = {span.start:g}. Give that window's as they were, with any new ones after them; or start again "
            "at another path."
        )

    def add(self, number: int, record: Record, row: Row, analysis: Estimate, room: tuple[int, int]) -> None:
        span = record.span(number)
        times, digest = record.observed_times(span), record.digest(span)
        sums = None if self.version == 1 else np.array(list(map(_sums, self._probe(span, np.asarray(row["analysis"])))))
        text = " ".join([digest, *(repr(float(time)) for time in self._blanks(span))])
        with self._writing():
            self._put("windows", number, text, min(times, default=None), max(times, default=None))
            if sums is not None:
                self._put("probes", number, sums.tobytes())
            for name, values in row.items():
                own = np.swapaxes(values, 0, 1) if name == "rows" else values
                self._put("results", name, number, np.asarray(own, "<f8").tobytes())
            self._put("estimates", number, pack(analysis.pack() | {"room": room}))
            self._drop("estimates", number - 2)
        self.flush()

    def _checksum(self, name: str, number: int) -> int:
        if self._has_ledger and (listed := self._listed("results", FORMAT.key_of("results", (name, number)))):
            return listed
        return checksum((name, number, *self._row("results", name, number)))

    def _by_row(self, record: Record, width: int) -> np.ndarray:
        """Give the results of the rows that were given, which may begin in the middle of a window."""
        blobs = [self._row("results", "rows", number)[0] for number in range(record.first, record.count)]
        rows = np.frombuffer(b"".join(blobs), "<f8").reshape(-1, 3, width)
        return rows[len(rows) - record.times.size :].swapaxes(0, 1)

    def results(self, shapes: dict[str, tuple[int, ...]], record: Record, width: int) -> dict[str, Any]:
        """`shapes` are those of the results that are not single numbers. Any but a field is read at once."""
        self.commit()
        count, found = self.count, {}
        names = [name for (name,) in self._all("SELECT name FROM results GROUP BY name ORDER BY min(rowid)")]
        if not names:
            raise damaged(self.path, "it holds no results")
        for name in names:
            if name == "rows":
                found[name] = self._by_row(record, width)
                continue
            if shapes.get(name) == (0,):  # version 1 stored parameters even where there were none
                continue
            checksums = np.fromiter((self._checksum(name, number) for number in range(count)), np.int64)
            stored = _StoredResult(self.path, name, (count, *shapes.get(name, ())), checksums)
            is_lazy = name in shapes and not name.startswith("learnt") and stored.size > _MOST_LOADED
            found[name] = indexing.LazilyIndexedArray(stored) if is_lazy else stored.read((slice(None),))
        return found


def is_version_1(path: str | os.PathLike[str] | None) -> bool:
    if path is None or not Path(path).is_file():
        return False
    with closing(Checkpoint(path)) as store:
        return store.version == 1
