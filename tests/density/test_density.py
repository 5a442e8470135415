"""The compiled log density against PyMC's own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesda as bd
from bayesda.density._density import Density, Objective

COV = np.array([[2.0, 0.5], [0.5, 1.0]])


def lkj():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", np.zeros(2), chol=chol, observed=[[0.1, 0.4], [1.0, 0.3]])


MODELS = {
    "positive": lambda: [pm.Gamma("a", 2, 1), pm.HalfCauchy("b", 1), pm.InverseGamma("c", 3, 1), pm.Weibull("d", 2, 1)],
    "bounded": lambda: pm.Uniform("c", pm.Beta("a", 2, 3), pm.TruncatedNormal("b", 2, 1, lower=1, upper=4)),
    "truncated data": lambda: pm.TruncatedNormal("y", pm.Normal("m"), pm.HalfNormal("s"), lower=0, observed=[0.1, 2]),
    "robust": lambda: pm.StudentT("y", pm.Gamma("nu", 2, 0.1), mu=pm.Laplace("m", 0, 1), observed=[0.1, 9.0]),
    "counts": lambda: [
        pm.Poisson("y", pm.LogNormal("rate"), observed=[0, 3]),
        pm.Binomial("z", 5, logit_p=pm.Normal("p"), observed=[0, 5, 2]),
        pm.NegativeBinomial("n", mu=pm.Exponential("m", 1), alpha=pm.HalfNormal("k"), observed=[0, 7]),
    ],
    "multivariate": lambda: pm.MvNormal("y", pm.MvNormal("m", [1, 2], COV), COV, observed=[[0, 1], [2, 2]]),
    "simplex": lambda: pm.NormalMixture(
        "y", pm.Dirichlet("w", [1, 2, 3]), pm.ZeroSumNormal("m", shape=3), observed=[0.5, 2]
    ),
    "walk": lambda: pm.GaussianRandomWalk("x", 0, pm.HalfNormal("s"), init_dist=pm.Normal.dist(), steps=5),
    "censored": lambda: pm.Censored("y", pm.Normal.dist(pm.Normal("m"), 1), 0, None, observed=[0, 1.2]),
    "ordered": lambda: pm.Normal("x", [0, 1], transform=pm.distributions.transforms.ordered),
    "data index": lambda: pm.Normal(
        "y", pm.Normal("m", shape=3)[pm.Data("i", [2, 0, 2])], observed=pm.Data("d", [1.0, 2, 3])
    ),
    "potential": lambda: pm.Potential("p", -pt.logsumexp(pm.Flat("x", shape=3) ** 2)),
    "lkj": lkj,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("jacobian", [True, False])
def test_value_and_gradient(name, jacobian):
    with pm.Model() as model:
        MODELS[name]()
    density, rng = Density.of(model, jacobian=jacobian, standardise=False), np.random.default_rng(0)
    logp = model.compile_logp(jacobian=jacobian, mode="FAST_COMPILE")
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]

    def exact(x):
        parts = zip(names, density.graph.slices.values(), density.graph.shapes, strict=True)
        return logp({name: x[part].reshape(shape) for name, part, shape in parts})

    x = rng.normal(size=density.size)
    cost, gradient = Objective(density)(x)
    assert -cost == pytest.approx(exact(x), rel=1e-7)  # PyMC rounds some constants to float32
    differences = [(exact(x + step) - exact(x - step)) / 2e-6 for step in 1e-6 * np.eye(x.size)]
    np.testing.assert_allclose(-gradient, differences, rtol=1e-6, atol=1e-7)


def test_new_data_compile_nothing_and_do_not_reach_an_earlier_result(monkeypatch):
    with pm.Model():
        x = pm.Normal("x", pm.Data("prior", 0.0), 1)
        pm.Normal("y", x, 1, observed=pm.Data("seen", [2.0]))
        first = bd.find_map()
        monkeypatch.setattr("bayesda.density._compiled.compile_procedure", None)
        pm.set_data({"prior": 10.0, "seen": [4.0]})
        assert bd.find_map().point["x"] == pytest.approx(7)
    monkeypatch.undo()
    assert first.sample(4000, random_seed=0).posterior["x"].mean() == pytest.approx(1, abs=4 * (0.5 / 4000) ** 0.5)


def test_new_indices_times_and_lengths_are_noticed():
    with pm.Model():
        path = bd.ODE(lambda t, x, p: 1.0, dt=1)(pm.Flat("x0"), pm.Data("times", [1.0, 2.0]), t0=0)
        seen = pm.Data("seen", [0.0])
        pm.Normal("y", path[pm.Data("index", [0])], observed=seen, shape=seen.shape)
        for changes, expected in [
            ({}, -1),
            ({"index": [1]}, -2),
            ({"times": [1, 5.0]}, -5),
            ({"index": [0, 1], "seen": [0, 0.0]}, -3),
        ]:
            pm.set_data(changes)
            assert bd.find_map(starts=1).point["x0"] == pytest.approx(expected)


def test_no_finite_start_says_why():
    with pm.Model():
        path = bd.ODE(lambda t, x, p: x**2, dt=0.01)(pm.Uniform("x0", 50, 60), [1.0], t0=0)
        pm.Normal("y", path, observed=[1.0])
        with pytest.raises(bd.NumericalError, match="No finite starting point.*overflowed"):
            bd.sample()
    with pm.Model():
        pm.LogNormal("pelts", pm.Normal("m"), observed=[0.0, 1.0])
        with pytest.raises(bd.NumericalError, match="'pelts'"):
            bd.find_map()


def test_a_discrete_unknown_or_no_model_is_refused():
    with pytest.raises(bd.InputError, match="no model"):
        bd.find_map()
    with pm.Model(), pytest.raises(bd.InputError, match="'n' is discrete"):
        pm.Poisson("n", 3)
        bd.sample()


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:invalid value encountered in cast")
def test_missing_observations_drop_out_of_the_likelihood():
    with pm.Model():
        pm.Normal("y", pm.Flat("mean"), pm.HalfFlat("sd"), observed=[1, np.nan, 2, np.nan, 6])
        pm.Poisson("n", pm.HalfFlat("rate"), observed=[3, np.nan, 5])
        point = bd.find_map(random_seed=0).point
    assert point == pytest.approx({"mean": 3, "sd": np.std([1, 2, 6]), "rate": 4})
