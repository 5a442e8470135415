"""R-hat and ESS, of every element."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import signal

import bayesda as bd
from bayesda.diagnostics._chains import health_of
from bayesda.diagnostics._mixing import rhat_and_ess
from bayesda.report._page import _is_worst


@pytest.mark.parametrize(("chains", "length"), [(4, 1000), (2, 101), (3, 9), (1, 400)])
def test_the_numbers_are_those_of_arviz(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length, 12))
    smooth = [signal.lfilter([1], [1, -memory], noise, axis=1) for memory in (-0.7, 0, 0.6, 0.995)]
    draws = np.concatenate([*smooth, np.round(2 * smooth[2]), np.exp(9 * noise)], axis=2)
    halves = draws if chains > 1 else draws.reshape(2, length // 2, -1)
    whole, split = (xr.Dataset({"x": (("chain", "draw", "element"), own)}) for own in (draws, halves))
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, az.rhat(split)["x"], rtol=1e-9)
    np.testing.assert_allclose(ess, az.ess(whole)["x"], rtol=1e-9)


@pytest.mark.parametrize("place", [(0, 1), (217, 2), (399, 1)])
def test_any_one_stuck_element_is_named_beside_land(place):
    draws = np.random.default_rng(0).normal(size=(4, 300, 400, 3))
    draws[:, :, 5], draws[:, :, 6] = np.nan, 0
    assert health_of({"x": draws}).problems == []
    draws[(0, slice(None), *place)] += 2
    assert f"'x' at {list(place)}" in health_of({"x": draws}).problems[0]


def test_a_deterministic_is_judged_and_what_is_not_stored_is_named():
    with pm.Model():
        pm.Normal("free")
        side = pm.Normal("side", 0, 3)
        pm.Normal("y", side**2, 0.1, observed=4.0)
        pm.Deterministic("double", 2 * side)
        with pytest.warns(bd.BayesdaWarning) as caught:
            result = bd.sample(method="am", var_names=["free", "double"], random_seed=0)
        assert any("R-hat" in str(w.message) and "'double'" in str(w.message) for w in caught)
        assert result.posterior.attrs["not_judged"] == "side"
        assert "leave out side" in bd.compare(bd.find_map(random_seed=0), result).verdict


def test_the_report_keeps_the_worst_rows():
    table = pd.DataFrame({"r_hat": 1.0, "ess_bulk": 900.0, "distance": np.nan, "sd_ratio": 1.1}, range(100))
    table.loc[13, "r_hat"], table.loc[41, "ess_bulk"], table.loc[77, "sd_ratio"] = 1.5, 8, 0.5
    assert list(np.flatnonzero(_is_worst(table))) == [13, 41, 77]
