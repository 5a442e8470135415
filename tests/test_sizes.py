"""Sizes that no machine can hold or finish are refused at once, and large ones that fit are not."""

import types

import numpy as np
import psutil
import pymc as pm
import pytest
import xarray as xr

import bayesda as bd
from bayesda._checks import require_feasible

HUGE, MANY = np.broadcast_to(True, (10**6, 10**6)), np.arange(10.0**6)
SMALL, DEGREES = np.ones((4, 4), bool), {"lat": np.arange(4.0), "lon": np.arange(4.0)}
WIDE, LEVELS = np.ones((1000, 1000), bool), MANY - 10**6
GLOBE = xr.DataArray(HUGE, {"lat": MANY / 10**5, "lon": MANY / 10**5})


def cycle(**options):
    usual = {"window": 1.0, "background": np.ones(12), "cov": bd.cov.Diagonal(0.3), "t0": 0, "method": "ensemble"}
    return bd.cycle(bd.dynamics.lorenz96(), [1.0, 2.0], np.ones((2, 12)), 0.5, **usual | options)


def model(size=2):
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("x", shape=size).sum(), observed=1.0)
    return built


STILL = bd.ODE(lambda t, x, p: 0 * x)
CASES = {
    "diffusion": lambda: bd.cov.Diffusion(HUGE, 1.0, 3.0),
    "normalization": lambda: bd.cov.Diffusion(SMALL, 1.0, 1.0, normalization=10**12),
    "spectral": lambda: bd.cov.Spectral((10**7,) * 3, 1.0, 3.0),
    "spherical": lambda: bd.cov.Spherical(*DEGREES.values(), 1e6, truncation=10**7),
    "temporal": lambda: bd.cov.Temporal(MANY, 1.0, "soar"),
    "a range": lambda: bd.cov.Temporal(range(10**13), 1.0),
    "vertical": lambda: bd.cov.Vertical(samples=np.stack([MANY, MANY + 1])),
    "dense": lambda: bd.cov.Dense(HUGE),
    "diagonal": lambda: bd.cov.Diagonal(HUGE),
    "ensemble": lambda: bd.cov.Ensemble(HUGE),
    "separable": lambda: bd.cov.Separable(*[bd.cov.Diagonal(MANY)] * 3),
    "geostrophy": lambda: bd.cov.geostrophic_balance(HUGE, 1.0, 1e-4),
    "atmosphere": lambda: bd.cov.atmospheric_balance(HUGE.shape, 1.0, [0, 1], coriolis=1e-4),
    "shallow water": lambda: bd.dynamics.ShallowWater(HUGE, 1.0, depth=1.0, dt=0.1),
    "primitive": lambda: bd.dynamics.PrimitiveEquations(WIDE, 1.0, LEVELS, None, dt=1),
    "ocean balance": lambda: bd.ocean.balance(WIDE, 1.0, 30.0, LEVELS, 10.0, 35.0),
    "terrain": lambda: bd.ocean.terrain_levels(WIDE, LEVELS, LEVELS, 1.0),
    "map": lambda: bd.ocean.detect_eddies(GLOBE),
    "preparation's grid": lambda: bd.prepare_observations(xr.Dataset(), "x", GLOBE, sd=1),
    "observations": lambda: bd.prepare_observations(xr.Dataset({"x": GLOBE}), "x", xr.DataArray(SMALL, DEGREES), sd=1),
    "members": lambda: cycle(members=np.int64(10**10)),
    "members squared": lambda: cycle(members=10**6),
    "members of 4D-Var": lambda: cycle(members=10**9, method="4dvar"),
    "windows": lambda: cycle(window=1e-12),
    "windows beyond counting": lambda: cycle(shift=1e-300),
    "an early t0": lambda: cycle(t0=-1e12),
    "unknowns": lambda: bd.find_map(model(10**12)),
    "starts": lambda: bd.find_map(model(), starts=10**10),
    "stages": lambda: bd.find_map(model(), stages=10**10),
    "a path": lambda: STILL.simulate(np.ones(10**6), np.arange(10**6), t0=0),
    "a state": lambda: STILL.simulate(np.broadcast_to(1.0, 10**12), [1], t0=0),
    "times": lambda: STILL.simulate(1.0, range(10**12), t0=0),
    "a tape": lambda: bd.ODE(lambda t, x, p: -x, max_steps=10**13)(1.0, [1], t0=0),
    "a population": lambda: STILL.each(np.ones((2, 10**6)), np.arange(10**6), t0=0, member=np.zeros(10**6)),
    "an external result": lambda: bd.External(np.sin, shape=10**13),
    "chains": lambda: bd.sample(model(), chains=10**10),
    "tuning": lambda: bd.sample(model(), tune=10**14),
    "draws": lambda: bd.find_map(model()).sample(10**13),
    "draws for an sd": lambda: bd.find_map(model()).sd("x", draws=10**10),
}


@pytest.mark.parametrize("case", CASES)
def test_an_absurd_size_is_refused(case):
    with pytest.raises(bd.InputError, match=r"would take at least .* (GB of memory|days)"):
        CASES[case]()


def test_a_length_in_the_wrong_unit_is_refused():
    with pytest.raises(bd.InputError, match="same unit"):
        bd.cov.Diffusion(SMALL, 0.1, 1e5)


def test_a_filter_far_wider_than_its_map_gives_the_mean():
    field = xr.DataArray(np.arange(4.0).repeat(4).reshape(4, 4), DEGREES)
    np.testing.assert_allclose(bd.ocean.smooth(field, 1e15), 1.5)


def test_the_limit_is_the_memory_that_is_free(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=3e8))
    monkeypatch.setattr(psutil, "swap_memory", lambda: types.SimpleNamespace(free=1e8))
    require_feasible("This", "", floats=4.9e7, seconds=5e5)
    with pytest.raises(bd.InputError, match="0.408 GB of memory, but 0.4 GB is free. Use less."):
        require_feasible("This", "Use less.", floats=5.1e7)
