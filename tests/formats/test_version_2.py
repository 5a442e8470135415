"""Checkpoints as format version 2 wrote them. They must open in every later release, so they are never made again."""

import io
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from support import mcse

import bayesda as bd

HERE = Path(__file__).parent
OPTIONS = {"chains": 2, "tune": 200, "draws": 750, "random_seed": 0}


def two_modes():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") ** 2, 0.1, observed=1)
    return model


def hierarchy():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.HalfNormal("spread"), shape=3), 1, observed=np.zeros(3))
    return model


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
@pytest.mark.parametrize(("build", "method"), [(two_modes, "nuts"), (hierarchy, "nuts"), (two_modes, "smc")])
def test_a_checkpoint_resumes_and_keeps_its_draws(build, method, tmp_path):
    """Each ends with the first block of draws that any chain made."""
    original = HERE / f"{build.__name__}_{method}_2.sqlite"
    draws = bd.sample(build(), method=method, var_names=["x"], checkpoint=shutil.copy(original, tmp_path), **OPTIONS)
    with closing(sqlite3.connect(f"file:{original}?mode=ro", uri=True)) as file:
        chain, blob = file.execute("SELECT chain, draws FROM blocks").fetchone()
    stored, x = np.load(io.BytesIO(blob))["v0"], draws.posterior["x"].values
    np.testing.assert_array_equal(x[chain, : len(stored)], stored)
    assert (np.abs(x.mean(axis=(0, 1))) < 4.5 * mcse(x)).all()  # both posteriors are symmetric
