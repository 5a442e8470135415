"""Draws on disk as they come, in one SQLite file, whose transactions survive a kill and a full disk.

docs/formats.md describes the tables.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from bayesda._stores import Store, pack, unpack
from bayesda.density._datasets import data_groups
from bayesda.density._density import Density
from bayesda.errors import InputError
from bayesda.sampling._bends import Bent
from bayesda.sampling._chain import Frame, State
from bayesda.sampling._preparation import Preparation
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._run import BlockResult
from bayesda.sampling._transport import Transport
from bayesda.variational._gaussian import Gaussian
from bayesda.variational._result import Minimum, Status
from bayesda.variational._scouting import Journal

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"bsda")
_TABLES = (
    "CREATE TABLE run (description TEXT, starts BLOB)",
    "CREATE TABLE search (number INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE frames (number INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE states (chain INTEGER PRIMARY KEY, next_block INTEGER, arrays BLOB)",
    "CREATE TABLE blocks (chain INTEGER, block INTEGER, draws BLOB, statistics BLOB, PRIMARY KEY (chain, block))",
)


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


def _from_version_1(description: dict[str, Any]) -> dict[str, Any]:
    """Its NUTS was tuned in one block, and kept to the mode that it started in."""
    recipe = description["recipe"]
    tuning_block = recipe["tune" if recipe["method"] == "nuts" else "block"]
    notes = {name: description[name] for name in ("frame_of", "start", "weights")} | {"jumps": False}
    return description | {"recipe": recipe | {"tuning_block": tuning_block, "first_chain": 0}, "preparation": notes}


def _frame(arrays: dict[str, np.ndarray]) -> Frame:
    return (Transport if "upper" in arrays else Bent if "knots" in arrays else Gaussian)(**arrays)


class _StoredJournal(dict[int, tuple[np.ndarray, Minimum]]):
    """Each run of the search goes to the file as it is added. Its history is not needed again."""

    _FIELDS = ("x", "early", "cost", "status")

    def __init__(self, rows: list[tuple[int, bytes]], write: Callable[[int, bytes], None]) -> None:
        super().__init__({number: self._entry(unpack(blob)) for number, blob in rows})
        self._write = write

    @classmethod
    def _entry(cls, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, Minimum]:
        values: dict[str, Any] = {name: arrays[name][()] for name in cls._FIELDS if name in arrays}
        values["status"] = Status(values["status"])
        return arrays["start"], Minimum(history=[np.zeros(0)] * int(arrays["iterations"]), **values)

    def __setitem__(self, number: int, entry: tuple[np.ndarray, Minimum]) -> None:
        start, run = entry
        arrays = {name: value for name in self._FIELDS if (value := getattr(run, name)) is not None}
        self._write(number, pack(arrays | {"start": start, "iterations": len(run.history)}))


class Checkpoint(Store):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, _APPLICATION_ID, FORMAT_VERSION, "sample")
        self.description: dict[str, Any] | None = None
        if self.version is not None:
            with self._guard():
                stored = json.loads(self._db.execute("SELECT description FROM run").fetchone()[0])
            self.description = _from_version_1(stored) if self.version == 1 else stored

    def begin(self, density: Density, recipe: Recipe, points: np.ndarray) -> None:
        """The model is known again by its values at `points`, until the chains' starts are found."""
        self.description = {"recipe": asdict(recipe), "layout": _layout(density)}
        starts = {"x": points, "fingerprint": _fingerprint(density, points, recipe.var_names)}
        with self._creating(_TABLES):
            self._db.execute("INSERT INTO run VALUES (?, ?)", (json.dumps(self.description), pack(starts)))

    def journal(self) -> Journal:
        def write(number: int, blob: bytes) -> None:
            with self._guard():
                self._db.execute("INSERT OR REPLACE INTO search VALUES (?, ?)", (number, blob))
            self.flush()

        with self._guard():
            return _StoredJournal(self._db.execute("SELECT * FROM search").fetchall(), write)

    def keep(self, density: Density, recipe: Recipe, prepared: Preparation) -> None:
        assert self.description is not None
        # The first is a chain's start, where the density is finite; the others lie about it.
        frame, z = prepared.frames[prepared.frame_of[0]], prepared.positions[0]
        spread = np.array([[0], [1], [0.3], [0.1], [0.01]]) * np.random.default_rng(0).normal(size=(5, z.size))
        points = frame.colour(z + spread)
        fingerprint = _fingerprint(density.integrating(prepared.integrated), points, recipe.var_names)
        starts = {"z": prepared.positions, "x": points, "fingerprint": fingerprint}
        notes = {name: value for name, value in vars(prepared).items() if name not in ("frames", "positions")}
        frames = [pack({field.name: getattr(own, field.name) for field in fields(own)}) for own in prepared.frames]
        with self._guard(), self._db:
            description = json.dumps(self.description | {"preparation": notes})
            self._db.execute("UPDATE run SET description = ?, starts = ?", (description, pack(starts)))
            self._db.executemany("INSERT INTO frames VALUES (?, ?)", enumerate(frames))
            self._db.execute("DELETE FROM search")

    def resume(self, density: Density, recipe: Recipe) -> Preparation | None:
        """The stored preparation, if it got that far, once the model and the settings are seen to be the same."""
        assert self.description is not None
        remedy = "Give another path, or delete it to start again."
        with self._guard():
            starts = unpack(self._db.execute("SELECT starts FROM run").fetchone()[0])
            frames = [_frame(unpack(row[0])) for row in self._db.execute("SELECT arrays FROM frames ORDER BY number")]
        stored, notes = self.description["recipe"], self.description.get("preparation", {})
        another = InputError(f"The checkpoint {self.path} is of another model, or of other data. {remedy}")
        if self.description["layout"] != _layout(density):
            raise another
        for name, value in asdict(recipe).items():
            if stored[name] != value:
                raise InputError(
                    f"The checkpoint {self.path} was made with {name} = {stored[name]}, not {value}. {remedy}"
                )
        found = _fingerprint(density.integrating(notes.get("integrated", ())), starts["x"], recipe.var_names)
        # Adaptive solvers chose other steps in the release that wrote format 1.
        slack = 1e-2 if self.version == 1 and any(solver.noise for solver in density.graph.solvers) else 1e-6
        if not np.allclose(found, starts["fingerprint"], rtol=slack, atol=slack, equal_nan=True):
            raise another
        return Preparation(frames, positions=list(starts["z"]), **notes) if notes else None

    def _rows(self, table: str, recipe: Recipe) -> Iterator[tuple[Any, ...]]:
        """Those of the recipe's own chains, numbered from 0."""
        first, query = recipe.first_chain, f"SELECT * FROM {table} WHERE chain >= ? AND chain < ?"
        with self._guard():
            for chain, *rest in self._db.execute(query, (first, first + recipe.chains)):
                yield chain - first, *rest

    def places(self, recipe: Recipe) -> dict[int, tuple[int, State]]:
        return {chain: (block, unpack(blob)) for chain, block, blob in self._rows("states", recipe)}

    def results(self, recipe: Recipe) -> Iterator[tuple[int, int, BlockResult]]:
        for chain, block, draws, statistics in self._rows("blocks", recipe):
            arrays = unpack(draws)
            values = {name: arrays[f"v{i}"] for i, name in enumerate(recipe.var_names)}
            yield chain, block, BlockResult({}, values, unpack(statistics), arrays["probes"])

    def add(self, chain: int, block: int, result: BlockResult) -> None:
        with self._guard():
            # Draws first: if Ctrl-C falls between the two, the block is run again, to the same result.
            if result.values:
                draws = {f"v{i}": values for i, values in enumerate(result.values.values())} | {"probes": result.probes}
                row = (chain, block, pack(draws), pack(result.statistics))
                self._db.execute("INSERT OR REPLACE INTO blocks VALUES (?, ?, ?, ?)", row)
            self._db.execute("INSERT OR REPLACE INTO states VALUES (?, ?, ?)", (chain, block + 1, pack(result.state)))
        self.flush()
