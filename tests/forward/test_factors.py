"""Matrices that are factorised once, and complex systems on a mesh, against SciPy's sparse and dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.kernels import _factors, _graphs as graphs, _linear_algebra
from bayesda.kernels._callbacks import array_kernel

SECOND_DIFFERENCE = np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12)
ADVECTION = SECOND_DIFFERENCE + 0.3 * np.eye(12, k=1)


@pytest.fixture
def dense_factorisations(monkeypatch):
    """The names of LAPACK's factorisations, as they are run."""
    names, build = [], _linear_algebra.routine_kernel

    def counting(name, arguments, calls):
        kernel = build(name, arguments, calls)
        count = 1 + max(a.number for a in arguments if isinstance(a, _linear_algebra.Operand))

        def run(*arrays):
            names.append(name)
            return kernel(*arrays)

        return array_kernel(run, [(1,)] * count) if name.endswith("trf") else kernel

    monkeypatch.setattr(_linear_algebra, "routine_kernel", counting)
    return names


@pytest.fixture
def sparse_factorisations(monkeypatch):
    """The types of the matrices that SuperLU is given."""
    types, splu = [], _factors.splu
    monkeypatch.setattr(
        _factors, "splu", lambda matrix, **options: types.append(matrix.dtype) or splu(matrix, **options)
    )
    return types


@pytest.mark.parametrize(
    ("operator", "solve"),
    [
        (ADVECTION, pt.linalg.solve),
        (ADVECTION, lambda matrix, b: pt.linalg.inv(matrix) @ b),
        (SECOND_DIFFERENCE, lambda matrix, b: pt.linalg.solve(matrix, b, assume_a="pos")),
        (SECOND_DIFFERENCE, lambda matrix, b: pt.linalg.solve(matrix, b, assume_a="sym")),
    ],
)
def test_a_matrix_of_parameters_is_factorised_only_when_they_change(operator, solve, dense_factorisations):
    system = bd.Discrete(lambda t, x, p: solve(pt.eye(x.shape[0]) - p * operator, x), dt=1)

    def run(u):
        return system(u[1:], [50], u[0], t0=0)[0]

    u, x0 = pt.tensor(shape=(13,)), np.random.default_rng(0).normal(size=12)
    end = run(u)
    function = lowered([u], [end, *graphs.pullback([end], [u], [np.ones(12)])])
    for rate in (0.1, 0.2, 0.1):
        dense_factorisations.clear()
        propagator = np.linalg.matrix_power(np.linalg.inv(np.eye(12) - rate * operator), 50)
        value, gradient = function(np.append(rate, x0))
        np.testing.assert_allclose(value, propagator @ x0, atol=1e-12)
        np.testing.assert_allclose(gradient[1:], propagator.sum(0), atol=1e-12)
        assert len(dense_factorisations) <= 3  # in the step, in its repeat for the adjoint, and transposed
    assert not dense_factorisations
    assert_derivatives(run, np.append(0.1, x0))


def test_a_constant_matrix_is_factorised_once_and_one_of_the_state_at_every_step(dense_factorisations):
    def step(t, x, p):
        return pt.linalg.solve(np.eye(12) + pt.diag(x**2), pt.linalg.solve(np.eye(12) - ADVECTION, x))

    x = x0 = np.linspace(0, 1, 12)
    for _ in range(10):
        x = np.linalg.solve(np.eye(12) - ADVECTION, x) / (1 + x**2)
    np.testing.assert_allclose(bd.Discrete(step, dt=1).simulate(x0, [10], t0=0)[0], x, atol=1e-13)
    assert len(dense_factorisations) == 11


def test_a_matrix_of_data_follows_them():
    with pm.Model():
        matrix = pm.Data("matrix", ADVECTION)
        pm.Normal("y", pt.linalg.solve(matrix, pm.Flat("x", shape=12)), observed=np.ones(12))
        for value in (ADVECTION, SECOND_DIFFERENCE):
            pm.set_data({"matrix": value})
            np.testing.assert_allclose(bd.find_map().point["x"], value.sum(1), atol=1e-4)


@pytest.fixture(scope="module")
def mesh():
    """The Laplacian of a triangulation of scattered points, in no order, and a drift along its edges."""
    triangles = Delaunay(np.random.default_rng(0).uniform(size=(2500, 2))).simplices
    edges = sparse.csr_array((np.ones(triangles.size), (triangles.ravel(), np.roll(triangles, 1, 1).ravel())))
    links = edges + edges.T + 0.2 * sparse.triu(edges)
    return sparse.diags_array(links.sum(1)) - links


def test_a_complex_system_on_a_mesh_reuses_its_factors(mesh, sparse_factorisations):
    n, rng = mesh.shape[0], np.random.default_rng(0)
    shape = rng.normal(size=n) + 1j * rng.normal(size=n)

    def wave(z, p):
        return ((1 + 0.1j) * mesh) @ z - (0.5 - 1j * p["friction"]) * z - p["forcing"] * shape

    def response(u):
        return bd.solve(wave, np.zeros(n, complex), {"friction": u[0], "forcing": u[1] + 1j * u[2]})

    u, du, bar = pt.tensor(shape=(3,)), np.array([1.0, 0, 0]), rng.normal(size=(n, 2))
    z = response(u)
    function = lowered([u], [z, *graphs.pushforward([z], [u], [du]), *graphs.pullback([z], [u], [bar])])
    sparse_factorisations.clear()
    for friction, forcing, count in ((0.3, 1 + 2j, 1), (0.3, -1j, 1), (0.4, -1j, 2)):
        value, tangent, adjoint = function([friction, forcing.real, forcing.imag])
        matrix = ((1 + 0.1j) * mesh - (0.5 - 1j * friction) * sparse.eye_array(n)).tocsc()
        unit = spsolve(matrix, shape)
        slopes = np.array([spsolve(matrix, -1j * forcing * unit), unit, 1j * unit])
        np.testing.assert_allclose(value @ [1, 1j], forcing * unit, atol=1e-10)
        np.testing.assert_allclose(tangent @ [1, 1j], slopes[0], atol=1e-10)
        np.testing.assert_allclose(adjoint, (slopes @ (bar @ [1, -1j])).real, rtol=1e-9)
        assert sparse_factorisations == [complex] * count


def test_a_system_with_a_conjugate_is_not_taken_for_a_complex_matrix(mesh):
    b = np.random.default_rng(0).normal(size=mesh.shape[0]) * (1 + 2j)
    found = bd.solve(lambda z, p: mesh @ z + 2 * z + 0.5j * z.conj() - p, np.zeros_like(b), b).eval() @ [1, 1j]
    np.testing.assert_allclose(mesh @ found + 2 * found + 0.5j * found.conj(), b, atol=1e-11)


def test_an_implicit_step_on_a_mesh_factorises_once(mesh, sparse_factorisations):
    def step(t, x, p):
        return bd.solve(lambda u, q: u + q["rate"] * (mesh @ u) - q["old"], x, {"rate": p, "old": x})

    x = x0 = np.random.default_rng(0).normal(size=mesh.shape[0])
    for _ in range(5):
        x = spsolve((sparse.eye_array(x.size) + 0.1 * mesh).tocsc(), x)
    np.testing.assert_allclose(bd.Discrete(step, dt=1).simulate(x0, [5], 0.1, t0=0)[0], x, atol=1e-12)
    assert len(sparse_factorisations) <= 2  # one measures the fill, to choose between SuperLU and a band


def test_a_complex_root_and_a_real_guess():
    found = bd.solve(lambda z, p: z**2 - p, 1 + 1j, -3 + 4j).eval()
    np.testing.assert_allclose(found, [1, 2])
    with pytest.raises(bd.InputError, match="complex guess"):
        bd.solve(lambda z, p: z - 1j, 0.0)
