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

from bayesda._checks import finite
from bayesda._stores import REMEDY, Format, Makeup, Store, damaged, pack
from bayesda.density._datasets import data_groups
from bayesda.density._density import Density
from bayesda.density._digests import Digests
from bayesda.density._starts import initial_point
from bayesda.density._terms import WALKS_BY_STEPS
from bayesda.errors import InputError
from bayesda.sampling._bends import Bent
from bayesda.sampling._chain import Frame, State
from bayesda.sampling._following import Following
from bayesda.sampling._preparation import Preparation
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._run import BlockResult
from bayesda.sampling._transport import Transport
from bayesda.variational._gaussian import Gaussian
from bayesda.variational._result import Minimum, Status
from bayesda.variational._scouting import Journal
from bayesda.variational._search import Options

FORMAT = Format(
    "sample",
    int.from_bytes(b"bsda"),
    version=3,
    first_with_ledger=3,
    tables={
        "run": ([], ["description TEXT", "starts BLOB"]),
        "search": (["number INTEGER"], ["arrays BLOB"]),
        "frames": (["number INTEGER"], ["arrays BLOB"]),
        "rounds": (["first_chain INTEGER"], ["recipe TEXT"]),
        "states": (["chain INTEGER"], ["next_block INTEGER", "arrays BLOB"]),
        "blocks": (["chain INTEGER", "block INTEGER"], ["draws BLOB", "statistics BLOB"]),
    },
)
_LEVEL_SLACK = 1e-3  # in the log density; releases of PyMC round its constants differently
_PROBE_DISTANCES = (0.01, 0.5, 1, 2, 3)  # in standard deviations
_USUAL_SEARCH = {"starts": None, "initvals": None, "stages": 1, "rank": None}


def search_settings(density: Density, options: Options) -> dict[str, Any]:
    """The arguments that decide where the chains start and how they are scaled, as plain values."""
    own = [rv.name for rv, value in density.graph.model.rvs_to_initial_values.items() if value is not None]
    chosen, initvals = {*own, *(options.initvals or {})}, None
    if chosen:
        given = initial_point(density, options.initvals)[density.graph.mask(lambda term: term.name in chosen)]
        # Single precision hides the last bits, in which releases differ.
        initvals = f"{sorted(chosen)} with the hash {hashlib.sha256(given.astype('<f4').tobytes()).hexdigest()[:12]}"
    starts = None if options.starts is None else int(options.starts)
    stages, rank = finite(options.stages, "stages").tolist(), options.rank and int(options.rank)
    return {"starts": starts, "initvals": initvals, "stages": stages, "rank": rank}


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


def _marks(density: Density, points: np.ndarray, names: list[str]) -> dict[str, np.ndarray]:
    """What the model is known again by. The level of its log density bears on `lp` and on the evidence."""
    return {"x": points, "fingerprint": _fingerprint(density, points, names), "level": density.logp(points[:1])}


def _makeup(density: Density, names: list[str]) -> Makeup:
    """Digests of the terms and the stored variables. Other deterministics may change freely."""
    model = density.graph.model
    digests = Digests(model.basic_RVs)
    for term in density.graph.terms:
        digests.add_graph(repr(term.name), term.variable)
    for name in names:
        if name in model.named_vars and repr(name) not in digests.parts:
            digests.add_graph(repr(name), model[name])
    return digests.makeup()


def _from_version_1(description: dict[str, Any]) -> dict[str, Any]:
    """Its NUTS was tuned in one block, and kept to the mode that it started in."""
    recipe = description["recipe"]
    tuning_block = recipe["tune" if recipe["method"] == "nuts" else "block"]
    notes = {name: description[name] for name in ("frame_of", "start", "weights")} | {"jumps": False}
    return description | {"recipe": recipe | {"tuning_block": tuning_block, "first_chain": 0}, "preparation": notes}


def _frame(arrays: dict[str, np.ndarray]) -> Frame:
    kinds = {"slots": Following, "upper": Transport, "knots": Bent, "mean": Gaussian}
    return next(kind for name, kind in kinds.items() if name in arrays)(**arrays)


class _StoredJournal(dict[int, tuple[np.ndarray, Minimum]]):
    """Each run of the search goes to the file as it is added. Its history is not needed again."""

    _FIELDS = ("x", "early", "cost", "status")

    def __init__(self, rows: dict[int, dict[str, np.ndarray]], write: Callable[[int, bytes], None]) -> None:
        super().__init__({number: self._entry(arrays) for number, arrays in rows.items()})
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
        super().__init__(path, FORMAT)
        self.description: dict[str, Any] | None = None
        if self.version is not None:
            stored = self._parse(self._row("run")[0])
            self.description = _from_version_1(stored) if self.version == 1 else stored

    def begin(self, density: Density, recipe: Recipe, search: dict[str, Any], points: np.ndarray) -> None:
        """The model is known again by its values at `points`, until the chains' starts are found."""
        self.description = {"recipe": asdict(recipe), "search": search, "layout": _layout(density)}
        starts = _marks(density, points, recipe.var_names)
        self.description["makeup"] = _makeup(density, recipe.var_names)
        with self._writing():
            self._put("run", json.dumps(self.description), pack(starts))
        self.commit()

    def journal(self) -> Journal:
        def write(number: int, blob: bytes) -> None:
            with self._writing():
                self._put("search", int(number), blob)
            self.flush()

        return _StoredJournal({number: self._unpack(blob) for number, blob in self._all("SELECT * FROM search")}, write)

    def keep(self, density: Density, recipe: Recipe, prepared: Preparation) -> None:
        assert self.description is not None
        # The first is a chain's start, where the density is finite, and the next is beside it. The rest span its mode.
        frame, z = prepared.frames[prepared.frame_of[0]], prepared.positions[0]
        directions = np.random.default_rng(0).normal(size=(len(_PROBE_DISTANCES), z.size))
        offsets = np.reshape(_PROBE_DISTANCES, (-1, 1)) * directions / np.sqrt((directions**2).mean(1, keepdims=True))
        points = frame.colour(np.vstack([z, z + offsets[0], offsets[1:], -offsets[1:]]))
        starts = {"z": prepared.positions} | _marks(density.integrating(prepared.integrated), points, recipe.var_names)
        notes = {name: value for name, value in vars(prepared).items() if name not in ("frames", "positions")}
        frames = [pack({field.name: getattr(own, field.name) for field in fields(own)}) for own in prepared.frames]
        with self._writing():
            self._put("run", json.dumps(self.description | {"preparation": notes}), pack(starts))
            for number, blob in enumerate(frames):
                self._put("frames", number, blob)
            for (number,) in list(self._all("SELECT number FROM search")):
                self._drop("search", number)
        self.commit()

    def resume(self, density: Density, recipe: Recipe, search: dict[str, Any]) -> Preparation | None:
        """The stored preparation, if it got that far, once the model and the settings are seen to be the same."""
        assert self.description is not None
        starts, notes = self._unpack(self._row("run")[1]), self.description.get("preparation", {})
        if self.version == 2 and notes.get("integrated"):
            notes = notes | {"integrated": [*notes["integrated"], WALKS_BY_STEPS]}
        another = InputError(f"The checkpoint {self.path} is of another model, or of other data. {REMEDY}")
        if self.description["layout"] != _layout(density):
            raise another
        self._require_same(self.description["recipe"] | self.description.get("search", {}), asdict(recipe) | search)
        found = _marks(density.integrating(notes.get("integrated", ())), starts["x"], recipe.var_names)
        # Adaptive solvers chose other steps in the release that wrote format 1.
        slack = 1e-2 if self.version == 1 and any(solver.noise for solver in density.graph.solvers) else 1e-6
        if not np.allclose(found["fingerprint"], starts["fingerprint"], rtol=slack, atol=slack, equal_nan=True):
            raise another
        if not np.allclose(found["level"], starts.get("level", found["level"]), rtol=slack, atol=_LEVEL_SLACK):
            raise another
        makeup = _makeup(density, recipe.var_names)
        self._require_same_makeup(self.description.get("makeup"), makeup)
        self._renew_makeup(makeup)
        if self._has_ledger and not notes:  # `keep` writes the description again
            self.description = self._parse(self._row("run")[0])
        if "search" not in self.description:
            self._warn_of_unrecorded([name for name, usual in _USUAL_SEARCH.items() if search[name] != usual])
        if not notes:
            return None
        count = max(len(notes["weights"]), 1 + max(notes["frame_of"]))
        frames = [_frame(self._unpack(self._row("frames", number)[0])) for number in range(count)]
        return Preparation(frames, positions=list(starts["z"]), **notes)

    @property
    def records_rounds(self) -> bool:
        return self._has_ledger

    def round_from(self, first_chain: int) -> Recipe | None:
        """The settings with which a later round was begun. Another release might choose other ones."""
        query = "SELECT recipe FROM rounds WHERE first_chain = ?"
        rows = list(self._all(query, first_chain)) if self.records_rounds else []
        return Recipe(**self._parse(rows[0][0])) if rows else None

    def begin_round(self, recipe: Recipe) -> None:
        if self.records_rounds and self.round_from(recipe.first_chain) is None:
            with self._writing():
                self._put("rounds", recipe.first_chain, json.dumps(asdict(recipe)))

    def _rows(self, table: str, recipe: Recipe) -> Iterator[tuple[Any, ...]]:
        """Those of the recipe's own chains, numbered from 0."""
        first, query = recipe.first_chain, f"SELECT * FROM {table} WHERE chain >= ? AND chain < ?"
        for chain, *rest in self._all(query, first, first + recipe.chains):
            yield chain - first, *rest

    def places(self, recipe: Recipe) -> dict[int, tuple[int, State]]:
        return {chain: (block, self._unpack(blob)) for chain, block, blob in self._rows("states", recipe)}

    def results(self, recipe: Recipe) -> Iterator[tuple[int, int, BlockResult]]:
        """Every block of draws that its chain's state has passed."""
        blocks = recipe.blocks()
        for chain, next_block, _ in list(self._rows("states", recipe)):
            if next_block > len(blocks):
                raise damaged(self.path, f"chain {chain} is at block {next_block} of {len(blocks)}")
            for block in (number for number in range(next_block) if not blocks[number].tuning):
                arrays, statistics = map(self._unpack, self._row("blocks", recipe.first_chain + chain, block))
                values = {name: arrays[f"v{i}"] for i, name in enumerate(recipe.var_names)}
                yield chain, block, BlockResult({}, values, statistics, arrays["probes"])

    def add(self, chain: int, block: int, result: BlockResult) -> None:
        with self._writing():
            if result.values:
                draws = {f"v{i}": values for i, values in enumerate(result.values.values())} | {"probes": result.probes}
                self._put("blocks", chain, block, pack(draws), pack(result.statistics))
            self._put("states", chain, block + 1, pack(result.state))
        self.flush()
