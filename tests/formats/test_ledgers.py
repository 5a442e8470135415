"""The first checkpoints with a ledger: version 3 for `sample`, and 2 for `cycle`. They are never made again."""

import io
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from support import assert_moments

import bayesda as bd

HERE = Path(__file__).parent
VALUES = np.cos(np.arange(8.0))[:, None]


def sample(method, path, **options):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 0.001, 0.001), observed=9)
        options |= {"chains": 2, "draws": 500, "starts": 3, "initvals": {"rate": 5.0}, "random_seed": 0}
        return bd.sample(method=method, checkpoint=path, **options)


def cycle(count, path):
    options = {"background": [0.0], "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 1, "max_iterations": 5}
    return bd.cycle(bd.Discrete(lambda t, x, p: x), np.arange(count), VALUES[:count], 1.0, checkpoint=path, **options)


@pytest.mark.filterwarnings("ignore:The (chains have not|effective sample size)")
@pytest.mark.parametrize("method", ["nuts", "smc"])
def test_a_checkpoint_of_sample_resumes_and_keeps_its_draws(method, tmp_path):
    """Each ends with the first block of draws that any chain made."""
    original = HERE / f"vague_{method}_3.sqlite"
    rate = sample(method, shutil.copy(original, tmp_path)).posterior["rate"].values
    with closing(sqlite3.connect(f"file:{original}?mode=ro", uri=True)) as file:
        chain, blob = file.execute("SELECT chain, draws FROM blocks").fetchone()
    stored = np.load(io.BytesIO(blob))["v0"]
    np.testing.assert_array_equal(rate[chain % 2, : len(stored)], stored)
    assert_moments(rate, 9.001 / 1.001, 9.001**0.5 / 1.001)


def test_a_checkpoint_of_cycle_goes_on(tmp_path):
    """It holds the windows up to t = 3. The first has two observations, and each later one has one."""
    exact = [VALUES[:2].sum() / 3]
    for value in VALUES[2:, 0]:
        exact.append((exact[-1] + value) / 2)
    result = cycle(8, shutil.copy(HERE / "cycle_2.sqlite", tmp_path))
    np.testing.assert_allclose(result["analysis"][:, 0], exact, atol=0.03)  # the minimiser's tolerance
