"""Files as format version 1 wrote them. They must open in every later release, so they are never made again."""

import io
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from support import assert_moments

import bayesda as bd

HERE = Path(__file__).parent
OPTIONS = {"chains": 2, "tune": 200, "random_seed": 0}
DRAWS = {"nuts": 750, "am": 2100, "pcn": 2100}


def model():
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("x", 1, 2), 2, observed=3)
        pm.Gamma("rate", 20, 10)
    return built


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
@pytest.mark.parametrize("method", DRAWS)
def test_a_checkpoint_resumes_and_keeps_its_draws(method, tmp_path):
    """Each holds the first block of draws of its first chain."""
    path = shutil.copy(HERE / f"{method}.sqlite", tmp_path)
    posterior = bd.sample(model(), method=method, draws=DRAWS[method], checkpoint=path, **OPTIONS).posterior
    with closing(sqlite3.connect(f"file:{HERE / method}.sqlite?mode=ro", uri=True)) as original:
        stored = np.load(io.BytesIO(original.execute("SELECT draws FROM blocks").fetchone()[0]))["v0"]
    np.testing.assert_array_equal(posterior["x"][0, : len(stored)], stored)
    assert_moments(posterior["x"], 2, 2**0.5)
    assert_moments(posterior["rate"], 2, 0.2**0.5)


def test_results_and_a_normalisation_open():
    assert az.from_netcdf(HERE / "posterior.nc").observed_data["y"] == 3
    with xr.open_datatree(HERE / "analysis.nc") as tree:
        assert tree["x"] == pytest.approx(2) and tree["bayesda/minima"]["converged"].all()
    loaded = bd.cov.Diffusion(np.ones(5), 1.0, 2.0, normalization=HERE / "normalization.nc")
    np.testing.assert_allclose(np.diag(loaded @ np.eye(5)), 1)
