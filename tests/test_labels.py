"""Masks, periodic axes and labelled fields mean the same to every function that takes them."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from support import dense

import bayesda as bd
from bayesda import cov

RNG = np.random.default_rng(0)
# Square, so that a transposed or reversed field has the right shape.
WATER = xr.DataArray(np.ones((6, 6), bool), {"lat": 20 + np.arange(6) / 10, "lon": 110 + np.arange(6) / 10})
FIELD = WATER.copy(data=RNG.uniform(1, 2, (6, 6)))
MEMBERS = xr.DataArray(RNG.normal(size=(4, 6, 6)), {"member": range(4), **WATER.coords})
CORRELATION = cov.Diffusion(WATER, 1.0, (1.0, 2.0))
STILL = bd.Discrete(lambda t, x, p: x)


def cycled(background=FIELD, values=MEMBERS[:1], sd=1.0):
    found = bd.cycle(STILL, [1], values, sd, background=background, cov=CORRELATION, t0=0, window=1)
    return found["analysis"].transpose("time", "lat", "lon").values


def background_mean(mean):
    with pm.Model() as model:
        return bd.Background("x", mean, CORRELATION).eval({model["x_control"]: np.zeros(36)}, mode="FAST_COMPILE")


def checked_against(background):
    options = {"sd": 1, "background": background, "max_departure": 1e-9}
    return bd.prepare_observations(FIELD.to_dataset(name="v"), "v", WATER, **options)["value"].values


def ocean_balance(mask=WATER, lat=WATER["lat"], temperature=(5.0, 15.0), **options):
    return bd.ocean.balance(mask, 1e4, lat, [-200, -100, 0], temperature, [34, 35], **options)


PAIRINGS = {
    "Background": (FIELD, background_mean),
    "Scaled": (FIELD, lambda sd: dense(cov.Scaled(CORRELATION, sd))),
    "spacing": (FIELD, lambda dx: dense(cov.Diffusion(WATER, (1.0, dx), 2.0))),
    "coriolis": (FIELD, lambda f: dense(cov.geostrophic_balance(WATER, 1.0, f))),
    "Ensemble": (MEMBERS, lambda members: dense(cov.Ensemble(members, CORRELATION))),
    "cycle's background": (FIELD, cycled),
    "cycle's values": (MEMBERS[:1], lambda values: cycled(values=values)),
    "cycle's sd": (FIELD, lambda sd: cycled(sd=sd)),
    "prepare_observations": (FIELD, checked_against),
    "mixed layer": (FIELD, lambda depth: dense(ocean_balance(mixed_layer=33 * depth))),
    "temperature": (MEMBERS[:2], lambda temperature: dense(ocean_balance(temperature=temperature))),
}


@pytest.mark.parametrize("name", PAIRINGS)
def test_fields_are_paired_by_their_labels(name):
    field, use = PAIRINGS[name]
    expected = use(field.values if name != "cycle's background" else field)
    np.testing.assert_allclose(use(field.transpose(..., "lon", "lat")), expected, atol=1e-12)
    np.testing.assert_allclose(use(field.assign_coords(lat=field["lat"].astype("float32"))), expected, atol=1e-12)
    for other in (field.isel(lat=slice(None, None, -1)), field.assign_coords(lon=field["lon"] + 0.05)):
        with pytest.raises(bd.InputError, match="different grids"):
            use(other)


@pytest.mark.parametrize("members", [MEMBERS.transpose(..., "lon", "lat"), MEMBERS.isel(lat=slice(None, None, -1))])
def test_covariances_laid_out_differently_are_not_mixed(members):
    with pytest.raises(bd.InputError, match="different grids"):
        cov.Hybrid(CORRELATION, cov.Ensemble(members), 0.5)
    assert cov.Blocks([CORRELATION, cov.Ensemble(members)]).like is None
    assert cov.Blocks([CORRELATION, cov.Ensemble(MEMBERS)]).like.dims == ("variable", "lat", "lon")


def test_labels_that_nobody_chose_do_not_count():
    unnamed = cov.Ensemble(xr.DataArray(MEMBERS.values), cov.Diffusion(xr.DataArray(WATER.values), 1.0, (1.0, 2.0)))
    np.testing.assert_allclose(dense(unnamed), dense(cov.Ensemble(MEMBERS, CORRELATION)))
    members = MEMBERS.expand_dims({"variable": ["u", "v"]}, 1)
    assert cov.Hybrid(cov.Blocks([CORRELATION] * 2), cov.Ensemble(members), 0.5).field_shape == (2, 6, 6)


ROTATING = {
    "ShallowWater": lambda mask, **options: bd.dynamics.ShallowWater(mask, 1.0, depth=1, dt=0.1, **options).mask,
    "geostrophic_balance": lambda mask, **options: dense(cov.geostrophic_balance(mask, 1.0, 1.0, **options)),
}
ON_A_GRID = ROTATING | {"Diffusion": lambda mask, **options: dense(cov.Diffusion(mask, 1.0, 1.0, **options))}


@pytest.mark.parametrize("build", [*ROTATING.values(), ocean_balance])
def test_a_mirrored_grid_is_refused_where_the_earth_turns(build):
    for mask in (WATER.T, WATER.isel(lat=slice(None, None, -1)), WATER.isel(lon=slice(None, None, -1))):
        with pytest.raises(bd.InputError, match="northwards"):
            build(mask)


def test_falling_latitudes_are_refused_without_labels_too():
    with pytest.raises(bd.InputError, match="northwards"):
        ocean_balance(WATER.values, WATER["lat"].values[::-1])


@pytest.mark.parametrize("build", ON_A_GRID.values(), ids=ON_A_GRID)
def test_periodic_axes_by_name_or_number(build):
    expected = build(WATER, periodic=["x"])
    assert not np.allclose(expected, build(WATER, periodic=["y"])) and not np.allclose(expected, build(WATER))
    for same in ([-1], [1], "x", -1):
        np.testing.assert_array_equal(build(WATER, periodic=same), expected)
    for wrong in ((False, True), True, [2], ["z"]):
        with pytest.raises(bd.InputError, match="periodic"):
            build(WATER, periodic=wrong)


def observed_value(mask):
    with pm.Model():
        seen = bd.observe("y", FIELD.values, [1.0], 1.0, at={"y": [2], "x": [1.3]}, mask=mask)
    return seen.owner.inputs[2].eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("build", [*ON_A_GRID.values(), observed_value])
def test_nan_in_a_mask_is_land(build):
    water = np.ones((6, 6), bool)
    water[2, 2] = False
    assert not np.allclose(build(water), build(WATER))
    for same in (np.where(water, 1, np.nan), np.ma.masked_array(np.ones((6, 6), int), ~water)):
        np.testing.assert_array_equal(build(same), build(water))
    with pytest.raises(bd.InputError, match="notnull"):
        build(FIELD.where(water))


def test_a_single_observation_must_lie_on_the_grid():
    assert cov.single_observation(CORRELATION, {"lat": 20.22, "lon": 110.54}).attrs["index"] == [2, 5]
    with pytest.raises(bd.InputError, match="not one element"):
        cov.single_observation(CORRELATION, {"lat": 20.2, "lon": -110})


def test_masked_numbers_are_missing():
    assert np.isnan(bd.ocean.coriolis(np.ma.masked_equal([10, -999], -999))).tolist() == [False, True]
    for sd in (np.ma.masked_equal([1.0, 9.0], 9.0), [1.0, 1.0, 1.0]):
        with pm.Model(), pytest.raises(bd.InputError, match="sd"):
            bd.observe("y", np.arange(3.0), [1.0, 2.0], sd, at={"x": [0.3, 1]})
