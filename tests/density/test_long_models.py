"""Models of much text, whose repeated structure is derived once, and the safety of what is remembered."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import expm
from support import assert_derivatives, value_and_jacobian

import bayesda as bd
from bayesda.density._density import Density, Objective
from bayesda.kernels import _procedure


def many_priors():
    top, spread = pm.Normal("top"), pm.HalfNormal("spread")
    for i in range(9):
        level = pm.Normal(f"level{i}", top if i % 2 else i, spread)
        rate = pm.LogNormal(f"rate{i}", 0.1 * i, 1 + i, shape=i % 3 + 1)
        share = pm.Uniform(f"share{i}", -i, 1 + i)
        size = pm.Gamma(f"size{i}", 2 + i, 1)
        pm.StudentT(f"y{i}", 4, mu=level * rate.sum() + share + size, sigma=spread, observed=np.arange(1.0 + i % 2))


@pytest.mark.parametrize("jacobian", [True, False])
def test_joined_priors_have_pymcs_density(jacobian):
    with pm.Model() as model:
        many_priors()
    objective = Objective(Density.of(model, jacobian=jacobian, standardise=False))
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=value.shape) for name, value in model.initial_point().items()}
    x = np.concatenate([value.ravel() for value in point.values()])
    cost, gradient = objective(x)
    terms = model.compile_logp(jacobian=jacobian, sum=False, mode="FAST_COMPILE")(point)
    assert -cost == pytest.approx(sum(map(np.sum, terms)), rel=1e-7)  # PyMC rounds some constants to float32
    direction = rng.normal(size=x.size)
    remainders = [objective(x + h * direction)[0] - cost - h * gradient @ direction for h in (1e-4, 5e-5)]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)


def test_alike_nodes_with_other_whole_numbers_have_their_own_derivatives():
    def build(x):
        return pt.stack([x[0] ** 2, x[0] ** 3, x[1] ** 0, x[-1] * x[3], x[:2].sum(), x[1:3].sum(), x[::2].prod()])

    a, b, c, d = u = np.array([1.5, 0.0, 2.0, -3.0])
    expected = [[2 * a, 0, 0, 0], [3 * a**2, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 2 * d], [1, 1, 0, 0], [0, 1, 1, 0]]
    np.testing.assert_allclose(value_and_jacobian(build, u)[1], [*expected, [c, 0, a, 0]])


def test_a_procedure_in_many_chapters(monkeypatch):
    monkeypatch.setattr(_procedure, "_LONGEST_CHAPTER", 10)
    n = 30

    def chain(t, x, p):
        flows = [p["k"][i] * x[i] for i in range(n)]
        return [(flows[i - 1] if i else 0) - flows[i] for i in range(n)]

    def build(k):
        return bd.ODE(chain, dt=0.01)(np.ones(n), [1.0], {"k": k}, t0=0)[0]

    k = np.linspace(0.5, 2, n)
    exact = expm(np.diag(k[:-1], -1) - np.diag(k)) @ np.ones(n)
    np.testing.assert_allclose(value_and_jacobian(build, k)[0], exact, rtol=1e-8)
    assert_derivatives(build, k)


@pytest.mark.parametrize("kind", [float, np.array, lambda value: np.full(1, value)])
def test_a_changed_closure_never_meets_a_stale_kernel(kind):
    held = {"rate": kind(1.0), "power": 1}
    system = bd.ODE(lambda t, x, p: -held["rate"] * x ** held["power"], rtol=1e-10)
    for rate, power in [(1.0, 1), (1.0, 1), (2.0, 1), (2.0, 2), (1.0, 2), (1.0, 1)]:
        held["power"] = power
        if kind is float:
            held["rate"] = rate
        else:
            held["rate"][...] = rate
        exact = np.exp(-rate) if power == 1 else 1 / (1 + rate)
        assert system.simulate([1.0], [1.0], t0=0).item() == pytest.approx(exact, rel=1e-8)


def test_joined_terms_are_stable_in_their_tails():
    with pm.Model() as model:
        p = pm.math.sigmoid(pm.Flat("x"))
        for i in range(9):
            pm.Bernoulli(f"y{i}", p, observed=[0, 1])
    assert Density.of(model, jacobian=True).logp(np.array([[800.0], [-800]])) == pytest.approx([-7200, -7200])


def test_an_unrolled_recurrence_is_not_multiplied_out():
    def grown(a):
        x = a
        for _ in range(60):
            x = x + 0.01 * a * x * (1 - x)
        return x

    with pm.Model() as model:
        pm.Potential("p", pt.log(grown(pm.Flat("a"))))
        pm.Normal("y", grown(model["a"]), 1, observed=0.0)
    cost, gradient = Objective(Density.of(model, jacobian=True))(np.array([0.3]))
    x = grown(0.3 + 1e-30j)
    exact = x**2 / 2 + np.log(2 * np.pi) / 2 - np.log(x)
    assert (cost, gradient[0]) == pytest.approx((exact.real, exact.imag * 1e30), rel=1e-7)
