"""Spherical harmonics against SciPy's, and against closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import roots_legendre, sph_harm_y
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.transforms import SphericalHarmonics

GRIDS = {
    "Gaussian": (np.degrees(np.arcsin(roots_legendre(8)[0])), np.arange(16) * 22.5),
    "with poles, southwards": (np.linspace(90, -90, 10), np.arange(18) * 20 - 180),
    "cell centres, westwards": (np.arange(-80, 90, 20), 7 - np.arange(20) * 18),
}


@pytest.fixture(params=GRIDS)
def sphere(request):
    return SphericalHarmonics(*GRIDS[request.param], radius=2.0)


def angles(sphere):
    return np.meshgrid(np.radians(sphere.lat), np.radians(sphere.lon), indexing="ij")


def test_the_harmonics_are_scipys_and_analysis_undoes_them(sphere):
    lat, lon = angles(sphere)
    degree, order = sphere.degree[:, None, None], sphere.order[:, None, None]
    harmonics = sph_harm_y(degree, abs(order), np.pi / 2 - lat, lon) * (-1.0) ** order * np.sqrt(4 * np.pi)
    expected = np.where(order < 0, harmonics.imag, harmonics.real) * np.where(order, np.sqrt(2), 1)
    units = np.eye(degree.size)
    assert sphere.truncation >= 7
    np.testing.assert_allclose(sphere.synthesis(units), expected, atol=1e-12)
    np.testing.assert_allclose(sphere.analysis(expected), units, atol=1e-12)


def test_the_gradient_of_a_polynomial_up_to_the_poles(sphere):
    lat, lon = angles(sphere)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    slope = np.stack([1 + y * z, x * z + 2 * z**2, x * y + 4 * y * z])
    east = np.stack([-np.sin(lon), np.cos(lon), 0 * lon])
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
    found = sphere.gradient(sphere.analysis(x + x * y * z + 2 * y * z**2))
    np.testing.assert_allclose(found, [(slope * unit).sum(0) / 2 for unit in (east, north)], atol=1e-12)


def test_winds_give_back_their_vorticity_and_divergence(sphere):
    given = np.random.default_rng(0).normal(size=(2, sphere.degree.size)) * (sphere.degree > 0)
    winds = sphere.winds(*given)
    np.testing.assert_allclose([sphere.vorticity(*winds), sphere.divergence(*winds)], given, atol=1e-11)
    lat, _ = angles(sphere)
    np.testing.assert_allclose(sphere.synthesis(sphere.vorticity(np.cos(lat), 0 * lat)), np.sin(lat), atol=1e-12)


def test_tensors_give_the_same_with_derivatives():
    sphere = SphericalHarmonics(*GRIDS["with poles, southwards"], 4, radius=1.0)

    def advected(c):
        u, v = sphere.winds(c, c[::-1])
        return sphere.divergence(u * sphere.synthesis(c), v) + sphere.analysis(u**2)

    c, symbol = np.random.default_rng(0).normal(size=(2, 25)), pt.tensor(shape=(2, 25))
    np.testing.assert_allclose(lowered([symbol], [advected(symbol)])(c)[0], advected(c), atol=1e-11)
    free = pt.dmatrix()
    np.testing.assert_allclose(advected(free).eval({free: c}, mode="FAST_COMPILE"), advected(c), atol=1e-11)
    assert_derivatives(advected, c)


def test_a_rossby_haurwitz_wave_drifts_west_at_its_known_speed():
    sphere = SphericalHarmonics.gaussian(10, radius=1.0)
    lat, lon = angles(sphere)

    def tendency(t, vorticity, p):
        u, v = sphere.winds(vorticity)
        absolute = sphere.synthesis(vorticity) + 2 * np.sin(lat)
        return -sphere.divergence(u * absolute, v * absolute)

    def wave(t):  # of degree 5
        return np.cos(lat) ** 4 * np.sin(lat) * np.cos(4 * (lon + 2 * t / 30))

    system = bd.ODE(tendency, dt=0.02)
    later = system.simulate(sphere.analysis(wave(0)), [3.0], t0=0)[0]
    np.testing.assert_allclose(sphere.synthesis(later), wave(3), atol=1e-9)


def test_products_are_not_aliased_on_the_gaussian_grid():
    coarse, fine = SphericalHarmonics.gaussian(31), SphericalHarmonics.gaussian(62)
    c = np.random.default_rng(0).normal(size=32**2)
    exact = fine.analysis(fine.synthesis(np.pad(c, (0, 63**2 - c.size))) ** 2)[: c.size]
    assert (coarse.lat.size, coarse.lon.size) == (48, 96)
    np.testing.assert_allclose(coarse.analysis(coarse.synthesis(c) ** 2), exact, atol=1e-9)


def test_pymc_has_the_same_gradient():
    sphere = SphericalHarmonics.gaussian(2)
    with pm.Model() as model:
        pm.Potential("fit", sphere.synthesis(pm.Flat("c", shape=9))[0].sum())
    expected = sphere.synthesis(np.eye(9))[:, 0].sum(1)
    np.testing.assert_allclose(model.compile_dlogp()({"c": np.ones(9)}), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lat, lon: SphericalHarmonics(lat[:6], lon), "whole globe"),
        (lambda lat, lon: SphericalHarmonics(lat, np.linspace(0, 360, 19)), "repeats the first"),
        (lambda lat, lon: SphericalHarmonics(lon, lat), "latitude first"),
        (lambda lat, lon: SphericalHarmonics(lat, lon, 9), "only to degree 8"),
        (lambda lat, lon: SphericalHarmonics(lat, lon).analysis(np.zeros((18, 10))), r"must end with \(10, 18\)"),
        (lambda lat, lon: SphericalHarmonics(lat, lon).synthesis(np.full(81, np.nan)), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(bd.InputError, match=message):
        call(*GRIDS["with poles, southwards"])
