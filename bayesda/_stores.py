"""What the checkpoints share: one SQLite file, whose transactions survive a kill and a full disk.

SQLite does not notice a changed number or a lost row. So a ledger lists every row with its checksum, and the whole file
is checked against it when it is opened.
"""

import hashlib
import io
import json
import os
import sqlite3
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesda.errors import BayesdaError, InputError, warn

REMEDY = "Give another path, or delete it to start again."

_COMMIT_INTERVAL = 0.5  # seconds; committing each of many short pieces of work would cost more than doing them
_LEDGER = "CREATE TABLE ledger (name TEXT, key TEXT, checksum INTEGER, PRIMARY KEY (name, key)) WITHOUT ROWID"
_ARGUMENTS = {"seed": "random_seed", "learnt": "params_sd"}  # of the settings that are stored under other names
_NOT_THE_FILES_FAULT = ("BUSY", "CANTOPEN", "FULL", "IOERR", "LOCKED", "NOMEM", "PERM", "READONLY")


class CheckpointError(BayesdaError, OSError):
    """A checkpoint could not be read or written."""


def pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def checksum(row: Sequence[Any]) -> int:
    """Eight bytes of the SHA-256 of a row's values, each after its type and its length."""
    digest = hashlib.sha256()
    for value in row:
        if isinstance(value, bytes):
            kind, content = "b", value
        elif isinstance(value, float):
            kind, content = "f", (value + 0.0).hex().encode()  # SQLite keeps no sign on a zero
        else:
            kind, content = "t" if isinstance(value, str) else "n", str(value).encode()
        digest.update(f"{kind}{len(content)}:".encode())
        digest.update(content)
    return int.from_bytes(digest.digest()[:8], signed=True)


def damaged(path: Path, fault: str) -> InputError:
    return InputError(
        f"The checkpoint {path} is damaged: {fault}. Restore it from a copy, or delete it to start again."
    )


@contextmanager
def guarded(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ones that tell trouble with the disk from damage to the file."""
    try:
        yield
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        kind = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
        if kind.startswith(_NOT_THE_FILES_FAULT):
            raise CheckpointError(
                f"The checkpoint {path} cannot be used: {error}. What it already holds is intact. Free "
                "space on the disk, or stop any other run that uses it, and make the same call again."
            ) from error
        if kind == "NOTADB":
            raise InputError(f"{path} is not a bayesda checkpoint, or is damaged. Choose another path.") from error
        raise damaged(path, f"SQLite cannot read it ({error!s:.100})") from error


Makeup = Mapping[str, Mapping[str, str]]  # a digest of each of a model's "parts", and the "versions" that made them


@dataclass(frozen=True)
class Format:
    """The layout of one function's checkpoints."""

    owner: str
    application_id: int
    version: int
    first_with_ledger: int
    tables: Mapping[str, tuple[Sequence[str], Sequence[str]]]  # the columns of each table's key, and its others

    def statements(self) -> Iterator[str]:
        yield f"PRAGMA application_id = {self.application_id}"
        yield f"PRAGMA user_version = {self.version}"
        yield _LEDGER
        for table, (key, others) in self.tables.items():
            constraint = [f"PRIMARY KEY ({', '.join(self.key_names(table))})"] if key else []
            yield f"CREATE TABLE {table} ({', '.join([*key, *others, *constraint])})"

    def key_names(self, table: str) -> list[str]:
        return [column.split()[0] for column in self.tables[table][0]]

    def key_of(self, table: str, row: Sequence[Any]) -> str:
        """How the ledger and the messages name a row, such as "chain 0, block 3"."""
        return ", ".join(f"{name} {value}" for name, value in zip(self.key_names(table), row, strict=False))


class Store:
    """An open checkpoint. `version` is that of the file, or None while it is empty. An old file keeps its version."""

    def __init__(self, path: str | os.PathLike[str], layout: Format) -> None:
        self.path, self._format, self._committed = Path(path), layout, 0.0
        self._is_half_written = False
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with guarded(self.path):
            self._db = sqlite3.connect(self.path, timeout=10)
        try:
            with guarded(self.path):
                self.version = self._checked_version()
        except BaseException:
            self._db.close()
            raise

    def _pragma(self, name: str) -> Any:
        return self._db.execute(f"PRAGMA {name}").fetchone()[0]

    def _checked_version(self) -> int | None:
        self._db.execute("BEGIN")  # so that another run's commit cannot fall between two checks
        tables = {name for (name,) in self._db.execute("SELECT name FROM sqlite_master")}
        owner, version = self._pragma("application_id"), self._pragma("user_version")
        if not (tables or owner or version):
            self._db.rollback()
            return None
        if owner != self._format.application_id:
            raise InputError(
                f"{self.path} is not a bayesda checkpoint of {self._format.owner}, or is damaged. Choose another path."
            )
        if version > self._format.version:
            raise InputError(
                f"{self.path} has format {version}, so it is from a later bayesda, or damaged. Upgrade to resume it."
            )
        if version < 1 or ("ledger" in tables) != (version >= self._format.first_with_ledger):
            raise damaged(self.path, f"its tables are not those of format {version}")
        self._check_pages()
        if "ledger" in tables:
            self._check_rows()
        self._db.rollback()
        return int(version)

    def _check_pages(self) -> None:
        if lacking := max(0, self._pragma("page_count") * self._pragma("page_size") - self.path.stat().st_size):
            raise damaged(self.path, f"it is cut short by {lacking} bytes")
        if (fault := self._pragma("integrity_check(1)")) != "ok":
            raise damaged(self.path, f"SQLite's own check says {fault.splitlines()[-1]!r}")

    def _schema_checksum(self) -> int:
        return checksum([text for (text,) in self._db.execute("SELECT sql FROM sqlite_master ORDER BY name")])

    def _listed(self, table: str, key: str) -> int | None:
        found = self._db.execute("SELECT checksum FROM ledger WHERE name = ? AND key = ?", (table, key)).fetchone()
        return found and found[0]

    def _check_rows(self) -> None:
        if self._listed("sqlite_master", "") != self._schema_checksum():
            raise damaged(self.path, "the definitions of its tables have changed")
        for table in self._format.tables:
            count = 0
            for row in self._db.execute(f"SELECT * FROM {table}"):
                key, count = self._format.key_of(table, row), count + 1
                if self._listed(table, key) != checksum(row):
                    raise damaged(self.path, f"in the table {table!r}, the row{key and ' of '}{key} has changed")
            if count != self._db.execute("SELECT count(*) FROM ledger WHERE name = ?", (table,)).fetchone()[0]:
                key = self._lost_key(table)
                raise damaged(self.path, f"in the table {table!r}, the row{key and ' of '}{key} is missing")

    def _lost_key(self, table: str) -> str:
        present = {self._format.key_of(table, row) for row in self._db.execute(f"SELECT * FROM {table}")}
        listed = self._db.execute("SELECT key FROM ledger WHERE name = ?", (table,))
        return next((key for (key,) in listed if key not in present), "")

    def _all(self, query: str, *values: Any) -> Iterator[Any]:
        with guarded(self.path):
            yield from self._db.execute(query, values)

    def _row(self, table: str, *key: Any) -> Any:
        """A row that must be there, without its key. A file with no ledger shows its losses here."""
        found = list(self._all(f"SELECT * FROM {table} WHERE {self._matching(table)}", *key))
        if not found:
            named = self._format.key_of(table, key)
            raise damaged(self.path, f"in the table {table!r}, the row{named and ' of '}{named} is missing")
        return found[0][len(key) :]

    def _matching(self, table: str) -> str:
        return " AND ".join(f"{name} = ?" for name in self._format.key_names(table)) or "1"

    def _unpack(self, blob: bytes) -> dict[str, np.ndarray]:
        try:
            with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
                return dict(archive)
        except (zipfile.BadZipFile, ValueError, TypeError, OSError, EOFError, RuntimeError) as error:
            raise damaged(self.path, f"some of its arrays cannot be read ({error!s:.100})") from error

    def _parse(self, text: str) -> Any:
        try:
            return json.loads(text)
        except (ValueError, TypeError) as error:
            raise damaged(self.path, "its settings cannot be read") from error

    @property
    def _has_ledger(self) -> bool:
        return self.version is not None and self.version >= self._format.first_with_ledger

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Keep all that the block writes, or none of it. The first use makes the tables."""
        self._is_half_written = True
        with guarded(self.path):
            if self.version is None:
                self._db.execute("BEGIN")
                for statement in self._format.statements():
                    self._db.execute(statement)
                self._db.execute("INSERT INTO ledger VALUES ('sqlite_master', '', ?)", (self._schema_checksum(),))
                self.version = self._format.version
            yield
        self._is_half_written = False

    def _put(self, table: str, *row: Any) -> None:
        """Add a row, in place of any with the same key. Its values must be of their columns' own types."""
        self._drop(table, *row[: len(self._format.key_names(table))])
        self._db.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        if self._has_ledger:
            self._db.execute(
                "INSERT INTO ledger VALUES (?, ?, ?)", (table, self._format.key_of(table, row), checksum(row))
            )

    def _drop(self, table: str, *key: Any) -> None:
        self._db.execute(f"DELETE FROM {table} WHERE {self._matching(table)}", key)
        if self._has_ledger:
            self._db.execute("DELETE FROM ledger WHERE name = ? AND key = ?", (table, self._format.key_of(table, key)))

    def _require_same(self, stored: Mapping[str, Any], given: Mapping[str, Any]) -> None:
        """Refuse any setting that is stored with another value."""
        for name, value in given.items():
            if stored.get(name, value) != value:
                argument = _ARGUMENTS.get(name, name)
                raise InputError(
                    f"The checkpoint {self.path} was made with {argument} = {stored[name]}, not {value}. {REMEDY}"
                )

    def _require_same_makeup(self, stored: Makeup | None, makeup: Makeup) -> None:
        """Refuse a model that has been edited. Under other versions the digests say nothing, and the probes decide."""
        if stored is None or stored["versions"] != makeup["versions"]:
            return
        for name, digest in makeup["parts"].items():
            if stored["parts"].get(name, digest) != digest:
                raise InputError(
                    f"The checkpoint {self.path} is of another model: {name} has changed. Undo the change to resume. "
                    f"{REMEDY}"
                )

    def _renew_makeup(self, makeup: Makeup) -> None:
        """After an upgrade, record the model anew, so that later edits show. A read-only file stays as it is."""
        text, blob = self._row("run")
        stored = self._parse(text)
        if self._has_ledger and stored.get("makeup", {}).get("versions") != makeup["versions"]:
            with suppress(CheckpointError), self._writing():
                self._put("run", json.dumps(stored | {"makeup": makeup}), blob)
            if self._is_half_written:
                self._db.rollback()
                self._is_half_written = False

    def _warn_of_unrecorded(self, names: Sequence[str]) -> None:
        """`names` are the arguments that this call sets, and that the file's format had no place for."""
        if names:
            warn(
                f"The checkpoint {self.path} has format {self.version}, which did not record {', '.join(names)}. If it "
                f"was made with other values, what it holds is not the result of this call. {REMEDY}"
            )

    def commit(self) -> None:
        with guarded(self.path):
            self._db.commit()
        self._committed = time.monotonic()

    def flush(self) -> None:
        """Commit, unless that was done a moment ago."""
        if time.monotonic() - self._committed > _COMMIT_INTERVAL:
            self.commit()

    def close(self) -> None:
        """Commit and close. After a write that was interrupted, the work since the last commit is given up."""
        try:
            if not self._is_half_written:
                self.commit()
        finally:
            self._db.close()
