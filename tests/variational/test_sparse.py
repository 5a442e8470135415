"""Long records and populations, whose Hessians are sparse, against Kalman filters, grids and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, sparse, special, stats
from support import assert_derivatives_of_target, assert_moments

import bayesda as bd
from bayesda.density._density import Density
from bayesda.density._pattern import Pattern
from bayesda.density._target import Target
from bayesda.errors import BayesdaWarning
from bayesda.variational._sparse_factor import Factoriser
from bayesda.variational._sparse_hessian import hessian_pattern


def test_factors_against_dense_algebra():
    rng, line = np.random.default_rng(0), sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(7, 7))
    columns, rows = np.nonzero(sparse.kronsum(line, line).toarray())
    matrix = np.zeros((49, 49))
    matrix[rows, columns] = rng.normal(size=rows.size)
    matrix += matrix.T + 12 * np.eye(49)
    pattern = Pattern(np.arange(1, 50), rows, columns, np.arange(49), np.zeros(49, int))
    precision, inverse = Factoriser(pattern)(matrix[rows, columns]), np.linalg.inv(matrix)
    root = np.array([precision.spread(unit) for unit in np.eye(50)[1:]])[:, 1:].T
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)
    np.testing.assert_allclose([precision.spread_transposed(unit)[1:] for unit in np.eye(50)[1:]], root, atol=1e-12)
    np.testing.assert_allclose(precision.covariances(), inverse[rows, columns], atol=1e-12)
    assert precision.is_definite and precision.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert not Factoriser(pattern)((matrix - 12 * np.eye(49))[rows, columns]).is_definite


def _kalman(y, q, r, memory=0.9):
    mean, variance, total = 0.0, 0.0, 0.0
    for value in y:
        mean, variance = memory * mean, memory**2 * variance + q**2
        total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + r**2))
        gain = variance / (variance + r**2)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    return total


def _linear(spelling, steps=150):
    rng, x = np.random.default_rng(1), [0.0]
    for kick in rng.normal(0, 0.5, steps):
        x.append(0.9 * x[-1] + kick)
    y = x[1:] + rng.normal(0, 0.4, steps)
    with pm.Model() as model:
        logs = pm.Normal("logs", -0.5, 1, shape=2)
        q, r = pt.exp(logs[0]), pt.exp(logs[1])
        if spelling == "AR":
            path = pm.AR("x", [0.9], sigma=q, init_dist=pm.Normal.dist(0, q), shape=steps)
        else:
            decay = bd.ODE(lambda t, x, p: np.log(0.9) * 4 * x, dt=0.01)
            path = bd.Trajectory("x", decay, 0.0, np.arange(1, steps + 1) / 4, t0=0, sd=2 * q)
        pm.Normal("y", path, r, observed=y)
    return model, lambda logs: _kalman(y, *np.exp(logs)) + stats.norm.logpdf(logs, -0.5, 1).sum(axis=0)


@pytest.mark.parametrize("spelling", ["AR", "Trajectory"])
def test_a_linear_record_has_the_kalman_likelihoods_posterior(spelling):
    model, log_density = _linear(spelling)
    analysis = bd.find_map(model, integrate="x", random_seed=0, starts=2)
    mode = optimize.minimize(lambda logs: -log_density(logs), [-0.5, -0.5]).x
    np.testing.assert_allclose(analysis.point["logs"], mode, atol=5e-4)
    assert "sparse Hessian, which has 448 entries" in analysis.decisions[0]
    grid = np.array(np.meshgrid(np.linspace(-1.8, 0.2, 101), np.linspace(-4, 0, 201)))
    heights = log_density(grid)
    check = analysis.check_laplace()
    assert abs(check.log_evidence - special.logsumexp(heights) - np.log(0.02**2)) < 4 * check.error < 0.3
    weights = special.softmax(heights)
    mean = (weights * grid).sum(axis=(1, 2))
    sd = np.sqrt((weights * grid**2).sum(axis=(1, 2)) - mean**2)
    assert_moments(bd.sample(model, random_seed=0, starts=2, var_names=["logs"]).posterior["logs"].values, mean, sd)


def test_counts_from_a_ricker_map_agree_with_a_filter_on_a_grid():
    rng, n, counts = np.random.default_rng(2), 0.5, []
    for _ in range(60):
        n += 2.4 - np.exp(n) + rng.normal(0, 0.3)
        counts.append(rng.poisson(10 * np.exp(n)))
    with pm.Model():
        ricker = bd.Discrete(lambda t, x, p: x + p - pt.exp(x))
        path = bd.Trajectory("x", ricker, 0.5, np.arange(1.0, 61), pm.Normal("rate", 2, 1), t0=0, sd=0.3)
        pm.Poisson("y", 10 * pt.exp(path), observed=counts)
        draws = bd.sample(random_seed=0, var_names=["rate"]).posterior["rate"].values
        check = bd.find_map(integrate="x", random_seed=0).check_laplace()
    states, rates = np.linspace(-9, 3, 400), np.linspace(2.1, 2.7, 31)

    def filtered(rate):
        kernel = stats.norm.pdf(states[:, None], states + rate - np.exp(states), 0.3) * (states[1] - states[0])
        belief, total = stats.norm.pdf(states, 0.5 + rate - np.exp(0.5), 0.3) * (states[1] - states[0]), 0
        for count in counts:
            belief = belief * stats.poisson.pmf(count, 10 * np.exp(states))
            total, belief = total + np.log(belief.sum()), kernel @ belief / belief.sum()
        return total + stats.norm.logpdf(rate, 2, 1)

    heights = np.array(list(map(filtered, rates)))
    weights = special.softmax(heights)
    assert_moments(draws, weights @ rates, np.sqrt(weights @ rates**2 - (weights @ rates) ** 2))
    assert abs(check.log_evidence - special.logsumexp(heights) - np.log(0.02)) < 4 * check.error < 0.5


TIMES, ROOT = np.array([0.5, 1.0, 2.5, 3.0]), np.array([[0.3, 0], [0.2, 0.1]])
SDS = {
    "array": (np.array([0.3, 0.1]), lambda t, x: np.diag([0.3, 0.1])),
    "function": (lambda t, x, p: 0.1 + t * p["rate"] * x**2, lambda t, x: np.diag(0.1 + t * 0.4 * x**2)),
    "covariance": (bd.cov.Dense(ROOT @ ROOT.T), lambda t, x: ROOT),
}


@pytest.mark.parametrize("kind", SDS)
def test_a_trajectorys_density_and_draws_with_events_and_a_forcing(kind):
    (sd, root_at), x0 = SDS[kind], np.array([1.0, 2.0])
    system = bd.ODE(lambda t, x, p: p["push"] - p["rate"] * x, dt=0.05)
    params, doses = {"push": bd.Forcing([0.0, 3], [0.0, 1]), "rate": 0.4}, [bd.Event([0.0, 1.0, 1.7], np.ones((3, 2)))]
    with pm.Model() as model:
        path = bd.Trajectory("x", system, x0, TIMES, params | {"rate": pm.Data("rate", 0.4)}, t0=0, sd=sd, events=doses)
    whole = system.simulate(x0, TIMES, params, t0=0, events=doses)
    decay = np.exp(-0.4 * np.diff(TIMES, prepend=0))[:, None]

    def standardised(states):
        before, starts = np.vstack([x0, states[:-1]]), [0, *TIMES[:-1]]
        errors = states - whole - decay * (before - np.vstack([x0, whole[:-1]]))
        roots = [root_at(t, x) * np.sqrt(end - t) for t, end, x in zip(starts, TIMES, before, strict=True)]
        return np.linalg.solve(roots, errors[..., None])[..., 0], np.linalg.slogdet(roots)[1].sum()

    states = whole + 0.1 * np.random.default_rng(0).normal(size=whole.shape)
    z, log_volume = standardised(states)
    density, expected = Density.of(model, jacobian=True), stats.norm.logpdf(z).sum() - log_volume
    assert density.logp(states.reshape(1, -1))[0] == pytest.approx(expected, abs=1e-5)
    assert model.compile_logp(mode="FAST_COMPILE")({"x": states}) == pytest.approx(expected, abs=1e-5)
    assert_derivatives_of_target(Target.of(density, gradient=True), states.ravel())
    draws = pm.draw(path, 600, random_seed=0, mode="FAST_COMPILE")
    assert_moments(np.array([standardised(draw)[0] for draw in draws])[None], 0, 1)


def test_patterns_are_read_through_each():
    with pm.Model() as model:
        rates = pm.Normal("rates", pm.Normal("mean"), 1, shape=(5, 2))
        system = bd.ODE(lambda t, x, p: -p["k"][0] * x + p["k"][1])
        ends = system.each(np.ones(5), [1.0, 2, 1, 1, 1, 1], t0=0, member=[4, 4, 3, 2, 1, 0], own={"k": rates})
        pm.Normal("y", ends, 1, observed=np.ones(6))
    density = Density.of(model, jacobian=True).integrating(["rates"])
    assert hessian_pattern(density, np.arange(1, 11)).member_sizes.tolist() == [2] * 5


def test_binary_members_are_warned_of_and_corrected():
    rng = np.random.default_rng(0)
    y = (rng.random((300, 2)) < special.expit(rng.normal(0, 2.5, (300, 1)))).astype(int)
    (nodes, weights), spreads = np.polynomial.hermite_e.hermegauss(80), np.linspace(0.5, 6, 1000)
    chance, heights = special.expit(spreads[:, None] * nodes), stats.halfnorm.logpdf(spreads, 0, 5)
    for hits in range(3):
        heights += (y.sum(1) == hits).sum() * np.log(
            (chance**hits * (1 - chance) ** (2 - hits)) @ weights / weights.sum()
        )
    with pm.Model(), pytest.warns(BayesdaWarning, match="far from Gaussian"):
        pm.Bernoulli("y", logit_p=pm.Normal("u", 0, pm.HalfNormal("s", 5), shape=300)[:, None], observed=y)
        analysis = bd.find_map(integrate=["u"], random_seed=0)
    check = analysis.check_laplace(8000)
    assert abs(check.log_evidence - special.logsumexp(heights) - np.log(spreads[1] - spreads[0])) < 4 * check.error < 1


def test_each_member_is_in_its_best_minimum():
    truth = 0.5 + np.random.default_rng(1).normal(size=12)
    truth += 0.8 * np.sign(truth)
    with pm.Model():
        u = pm.Normal("u", pm.Normal("mean", 0.5, 0.5), 1.5, shape=12)
        pm.Normal("stress", u**2, 0.1, observed=truth**2)
        pm.Normal("drift", u, 0.6, observed=truth)
        for seed in range(3):
            np.testing.assert_allclose(bd.find_map(integrate="u", random_seed=seed).point["u"], truth, atol=0.02)


def test_the_evidence_of_a_skewed_posterior_is_corrected():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 1.2, 1, shape=2), observed=[0, 1])
        check = bd.find_map().check_laplace(20_000)
    exact = stats.nbinom.logpmf([0, 1], 1.2, 0.5).sum()
    assert abs(check.log_evidence - exact) < 4 * check.error < abs(check.correction)


@pytest.mark.parametrize("steps", [20, 220])
def test_a_trajectory_in_any_units(steps):
    y, units = np.random.default_rng(0).normal(size=(steps, 2)), np.array([1e-8, 1e8])
    with pm.Model():
        decay, times = bd.Discrete(lambda t, x, p: 0.9 * x), np.arange(1.0, steps + 1)
        path = bd.Trajectory("x", decay, np.zeros(2), times, t0=0, sd=0.5 * units)
        pm.Normal("y", path, 0.4 * units, observed=y * units)
        analysis = bd.find_map(random_seed=0)
    assert analysis.log_evidence == pytest.approx(_kalman(y, 0.5, 0.4).sum(), abs=1e-5)
    np.testing.assert_allclose(*(analysis.sd("x") / units).T, rtol=1e-5)


def test_a_matrix_as_sd_is_not_guessed_at():
    with pm.Model(), pytest.raises(bd.InputError, match=r"cov\.Dense"):
        bd.Trajectory("x", bd.Discrete(lambda t, x, p: x), np.zeros(2), [1.0, 2], t0=0, sd=ROOT @ ROOT.T)


@pytest.mark.parametrize("spelling", ["Forcing", "GaussianRandomWalk"])
def test_a_random_walk_has_the_kalman_likelihoods_posterior_far_into_its_neck(spelling):
    rng = np.random.default_rng(0)
    y, times = rng.normal(rng.normal(size=150).cumsum(), 0.1), np.arange(150.0)
    with pm.Model():
        q, r = pm.HalfNormal("q"), pm.HalfNormal("r")
        if spelling == "Forcing":
            errors = bd.Forcing(times, pm.Normal("x", 0, q, shape=150), "step")
            path = bd.Discrete(lambda t, x, p: x)(0.0, times + 1, t0=0, model_error=errors)
        else:
            path = pm.GaussianRandomWalk("x", sigma=q, init_dist=pm.Normal.dist(0, q), steps=149)
        pm.Normal("y", path, r, observed=y)
        draws = bd.sample(random_seed=0, var_names=["q", "r"]).posterior
    grid = np.array(np.meshgrid(np.linspace(-0.8, 0.5, 131), np.linspace(-14, 0.5, 300)))
    weights = special.softmax(_kalman(y, *np.exp(grid), memory=1) + (grid - np.exp(2 * grid) / 2).sum(axis=0))
    mean = (weights * grid).sum(axis=(1, 2))
    sd = np.sqrt((weights * grid**2).sum(axis=(1, 2)) - mean**2)
    assert_moments(np.log(np.stack([draws["q"], draws["r"]], axis=-1)), mean, sd)
