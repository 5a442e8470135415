import numpy as np
import pytest

from bayesda.density._linearisation import Linearisation
from bayesda.variational._determinants import Factorised


@pytest.mark.parametrize("shape", [(30, 50), (50, 30)])
@pytest.mark.parametrize("moved", ["rows", "columns", "both", "one entry"])
def test_a_determinants_change_is_that_of_dense_algebra_and_a_rescaling_takes_few_products(shape, moved):
    rng, products = np.random.default_rng(0), []
    matrix = rng.normal(size=shape) * np.logspace(-2, 3, shape[0])[:, None]
    matrix[3], matrix[:, 5] = 0, 0
    rows, columns = matrix * rng.normal(size=(shape[0], 1)), matrix * rng.normal(size=shape[1])
    entry = np.outer(np.arange(shape[0]) == 7, np.arange(shape[1]) == 9)
    change = 1e-4 * {"rows": rows, "columns": columns, "both": rows + columns, "one entry": entry}[moved]

    def linear(g):
        tangent, adjoint = (lambda v, own=own: products.append(1) or own @ v for own in (g, g.T))
        return Linearisation(
            np.zeros(3), np.zeros(shape[1]), np.ones(shape[1]), np.zeros(shape[0]), 0, tangent, adjoint
        )

    def exact(g):
        return np.log1p(np.linalg.svd(g, compute_uv=False) ** 2).sum() / 2

    determinant = Factorised(linear(matrix)).determinant()
    products.clear()
    found = determinant.change(linear(matrix + change), linear(matrix - change))
    assert determinant.value == pytest.approx(exact(matrix), rel=1e-9)
    assert found == pytest.approx(exact(matrix + change) - exact(matrix - change), rel=1e-4)
    assert (len(products) <= 12) == (moved in ("rows", "columns"))
