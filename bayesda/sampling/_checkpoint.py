"""Draws on disk as they come, in one SQLite file, whose transactions survive a kill and a full disk.

docs/formats.md describes the tables.
"""

import hashlib
import io
import json
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bayesda.density._datasets import data_groups
from bayesda.density._density import Density
from bayesda.errors import BayesdaError, InputError
from bayesda.sampling._chain import State
from bayesda.sampling._preparation import Preparation
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._run import Piece
from bayesda.variational._gaussian import Gaussian

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"bsda")
_COMMIT_INTERVAL = 0.5  # seconds; committing each of many short blocks would cost more than running them
_TABLES = (
    "CREATE TABLE run (description TEXT, starts BLOB)",
    "CREATE TABLE frames (number INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE states (chain INTEGER PRIMARY KEY, next_block INTEGER, arrays BLOB)",
    "CREATE TABLE blocks (chain INTEGER, block INTEGER, draws BLOB, statistics BLOB, PRIMARY KEY (chain, block))",
)


class CheckpointError(BayesdaError, OSError):
    """A checkpoint could not be read or written."""


def _pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpack(blob: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
        return dict(archive)


def _layout(density: Density) -> list[Any]:
    """The terms' names, the unknowns' shapes, and a hash of the observed data and of `pm.Data`."""
    graph, digest = density.graph, hashlib.sha256()
    for group in data_groups(density).values():
        for name in sorted(group):
            digest.update(np.nan_to_num(group[name].to_numpy()).astype("<f8").tobytes())
    return [[term.name for term in graph.terms], [list(shape) for shape in graph.shapes], digest.hexdigest()]


def _fingerprint(density: Density, points: np.ndarray, names: list[str]) -> np.ndarray:
    """The terms and the stored variables at a few points. Unlike a hash of the graph, it outlasts an upgrade."""
    stored = [values.reshape(len(points), -1) for values in density.variables(points, names).values()]
    sums = [values @ np.cos(np.arange(values.shape[1])) for values in stored]
    terms = density.each(density.value_kernel, points)[0]
    with np.errstate(invalid="ignore"):
        # Constants do not change the posterior, and releases of PyMC round them differently.
        return np.column_stack([terms - terms[0], *sums])


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self._committed = Path(path), 0.0
        self.description: dict[str, Any] | None = None
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._guard():
            self._db = sqlite3.connect(self.path, timeout=10)
            marks = [self._db.execute(f"PRAGMA {mark}").fetchone()[0] for mark in ("application_id", "user_version")]
            if not self._db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                return
            if marks[0] != _APPLICATION_ID:
                raise InputError(f"{self.path} is not a bayesda checkpoint. Choose another path.")
            if marks[1] > FORMAT_VERSION:
                raise InputError(f"{self.path} has format {marks[1]}, from a later bayesda. Upgrade to resume it.")
            self.description = json.loads(self._db.execute("SELECT description FROM run").fetchone()[0])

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

    def begin(self, density: Density, recipe: Recipe, prepared: Preparation) -> None:
        # The first is a chain's start, where the density is finite; the others lie about it.
        frame, z = prepared.frames[prepared.frame_of[0]], prepared.positions[0]
        points = frame.colour(
            z + np.array([[0], [1], [0.3], [0.1], [0.01]]) * np.random.default_rng(0).normal(size=(5, z.size))
        )
        starts = {
            "z": prepared.positions,
            "x": points,
            "fingerprint": _fingerprint(density, points, recipe.var_names),
        }
        notes = {"frame_of": prepared.frame_of, "start": prepared.start, "weights": prepared.weights}
        description = json.dumps({"recipe": asdict(recipe), "layout": _layout(density), **notes})
        with self._guard(), self._db:
            self._db.execute("BEGIN")
            marks = f"PRAGMA application_id = {_APPLICATION_ID}", f"PRAGMA user_version = {FORMAT_VERSION}"
            for statement in (*marks, *_TABLES):
                self._db.execute(statement)
            self._db.execute("INSERT INTO run VALUES (?, ?)", (description, _pack(starts)))
            frames = [(number, _pack(vars(frame))) for number, frame in enumerate(prepared.frames)]
            self._db.executemany("INSERT INTO frames VALUES (?, ?)", frames)

    def resume(self, density: Density, recipe: Recipe) -> Preparation:
        """The stored preparation, once the model and the settings are seen to be the same."""
        assert self.description is not None
        remedy = "Give another path, or delete it to start again."
        with self._guard():
            starts = _unpack(self._db.execute("SELECT starts FROM run").fetchone()[0])
            frames = [
                Gaussian(**_unpack(row[0])) for row in self._db.execute("SELECT arrays FROM frames ORDER BY number")
            ]
        stored = self.description["recipe"]
        another = InputError(f"The checkpoint {self.path} is of another model, or of other data. {remedy}")
        if self.description["layout"] != _layout(density):
            raise another
        for name, value in asdict(recipe).items():
            if stored[name] != value:
                raise InputError(
                    f"The checkpoint {self.path} was made with {name} = {stored[name]}, not {value}. {remedy}"
                )
        found = _fingerprint(density, starts["x"], recipe.var_names)
        if not np.allclose(found, starts["fingerprint"], rtol=1e-6, atol=1e-6, equal_nan=True):
            raise another
        notes = [self.description[name] for name in ("start", "weights")]
        return Preparation(frames, self.description["frame_of"], list(starts["z"]), *notes)

    def places(self) -> dict[int, tuple[int, State]]:
        with self._guard():
            return {chain: (block, _unpack(blob)) for chain, block, blob in self._db.execute("SELECT * FROM states")}

    def pieces(self, names: list[str]) -> Iterator[tuple[int, int, Piece]]:
        with self._guard():
            for chain, block, draws, statistics in self._db.execute("SELECT * FROM blocks ORDER BY chain, block"):
                arrays = _unpack(draws)
                values = {name: arrays[f"v{i}"] for i, name in enumerate(names)}
                yield chain, block, Piece({}, values, _unpack(statistics), arrays["probes"])

    def add(self, chain: int, block: int, piece: Piece) -> None:
        with self._guard():
            # Draws first: if Ctrl-C falls between the two, the block is run again, to the same result.
            if piece.values:
                draws = {f"v{i}": values for i, values in enumerate(piece.values.values())} | {"probes": piece.probes}
                row = (chain, block, _pack(draws), _pack(piece.statistics))
                self._db.execute("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?)", row)
            self._db.execute("INSERT OR REPLACE INTO states VALUES (?, ?, ?)", (chain, block + 1, _pack(piece.state)))
        self.flush()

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
