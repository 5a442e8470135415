"""A cycle's checkpoint of format version 1. It must open in every later release, so it is never made again."""

import shutil
from pathlib import Path

import numpy as np

import bayesda as bd

OPTIONS = {"background": [0.0], "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 1, "method": "ensemble", "members": 5}
VALUES = np.cos(np.arange(8.0))[:, None]


def run(count, path):
    drift = bd.Discrete(lambda t, x, p: x + 0 * p["idle"])
    options = OPTIONS | {"params": {"idle": 1.0}, "params_sd": {"idle": 1.0}}
    return bd.cycle(drift, np.arange(count), VALUES[:count], 1.0, checkpoint=path, **options)


def test_it_opens_and_goes_on(tmp_path):
    """It holds the windows up to t = 3. The state is constant, so each analysis is a mean with the background."""
    result = run(8, shutil.copy(Path(__file__).with_name("cycle_1.sqlite"), tmp_path))
    np.testing.assert_allclose(result["analysis"][:, 0], (VALUES.cumsum() / np.arange(2, 10))[1:], atol=1e-12)
