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


@pytest.mark.parametrize(
    "residual",
    [
        lambda u, p: pt.tanh(u) - 1,
        lambda u, p: u / (1 + u) - 1,
        lambda u, p: pt.exp(-u),
        lambda u, p: (u - 1e9) ** 2 + 1,
        lambda u, p: 1 / (u - 3),
        lambda u, p: pt.abs(u - 3) + 1e-9,
        lambda u, p: pt.sin(np.pi * u) + 2,
    ],
)
def test_a_small_step_or_a_small_residual_alone_is_no_root(residual):
    with pytest.raises(bd.NumericalError, match="no solution"):
        bd.solve(residual, 0.5)


def test_roots_that_are_zero_multiple_or_far_away_are_found():
    def residual(u, p):
        return [u[0] ** 3, (u[1] - 2) ** 2, pt.log(u[2]) - 30, u[3] - (u[1] - u[1] * 1.0), pt.sin(u[4]) + u[3]]

    found = bd.solve(residual, [1.0, 1, 1, 1, 0.3]).eval()
    np.testing.assert_allclose(found, [0, 2, np.exp(30), 0, 0], rtol=1e-13, atol=1e-25)


def test_a_singular_system_is_named_even_where_the_guess_solves_it():
    for residual in (lambda u, p: (u[0] * u[1] - 1) * np.array([1, 0.7]), lambda u, p: u - u.mean()):
        with pytest.raises(bd.NumericalError, match="singular"):
            bd.solve(residual, np.ones(2))


def test_a_matrix_that_is_only_ill_conditioned_is_solved():
    exact = np.linspace(1, 2, 8)
    found = bd.solve(lambda u, p: linalg.hilbert(8) @ u - p, np.zeros(8), linalg.hilbert(8) @ exact).eval()
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("leak", [1e-3, 1e-7])
def test_a_slow_leak_from_a_fast_exchange_is_waited_for_and_the_total_kept(leak):
    def exchange(t, x, p):
        fast, slow = 1e6 * (x[0] - x[1]), leak * (x[1] - x[2])
        return [-fast, fast - slow, slow]

    np.testing.assert_allclose(bd.ODE(exchange).steady_state([3.0, 0, 0]).eval(), 1, rtol=1e-3)


def test_an_element_that_all_but_dies_out_comes_back():
    def latent(t, x, p):
        susceptible, exposed, infected = x
        cases = 0.5 * susceptible * infected
        return [1e-4 * (1 - susceptible) - cases, cases - 0.2 * exposed, 0.2 * exposed - 0.1 * infected]

    np.testing.assert_allclose(bd.ODE(latent).steady_state([1, 0, 1e-6]).eval(), [0.2, 4e-4, 8e-4], rtol=1e-8)


@pytest.mark.parametrize("system", [bd.ODE(lambda t, x, p: x * (1 - x)), bd.Discrete(lambda t, x, p: x * (2 - x))])
def test_an_unstable_state_is_left_if_it_can_be_and_otherwise_named(system):
    np.testing.assert_allclose(system.steady_state([1e-40, 0.5]).eval(), 1, rtol=1e-10)
    with pytest.warns(bd.BayesdaWarning, match="unstable"):
        np.testing.assert_allclose(system.steady_state([0, 0.5]).eval(), [0, 1], rtol=1e-10)


@pytest.mark.parametrize("size", [1, 300], ids=["small", "large"])
def test_a_saddle_that_symmetry_leads_to_is_refused(size):
    def toggle(t, x, p):
        return 3 / (1 + x[::-1] ** 2) - x + 0.1 * (pt.roll(x, 1, axis=1) - x)

    with pytest.raises(bd.NumericalError, match="unstable"):
        bd.ODE(toggle).steady_state(np.full((2, size), 2.0))


def test_states_that_are_only_neutral_or_approached_slowly_are_accepted():
    np.testing.assert_allclose(bd.ODE(lambda t, x, p: -(x**2)).steady_state(1.0).eval(), 0, atol=1e-15)
    growing = bd.ODE(lambda t, x, p: [1 - x[0], (1 - x[0]) * x[1], x[0] - 1 - x[2]])
    np.testing.assert_allclose(growing.steady_state([0.0, 1, 0]).eval(), [1, np.e, 0], rtol=1e-7, atol=1e-11)


@pytest.mark.parametrize(
    ("residual", "guess"),
    [
        (lambda u, m: m.cos(u) - 0.5, np.pi),
        (lambda u, m: m.tan(u) - 1, np.pi / 2),
        (lambda u, m: m.log(u - 0.3) - 2, 0.1 + 0.2),
        (lambda u, m: (u - 1e6) ** 3 + (u - 1e6) - 0.3, 1e6 + 0.2784179903),
    ],
)
def test_a_guess_within_rounding_of_a_pole_a_crest_or_the_root_gives_a_true_root(residual, guess):
    assert abs(residual(bd.solve(lambda u, p: residual(u, pt), guess).eval(), np)) < 1e-9


def test_a_steady_state_sees_switches():
    trap = bd.ODE(lambda t, x, p: pt.switch((x > 2) & (x < 2.01), 2.005 - x, 10 - x))
    assert trap.steady_state(0.0).eval() == pytest.approx(2.005, rel=1e-10)
    collecting = bd.ODE(lambda t, x, p: [-x[0], pt.switch(x[0] > p, x[0], 0.0)])
    value, jacobian = value_and_jacobian(lambda u: collecting.steady_state([1.0, 0], u[0])[1:], [0.3])
    np.testing.assert_allclose([*value, *jacobian[0]], [0.7, -1], rtol=1e-7)
