import numpy as np
import pytest
from support import assert_transpose

import bayesda as bd
from bayesda import cov

RNG = np.random.default_rng(0)
HEIGHTS = np.array([0.0, 1000, 2000, 3000])


def assert_invertible(balance, x):
    assert_transpose(balance)
    assert_transpose(balance.inverse)
    np.testing.assert_allclose(balance.inverse @ (balance @ x.ravel()), x.ravel(), atol=1e-9)


def test_a_geostrophic_increment_stands_still_in_shallow_water_to_second_order():
    drifts = []
    for n in (40, 80):
        (y, x), water = np.indices((n, n)) * 40 / n, np.ones((n, n))
        balance, bump = cov.geostrophic_balance(water, 40 / n, 0.3, 2.0), np.zeros((3, n, n))
        bump[0] = 1e-6 * np.exp(-((x - 20) ** 2 + (y - 20) ** 2) / 40)
        system = bd.dynamics.ShallowWater(water, 40 / n, depth=1, gravity=2.0, coriolis=0.3, dt=0.1)
        states = (balance @ bump.ravel()).reshape(bump.shape), bump
        balanced, unbalanced = (np.abs(system.simulate(s, [10], t0=0)[0, 0] - s[0]).max() for s in states)
        drifts.append(balanced / unbalanced)
    assert drifts[1] < 0.02 and drifts[0] / drifts[1] == pytest.approx(4, rel=0.1)
    assert_invertible(balance, RNG.normal(size=bump.shape))


def test_the_atmosphere_by_formula():
    balance = cov.atmospheric_balance((64, 64), 5e4, HEIGHTS, coriolis=1e-4)
    k, x, control = 2 * np.pi / (64 * 5e4), 5e4 * np.arange(64), np.zeros((3, 4, 64, 64))
    amplitude = 1e6 * (1 + HEIGHTS / 3000)[:, None, None]
    control[0], control[1] = amplitude * np.sin(k * (x + 2.5e4)), 1e5 * np.sin(k * x)
    fields = balance.split(balance @ control.ravel())
    pi = 1e-4 * amplitude * np.sin(k * x) / (1004 * 300)
    exner = (1 - 9.81 * HEIGHTS / (1004 * 300))[:, None, None]
    expected = {
        "u": 1e5 * k * np.cos(k * (x + 2.5e4)),
        "v": amplitude * k * np.cos(k * x),
        "pi": pi,
        "T": exner * 1004 * 300**2 / 9.81 * pi[0] / 3000 + 300 * pi,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(fields[name], np.broadcast_to(values, (4, 64, 64)), atol=2e-3 * np.abs(values).max())


@pytest.mark.parametrize("by_regression", [False, True])
def test_the_atmospheres_inverse(by_regression):
    source = {"samples": RNG.normal(size=(9, 3, 4, 6, 8))} if by_regression else {"coriolis": np.linspace(1, 2, 6)}
    control = RNG.normal(size=(3, 4, 6, 8))
    assert_invertible(
        cov.atmospheric_balance((6, 8), (1.0, 2.0), HEIGHTS, **source),
        control - control.mean(axis=(2, 3), keepdims=True),
    )


def test_regression_recovers_the_coupling_and_leaves_uncorrelated_parts():
    slopes, samples = RNG.normal(size=(2, 4, 4)), RNG.normal(size=(400, 3, 4, 25))
    samples[:, 1:] = 0.01 * samples[:, 1:] + np.einsum("vij,sjn->svin", slopes, samples[:, 0])
    balance = cov.Balance.regression(samples)
    unit = np.zeros((3, 4, 25))
    unit[0, 2, 7] = 1
    np.testing.assert_allclose((balance @ unit.ravel()).reshape(unit.shape)[1:, :, 7], slopes[:, :, 2], atol=5e-4)
    assert_invertible(balance, samples[0])
