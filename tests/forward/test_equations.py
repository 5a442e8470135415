"""`solve` and `steady_state`, against closed forms and SciPy."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize, sparse, special
from scipy.sparse.linalg import spsolve
from support import assert_derivatives, lowered, value_and_jacobian

import bayesda as bd
from bayesda.kernels._factors import Sparse


def laplacian(u):
    """With zeros outside, in any number of dimensions."""
    inner = (slice(1, -1),) * u.ndim
    padded = pt.zeros([n + 2 for n in u.type.shape])[inner].set(u)
    sides = [
        (*inner[:axis], side, *inner[axis + 1 :]) for axis in range(u.ndim) for side in (slice(2, None), slice(-2))
    ]
    return sum(padded[side] - u for side in sides)


@pytest.mark.parametrize("shape", [(300,), (12, 40), (40, 12), (6, 7, 8)])
def test_poisson_in_any_layout(shape):
    source, matrix = np.random.default_rng(0).normal(size=shape), sparse.csc_array((1, 1))
    for n in shape[::-1]:
        matrix = sparse.kronsum(matrix, sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)), "csc")
    found = bd.solve(lambda u, p: laplacian(u) - p, np.zeros(shape), source).eval()
    np.testing.assert_allclose(found.ravel(), spsolve(matrix, source.ravel()), rtol=1e-9, atol=1e-10)


def test_a_pattern_with_no_narrow_band_is_factorised_as_sparse():
    n = 3000
    parent = (np.arange(n) - 1).clip(0) // 3

    def tree(u, p):
        flow = u - u[parent]
        return pt.inc_subtensor((p[0] * u + flow)[parent], -p[1] * flow) - 1

    incidence = sparse.csc_array((np.ones(n), (np.arange(n), parent)), (n, n))
    flow = sparse.eye_array(n) - incidence
    exact = spsolve((2 * sparse.eye_array(n) + flow - 0.7 * incidence.T @ flow).tocsc(), np.arange(n) % 5.0 + 1)
    p = pt.tensor(shape=(2,))
    root = bd.solve(lambda u, p: tree(u, p) - np.arange(n) % 5, np.zeros(n), p)
    assert isinstance(root.owner.op.solver._jacobian.factors, Sparse)
    np.testing.assert_allclose(lowered([p], [root])([2, 0.7])[0], exact, rtol=1e-10)
    assert_derivatives(lambda p: bd.solve(lambda u, p: tree(u, p) - np.arange(n) % 5, np.zeros(n), p), [2, 0.7], 1e-11)


def test_a_nonlinear_root_and_its_derivative():
    z = np.array([1e-12, 0.5, 3, 1e4])
    value, jacobian = value_and_jacobian(lambda p: bd.solve(lambda w, p: w * pt.exp(w) - p, np.ones(4), p), z)
    exact = special.lambertw(z).real
    np.testing.assert_allclose(value, exact, rtol=1e-12)
    np.testing.assert_allclose(jacobian, np.diag(exact / (z * (1 + exact))), rtol=1e-9)


def test_damping_brings_home_a_guess_from_which_newton_diverges():
    assert bd.solve(lambda u, p: pt.arctan(u - p), 30.0, 2.0).eval() == pytest.approx(2, abs=1e-12)


def test_the_guess_chooses_the_root():
    np.testing.assert_allclose(bd.solve(lambda u, p: u**2 - 4, [-1.0, 7.0]).eval(), [-2, 2], rtol=1e-14)


def test_the_ph_of_a_weak_acid_whose_unknowns_span_ten_decades():
    def balance(u, p):
        proton, base, hydroxide = u
        return [proton * base - 1.8e-5 * (p - base), proton * hydroxide - 1e-14, proton - base - hydroxide]

    proton = optimize.brentq(lambda h: h - 1.8e-6 / (1.8e-5 + h) - 1e-14 / h, 1e-9, 1, xtol=1e-20)
    found = bd.solve(balance, [1e-2, 1e-2, 1e-7], 0.1).eval()
    np.testing.assert_allclose(found[[0, 2]], [proton, 1e-14 / proton], rtol=1e-10)


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda u, p: u**2 + p, "no solution"),
        (lambda u, p: pt.log(-u) + p, "not finite at the guess"),
        (lambda u, p: pt.roll(u, 1) * 0.3 + pt.roll(u, -1) * 0.1 - 0.4 * u + p, "singular"),
    ],
)
def test_no_solution_is_an_error_on_numbers_and_a_rejected_point_in_a_model(residual, message):
    with pytest.raises(bd.NumericalError, match=message):
        bd.solve(residual, np.ones(7), 1.0)
    p = pt.dscalar()
    assert np.isinf(lowered([p], [bd.solve(residual, np.ones(7), p)])(1.0)[0]).all()


def test_an_implicit_step_inside_a_system_follows_its_matrix_when_that_changes():
    def implicit_euler(t, x, p):
        return bd.solve(lambda u, q: u - q["k"] * laplacian(u) - q["x"], x, {"k": p, "x": x})

    system, x0 = bd.Discrete(implicit_euler), np.random.default_rng(0).normal(size=50)
    for k in (0.3, 2.0, 0.3):
        step = linalg.inv(np.eye(50) - k * (np.eye(50, k=1) + np.eye(50, k=-1) - 2 * np.eye(50)))
        exact = np.linalg.matrix_power(step, 7) @ x0
        np.testing.assert_allclose(system.simulate(x0, [7], k, t0=0)[0], exact, atol=1e-13)


def binding(t, x, p):
    rate = p[0] * x[0] * x[1] - p[1] * x[2]
    return [-rate, -rate, rate]


@pytest.mark.parametrize("speed", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [[2.0, 1, 0], [1.0, 1, 3]], ids=["far", "at rest"])
def test_a_steady_state_keeps_what_is_conserved_in_any_unit_of_time(speed, start):
    def exact(u):
        first, second = u[0] + u[2], u[1] + u[2]
        half = (first + second + u[4] / u[3]) / 2
        bound = half - pt.sqrt(half**2 - first * second)
        return pt.stack([first - bound, second - bound, bound])

    u = [*start, 3, 1]
    found = value_and_jacobian(lambda u: bd.ODE(binding).steady_state(u[:3], speed * u[3:]), u)
    for ours, theirs in zip(found, value_and_jacobian(exact, u), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)


def test_it_is_the_state_that_the_run_reaches_and_not_the_nearest_root():
    bistable = bd.ODE(lambda t, x, p: x - x**3)
    np.testing.assert_allclose(bistable.steady_state([0.01, -0.2, 5]).eval(), [1, -1, 1], rtol=1e-10)
    epidemic = bd.ODE(lambda t, x, p: [-2 * x[0] * x[1], 2 * x[0] * x[1] - x[1]])
    spared = -special.lambertw(-2 * 0.99 * np.exp(-2)).real / 2
    np.testing.assert_allclose(epidemic.steady_state([0.99, 0.01]).eval(), [spared, 0], rtol=1e-6, atol=1e-12)


def test_a_slow_process_beside_a_fast_one_is_waited_for():
    system = bd.ODE(lambda t, x, p: [1e4 * (x[1] - x[0]), 1e-7 * (p - x[1])])
    value, jacobian = value_and_jacobian(lambda u: system.steady_state(u[:2], u[2]), [1.0, 1, 2])
    np.testing.assert_allclose(value, 2, rtol=1e-9)
    np.testing.assert_allclose(jacobian, [[0, 0, 1]] * 2, atol=1e-7)


def test_the_steady_state_of_a_map():
    system = bd.Discrete(lambda t, x, p: p * x * (1 - x))
    value, jacobian = value_and_jacobian(lambda u: system.steady_state(u[:1], u[1]), [0.1, 2.5])
    np.testing.assert_allclose([*value, *jacobian[0]], [0.6, 0, 0.16], atol=1e-10)


@pytest.mark.parametrize("function", [lambda t, x, p: [x[1], -x[0]], lambda t, x, p: x, lambda t, x, p: 1 + 0 * x])
def test_a_run_that_never_settles_is_an_error(function):
    with pytest.raises(bd.NumericalError, match="no steady state"):
        bd.ODE(function).steady_state([1.0, 0.5])


def test_a_system_that_changes_in_time_has_no_steady_state():
    with pytest.raises(bd.InputError, match="depends on t"):
        bd.ODE(lambda t, x, p: pt.sin(t) - x).steady_state(1.0)
