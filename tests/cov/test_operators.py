"""Each covariance against its dense definition."""

import importlib
import pkgutil
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.linalg
import scipy.sparse.linalg
import xarray as xr
from support import assert_moments, assert_transpose, dense

import bayesda as bd
from bayesda import cov

RNG = np.random.default_rng(0)
WATER = np.ones((6, 7), bool)
WATER[:, 4], WATER[2, 1] = False, False  # two basins, and an island
DY, DX, DZ = RNG.uniform(1, 2, 6), RNG.uniform(1, 2, (6, 7)), np.array([1.0, 2, 4])
DEEP = np.stack([WATER, WATER, WATER & (np.arange(7) > 0)])
MEMBERS, LEVELS = RNG.normal(size=(5, 3, 6, 7)), np.array([0.0, 1, 3])
LAT, LON = np.linspace(-80, 80, 5), np.arange(0, 360, 60.0)


def unit_diagonal(matrix):
    scale = np.divide(1, np.sqrt(np.diag(matrix)), out=np.zeros(len(matrix)), where=np.diag(matrix) > 0)
    return matrix * np.outer(scale, scale)


def diffusion_root(water, sizes, axes, length, periodic=False):
    """L^½ W^-½ along some axes, cell by cell."""
    volume = np.prod([np.broadcast_to(sizes[axis], water.shape) for axis in axes], axis=0)
    laplacian, number = np.zeros((water.size, water.size)), np.arange(water.size).reshape(water.shape)
    for here in map(tuple, np.argwhere(water)):
        for axis in axes:
            there = tuple((np.array(here) + np.eye(water.ndim, dtype=int)[axis]) % water.shape)
            if water[there] and (periodic or there[axis]):
                along = np.broadcast_to(sizes[axis], water.shape)
                flux = (volume[here] / along[here] + volume[there] / along[there]) / (along[here] + along[there])
                for a, b in ((here, there), (there, here)):
                    laplacian[number[a], [number[a], number[b]]] += np.array([-flux, flux]) / volume[a]
    return scipy.linalg.expm(length**2 / 4 * laplacian) * (water / np.sqrt(volume)).ravel()


def squared(root):
    return unit_diagonal(root @ root.T)


def periodic_matrix(function):
    y, x = np.indices((6, 7)).reshape(2, -1)
    images = [(6 * j, 7 * i) for j in range(-7, 8) for i in range(-7, 8)]
    return unit_diagonal(sum(function(np.hypot(y[:, None] - y + j, 2 * (x[:, None] - x + i)) / 1.2) for j, i in images))


def chords():
    lat, lon = (np.radians(v).ravel() for v in np.meshgrid(LAT, LON, indexing="ij"))
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.linalg.norm(points[:, None] - points, axis=2) / 0.6


def leading(matrix, count):
    values, vectors = np.linalg.eigh(matrix)
    return squared(vectors[:, -count:] * np.sqrt(values[-count:].clip(0)))


FLAT = cov.Diffusion(WATER, (DY, DX), 2.0)
FLAT_MATRIX = squared(diffusion_root(WATER, (DY[:, None], DX), (0, 1), 2.0))
VERTICAL, SAMPLE = 1 / (1 + 0.3 * np.subtract.outer(LEVELS, LEVELS) ** 2), np.cov(MEMBERS.reshape(5, -1).T)
PROFILES = np.moveaxis(MEMBERS, 1, -1).cumsum(axis=-1)
STATIC = cov.Blocks([FLAT, 4 * FLAT, cov.Scaled(FLAT, DX)])
STATIC_MATRIX = scipy.linalg.block_diag(FLAT_MATRIX, 4 * FLAT_MATRIX, np.outer(DX, DX) * FLAT_MATRIX)
BALANCE = cov.geostrophic_balance(WATER, (DY, DX), 2.0, 1.0)
K, SHARED_ALPHA = dense(BALANCE), np.kron(np.ones((3, 3)), FLAT_MATRIX)
SIZES = (DZ[:, None, None], DY[:, None], DX)

CASES = {
    "diagonal": lambda: (cov.Diagonal(DX), np.diag(DX.ravel() ** 2)),
    "dense, singular": lambda: (cov.Dense(SAMPLE), SAMPLE),
    "diffusion 1-D": lambda: (
        cov.Diffusion(WATER[0], DX[0], 2.0),
        squared(diffusion_root(WATER[0], [DX[0]], [0], 2.0)),
    ),
    "diffusion 2-D": lambda: (FLAT, FLAT_MATRIX),
    "diffusion, periodic": lambda: (
        cov.Diffusion(WATER, 1.0, 1.0, periodic=[0, 1]),
        squared(diffusion_root(WATER, (1.0, 1.0), (0, 1), 1.0, True)),
    ),
    "diffusion 3-D": lambda: (
        cov.Diffusion(DEEP, (DZ, DY, DX), (3.0, 2.0, 2.0)),
        squared(diffusion_root(DEEP, SIZES, (1, 2), 2.0) @ diffusion_root(DEEP, SIZES, [0], 3.0)),
    ),
    "diffusion, levels alike": lambda: (
        cov.Diffusion(np.stack([WATER] * 3), (DZ, DY, DX), (3.0, 2.0, 2.0)),
        np.kron(squared(diffusion_root(np.ones(3, bool), [DZ], [0], 3.0)), FLAT_MATRIX),
    ),
    "gaussian": lambda: (cov.Spectral((6, 7), (1, 2), 1.2), periodic_matrix(lambda r: np.exp(-(r**2) / 2))),
    "soar": lambda: (cov.Spectral((6, 7), (1, 2), 1.2, "soar"), periodic_matrix(lambda r: (1 + r) * np.exp(-r))),
    "sphere": lambda: (cov.Spherical(LAT, LON, 0.6, truncation=20, radius=1), np.exp(-(chords() ** 2) / 2)),
    "vertical": lambda: (cov.Vertical(LEVELS, 0.3, share=0.9), leading(VERTICAL, 2)),
    "vertical, sampled": lambda: (cov.Vertical(samples=PROFILES), np.corrcoef(PROFILES.reshape(-1, 3).T)),
    "vertical localisation": lambda: (
        cov.Vertical(LEVELS, 0.3, samples=PROFILES),
        leading(np.sqrt(VERTICAL * np.corrcoef(PROFILES.reshape(-1, 3).T)), 3),
    ),
    "time by space": lambda: (
        cov.Separable(cov.Temporal(LEVELS, 2.0), FLAT),
        np.kron(np.exp(-np.abs(np.subtract.outer(LEVELS, LEVELS)) / 2), FLAT_MATRIX),
    ),
    "blocks": lambda: (STATIC, STATIC_MATRIX),
    "balanced": lambda: (cov.Balanced(STATIC, BALANCE), K @ STATIC_MATRIX @ K.T),
    "ensemble": lambda: (cov.Ensemble(MEMBERS), SAMPLE),
    "alpha 3-D": lambda: (
        cov.Ensemble(MEMBERS, cov.Separable(cov.Vertical(LEVELS, 0.3, modes=2), FLAT)),
        SAMPLE * np.kron(leading(VERTICAL, 2), FLAT_MATRIX),
    ),
    "unbalanced alpha": lambda: (
        cov.Ensemble(MEMBERS, FLAT, balance=BALANCE),
        K @ (np.linalg.solve(K, np.linalg.solve(K, SAMPLE).T) * SHARED_ALPHA) @ K.T,
    ),
    "hybrid": lambda: (
        cov.Hybrid(STATIC, cov.Ensemble(MEMBERS, FLAT), 0.7),
        0.3 * STATIC_MATRIX + 0.7 * SAMPLE * SHARED_ALPHA,
    ),
}
MODULES = [importlib.import_module(f"bayesda.cov.{found.name}") for found in pkgutil.iter_modules(cov.__path__)]
CASES |= {module.__name__: module._example for module in MODULES if hasattr(module, "_example")}


def test_every_covariance_has_a_case():
    kinds = {kind for kind in cov.Covariance.__subclasses__() if kind.__module__.startswith("bayesda")}
    assert kinds - {type(case()[0]) for case in CASES.values()} == {cov.Scaled, cov.Temporal}  # parts of others' cases


@pytest.mark.parametrize("name", CASES)
def test_the_dense_definition_and_the_transpose(name):
    operator, matrix = CASES[name]()
    assert_transpose(operator.sqrt)
    np.testing.assert_allclose(dense(operator), matrix, atol=1e-8)
    np.testing.assert_allclose(operator @ np.eye(len(matrix))[:, :3], matrix[:, :3], atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_every_method_gives_a_column_of_b(name):
    operator, matrix = CASES[name]()
    gain = matrix[:, 1] / (matrix[1, 1] + 0.25)
    with pm.Model():
        pm.Normal("y", bd.Background("x", 0.0, operator).ravel()[1], 0.5, observed=2)
        for method in ("lbfgs", "incremental", "dual"):
            np.testing.assert_allclose(bd.find_map(method=method, starts=1).point["x"].ravel(), 2 * gain, atol=1e-6)
        if name in ("diffusion 3-D", "sphere", "hybrid"):
            draws = bd.sample(draws=1500, chains=2, starts=1, random_seed=0).posterior["x"].values.reshape(2, 1500, -1)
            assert_moments(draws[..., 1:3], 2 * gain[1:3], np.sqrt(np.diag(matrix) - gain * matrix[1])[1:3])
    index = np.unravel_index(1, operator.field_shape)
    np.testing.assert_allclose(cov.single_observation(operator, index, 2, 0.5).values.ravel(), 2 * gain, atol=1e-8)


def test_diffusion_is_gaussian_in_open_water_unit_by_coasts_and_stops_at_land():
    water = np.ones((90, 100), bool)
    water[:, 80] = False
    correlation = cov.Diffusion(water, 2.0, 8.0, periodic=[0])
    y, x = np.indices(water.shape)
    gaps = [
        np.abs(
            cov.single_observation(operator, (45, 40)) - np.exp(-((y - 45) ** 2 + (x - 40) ** 2) / (2 * cells**2))
        ).max()
        for operator, cells in ((correlation, 4), (cov.Diffusion(water, 1.0, 8.0), 8))
    ]
    assert gaps[1] < 0.01 and gaps[0] / gaps[1] == pytest.approx(4, rel=0.1)  # second order in the cell size
    for point in [(0, 0), (89, 79), (45, 79), (77, 30)]:
        column = (correlation @ ((y == point[0]) & (x == point[1])).ravel()).reshape(water.shape)
        assert column[point] == pytest.approx(1, abs=1e-9) and not column[:, 80:].any()


def test_a_grid_large_enough_to_be_swept_in_bands_matches_scipy():
    rng = np.random.default_rng(1)
    water, length = rng.random((190, 200)) > 0.1, 3.0
    cells, laplacian = np.arange(water.size).reshape(water.shape), 0
    for here, there in ((cells[:-1], cells[1:]), (cells, np.roll(cells, -1, 1))):
        identity = scipy.sparse.eye_array(water.size, format="csr")
        both = water.ravel()[here] & water.ravel()[there]
        difference = identity[there[both]] - identity[here[both]]
        laplacian -= difference.T @ difference
    correlation, v = cov.Diffusion(water, 1.0, length, periodic="x", normalization=20), rng.normal(size=water.size)
    exact = correlation.normalization.ravel() * scipy.sparse.linalg.expm_multiply(length**2 / 4 * laplacian, v)
    np.testing.assert_allclose(correlation.sqrt @ v, exact, rtol=0, atol=1e-9 * np.abs(exact).max())


def test_closer_probes_leave_under_one_percent(monkeypatch):
    water = RNG.random((60, 60)) > 0.03
    exact = cov.Diffusion(water, 1.0, 4.0).normalization
    monkeypatch.setattr("bayesda.cov._normalizing._AFFORDABLE_PASSES", 0)
    assert 0 < np.abs(cov.Diffusion(water, 1.0, 4.0).normalization[water] / exact[water] - 1).max() < 0.01


@pytest.mark.parametrize("count", [25, 400])
def test_the_randomised_normalisation_errs_by_one_over_root_2m(count):
    exact, estimate = (cov.Diffusion(np.ones((80, 80)), 1.0, 1.0, normalization=m).normalization for m in (None, count))
    assert np.sqrt(np.mean((estimate / exact - 1) ** 2)) == pytest.approx((2 * count) ** -0.5, rel=0.12)


def test_a_normalisation_is_saved_loaded_and_refused_elsewhere(tmp_path):
    first = cov.Diffusion(DEEP, (DZ, DY, DX), 2.0, normalization=5)
    first.save_normalization(path := tmp_path / "factors.nc")
    np.testing.assert_array_equal(dense(cov.Diffusion(DEEP, (DZ, DY, DX), 2.0, normalization=path)), dense(first))
    with pytest.raises(bd.InputError, match="another length"):
        cov.Diffusion(DEEP, (DZ, DY, DX), 2.1, normalization=path)


def test_truncation_shortens_the_control_and_keeps_the_unit_diagonal():
    for operator, size in (
        (cov.Spectral((6, 7), 1, 1, truncation=1), 9),
        (cov.Spherical(LAT, LON, 2e6, "soar", truncation=3), 16),
    ):
        assert operator.sqrt.shape[1] == size
        np.testing.assert_allclose(np.diag(dense(operator)), 1)
    soar = dense(cov.Spherical(LAT, LON, 0.6, "soar", truncation=120, radius=1))
    np.testing.assert_allclose(soar, (1 + chords()) * np.exp(-chords()), atol=1e-5)


def test_memory_does_not_grow_with_the_members():
    peaks = []
    for count in (4, 40):
        root = cov.Ensemble(RNG.normal(size=(count, 3, 100, 100)), cov.Spectral((100, 100), 1, 10, truncation=4)).sqrt
        tracemalloc.start()
        root.rmatvec(root.matvec(np.ones(root.shape[1])))
        peaks.append(tracemalloc.get_traced_memory()[1] - 16 * root.shape[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]


def test_monthly_sd():
    time = pd.date_range("2001-01-01", "2002-12-31")
    run = xr.DataArray(RNG.normal(size=(time.size, 2)), {"time": time, "x": [0, 1]})
    np.testing.assert_allclose(cov.monthly_sd(run).sel(month=2), run.values[time.month == 2].std(axis=0, ddof=1))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: cov.Diffusion(WATER, 1.0, -2.0), "length must be a positive"),
        (lambda: cov.Spectral(8, 1.0, -2.0), "length must be a positive"),
        (lambda: cov.Spherical(LAT, LON, 500.0), "same unit as radius"),
        (lambda: cov.Hybrid(STATIC, STATIC, 1.2), r"\[0, 1\]"),
        (lambda: cov.Ensemble(MEMBERS[:1]), "at least two members"),
        (lambda: cov.Dense([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: cov.Dense([[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: cov.Diagonal([1, -1]), "negative"),
        (lambda: cov.Scaled(FLAT, np.where(DX > 1.9, np.nan, 1)), "on water.*NaN"),
        (lambda: cov.Diffusion(WATER, (1.0, DX * np.nan), 2.0), "on water"),
        (lambda: cov.Ensemble(np.where(MEMBERS > 2, np.nan, MEMBERS)), "NaN or infinite on water"),
        (lambda: cov.Scaled(FLAT, DX.T), "shape"),
        (lambda: cov.Hybrid(FLAT, STATIC, 0.5), "shape"),
        (lambda: cov.Ensemble(MEMBERS, cov.Spectral((7, 6), 1, 1)), "shape"),
        (lambda: cov.Diffusion(WATER, (DY, DY), 2.0), "shape"),
        (lambda: cov.single_observation(FLAT, (2, 1)), "on land"),
        (lambda: bd.Background("x", np.zeros((7, 6)), FLAT), "shape"),
    ],
)
def test_bad_input_gets_a_clear_error(build, cause):
    with pm.Model(), pytest.raises(bd.InputError, match=cause):
        build()
