"""Complex arithmetic against NumPy's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._complex import in_real_numbers, is_complex, real_and_imaginary

X = np.random.default_rng(0).uniform(-1, 1, (2, 3, 3))
MATRIX = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j]

CASES = {
    "arithmetic": lambda m, z: (z * z[0] - 2j) / (3 + z.T) + 1 / z - z / 2 + z / 1j,
    "powers": lambda m, z: z**2 + z**3 + z**-1 + z**0.3 + 2**z + m.sqrt(z),
    "waves": lambda m, z: m.exp(1j * z.real) * m.log(z) + m.exp(z).conj(),
    "polar": lambda m, z: m.abs(z) + 1j * m.angle(z),
    "broadcast parts": lambda m, z: (z.real[:, :1] + 1j * z.imag[:1]).sum(0),
    "products": lambda m, z: m.dot(MATRIX, z) @ z + z.real @ z + m.dot(z[0], z[1]),
    "moves": lambda m, z: m.concatenate([m.roll(z, 1, 1)[[0, 0, 2]], np.ones((1, 3), int)]).reshape((-1,)).cumsum(0),
    "choice": lambda m, z: m.where(z.real > 0, z, 1) + m.zeros_like(z) + m.stack([z[0, 0], z[1, 1], z.mean()]),
    "solve": lambda m, z: m.linalg.solve(MATRIX + z, z) + m.linalg.solve(z, MATRIX[0]),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives(name):
    def parts(x):
        return pt.stack(real_and_imaginary(CASES[name](pt, x[0] + 1j * x[1])))

    x, expected = pt.tensor(shape=X.shape), CASES[name](np, X[0] + 1j * X[1])
    assert not any(map(is_complex, ancestors([parts(x)])))
    np.testing.assert_allclose(lowered([x], [parts(x)])(X)[0], [expected.real, expected.imag], atol=1e-12)
    assert_derivatives(parts, X)


def test_an_operation_with_no_rule_has_a_value_but_no_derivative():
    x = pt.tensor(shape=X.shape)
    (y,) = in_real_numbers([pt.linalg.inv(x[0] + 1j * x[1]).real])
    np.testing.assert_allclose(lowered([x], [y])(X)[0], np.linalg.inv(X[0] + 1j * X[1]).real)
    with pytest.raises(NullTypeGradError):
        graphs.pullback([y], [x], [X[0]])


def test_in_a_model():
    truth = X[0, 0] + 1j * X[1, 0]
    with pm.Model():
        x = pm.Flat("x", shape=(2, 3))
        misfit = pt.dot(MATRIX, x[0] + 1j * x[1]) - MATRIX @ truth
        pm.Potential("fit", -(misfit * misfit.conj()).real.sum())
        np.testing.assert_allclose(bd.find_map().point["x"], X[:, 0], atol=1e-4)


@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("kind", ["her", "pos", "sym", "triangular", "cholesky", "real cholesky", "tridiagonal"])
def test_a_complex_constant_matrix_of_any_kind_with_a_real_right_side(kind, lower):
    matrix = np.array([[2, 0.5 + 1j], [0.3 - 0.7j, 3]])
    matrix = matrix.real if kind == "real cholesky" else matrix

    def solved(library, b):
        if kind.endswith("cholesky"):
            return library.cho_solve((matrix, lower), b).real
        if kind == "triangular":
            return library.solve_triangular(matrix, b, lower=lower).real
        return library.solve(matrix, b, assume_a=kind, lower=lower).real

    found = bd.Discrete(lambda t, x, p: solved(pt.linalg, x)).simulate(np.array([1.0, 2]), [1], t0=0)[0]
    np.testing.assert_allclose(found, solved(scipy.linalg, np.array([1.0, 2])))
    if kind != "tridiagonal":
        assert_derivatives(lambda x: in_real_numbers([pt.real(solved(pt.linalg, x**2))])[0], [1.0, 2.0])
