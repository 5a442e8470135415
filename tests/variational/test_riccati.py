"""Model errors in the forcing form, and joint modes of long records, against dense algebra."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, optimize, stats
from support import assert_derivatives_of_target, assert_moments

import bayesda as bd
from bayesda.density._density import Density, Objective
from bayesda.density._target import Target
from bayesda.sampling._preparation import prepare
from bayesda.sampling._samplers import samplers
from bayesda.variational._integration import Integrated
from bayesda.variational._laplace import hessian_product
from bayesda.variational._search import Options, default_limits

STEPS = 120


def pendulum(kind):
    """Noise enters the velocity alone, and only the angle is seen."""
    rng, knots = np.random.default_rng(0), np.arange(STEPS + 1) / 4
    times = knots[3::3] if kind == "several steps" else knots[1:]
    times = np.sort(np.r_[0, times[::2] - 0.1, times[5], times[5]]) if kind == "ragged" else times
    events = [bd.Event([0.0, 2.0, 2.1, 99], [[0.3, 0], [0, 0.4], [0.2, 0.1], [1, 1]])] if kind == "events" else []
    events += [bd.Event([5.0, 7.3], lambda t, x, p: x * 0.8)] if kind == "events" else []

    def swing(t, x, p):
        return [x[1], -p["pull"] * pt.sin(x[0]) - 0.4 * x[1] + p["kick"] * (1 + 0.3 * pt.cos(x[0]))]

    def run(call, pull, kicks, start):
        forcing = bd.Forcing(knots, kicks, "linear" if kind == "linear" else "step")
        return call(start, times, {"pull": pull, "kick": forcing}, t0=0, events=events)[:, 0]

    system = bd.ODE(swing, dt=0.125)
    y = run(system.simulate, 1.0, rng.normal(0, 0.6, STEPS + 1), [0.5, 0]) + rng.normal(0, 0.1, times.size)
    with pm.Model() as model:
        size = pm.LogNormal("size", -0.5, 0.5)
        if kind == "correlated":
            kicks = pm.AR("kicks", [0.5], sigma=size, init_dist=pm.Normal.dist(), shape=STEPS + 1)
        else:
            kicks = pm.Normal("kicks", 0, size, shape=STEPS + 1)
        angle = run(system, pm.Normal("pull", 1, 0.2), kicks, pm.Normal("start", 0, 0.5, shape=2))
        pm.Normal("y", angle, 0.1, observed=y)
    return model


def dense_hessian(density, x):
    objective = Objective(density)
    return np.array([hessian_product(objective, x, 0.01 * unit) / 0.01 for unit in np.eye(x.size)])


@pytest.mark.parametrize("kind", ["step", "linear", "several steps", "ragged", "events", "correlated"])
def test_the_recursion_gives_the_dense_hessians_determinant_inverse_and_gradient(kind):
    density = Density.of(pendulum(kind), jacobian=False).integrating(["kicks", "start"])
    start, scale = np.zeros(density.size), np.ones(density.size)
    marginal = Integrated.of(density, scale, default_limits("lbfgs"), start, None).new_marginal()
    here, lower = marginal.condition(start), marginal.is_lower
    assert "Riccati" in marginal.description and here.converged and np.abs(here.gradient[lower]).max() < 1e-5
    hessian = dense_hessian(density, here.x)[lower][:, lower]
    assert here.precision.log_determinant == pytest.approx(np.linalg.slogdet(hessian)[1], abs=1e-4)
    root = np.array([here.precision.spread(unit)[lower] for unit in np.eye(density.size)[lower]]).T
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(hessian), atol=1e-5)
    np.testing.assert_allclose(here.precision.variances(density.size)[lower], (root**2).sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(here.precision.whiten(here.precision.spread(scale)), scale, atol=1e-9)
    costs = [[marginal.at(side * step, here.x).cost for side in (1, -1)] for step in 0.003 * np.eye(2)]
    np.testing.assert_allclose(marginal.gradient(here), np.dot(costs, [1, -1]) / 0.006, rtol=2e-3, atol=2e-3)


def test_the_samplers_frame_is_undone_and_has_its_volume_and_gradient():
    rng, density = np.random.default_rng(0), Density.of(pendulum("step"), jacobian=True)
    prepared = prepare(density, samplers()["nuts"], 1, rng, True, Options(starts=1))
    (frame,), z = prepared.frames, rng.normal(size=density.size)
    assert frame.starts.size > density.size + STEPS  # it holds the states
    np.testing.assert_allclose(frame.whiten(frame.colour(z)), z, atol=1e-8)
    steps = 1e-5 * np.eye(z.size)
    jacobian = (frame.colour(z + steps) - frame.colour(z - steps)) / 2e-5
    assert frame.log_volume_at(frame.colour(z)) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    assert_derivatives_of_target(frame.whitened(Target.of(density.integrating(prepared.integrated), gradient=True)), z)


@pytest.mark.parametrize("form", ["forcing", "state"])
def test_a_long_record_with_known_sizes_has_the_exact_mode_spread_and_evidence(form):
    n, rng, drift = 600, np.random.default_rng(0), bd.Discrete(lambda t, x, p: x + p)
    times = np.arange(1.0, n + 1)
    y = np.cumsum(rng.normal(0.1, 0.5, n)) + rng.normal(0, 2, n)
    with pm.Model():
        rate = pm.Normal("rate")
        if form == "state":
            path = bd.Trajectory("x", drift, 0.0, times, rate, t0=0, sd=0.5)
        else:
            errors = bd.Forcing(times - 1, pm.Normal("w", 0, 0.5, shape=n), "step")
            path = pm.Deterministic("x", drift(0.0, times, rate, t0=0, model_error=errors))
        pm.Normal("y", path, 2, observed=y)
        analysis = bd.find_map(random_seed=0)
        draws = bd.sample(random_seed=0, chains=2, var_names=["rate"]).posterior["rate"].values
    prior = np.outer(times, times) + 0.25 * np.minimum.outer(times, times)
    inverse = np.linalg.inv(prior + 4 * np.eye(n))
    assert analysis.method == "newton" and analysis.converged
    np.testing.assert_allclose(analysis.point["x"], prior @ inverse @ y, atol=1e-6)
    np.testing.assert_allclose(analysis.sd("x"), np.sqrt(np.diag(4 * prior @ inverse)), rtol=1e-5)
    assert analysis.sd("rate") == pytest.approx(np.sqrt(1 - times @ inverse @ times), rel=1e-5)
    assert analysis.log_evidence == pytest.approx(stats.multivariate_normal.logpdf(y, cov=prior + 4 * np.eye(n)))
    assert_moments(draws, times @ inverse @ y, np.sqrt(1 - times @ inverse @ times))


def test_a_field_with_errors_in_the_state_form_is_solved_incrementally():
    n, count, rng = 200, 5, np.random.default_rng(0)
    cov = bd.cov.Dense(0.1 * linalg.toeplitz(0.8 ** np.arange(n)))
    seen, y = rng.choice(n * count, 150, replace=False), rng.normal(size=150)
    with pm.Model():
        flow = bd.Discrete(lambda t, x, p: 0.6 * x + 0.4 * pt.roll(x, 1))
        path = bd.Trajectory("x", flow, pm.Normal("x0", shape=n), np.arange(1.0, count + 1), t0=0, sd=cov)
        pm.Normal("y", path.ravel()[seen], 0.3, observed=y)
        analysis = bd.find_map(random_seed=0)
    step = 0.6 * np.eye(n) + 0.4 * np.roll(np.eye(n), 1, axis=0)
    runs = np.linalg.inv(np.eye(n * (count + 1)) - np.kron(np.eye(count + 1, k=-1), step))[n:]
    prior = runs @ linalg.block_diag(np.eye(n), *[cov @ np.eye(n)] * count) @ runs.T
    gain = prior[:, seen] @ np.linalg.inv(prior[np.ix_(seen, seen)] + 0.09 * np.eye(150))
    assert analysis.method == "incremental" and analysis.converged
    np.testing.assert_allclose(analysis.point["x"].ravel(), gain @ y, atol=1e-4)
    np.testing.assert_allclose(analysis.sd(path[2, :5]), np.sqrt(np.diag(prior - gain @ prior[seen]))[400:405], 1e-3)
    ratios = analysis.sd("x", draws=100).ravel() ** 2 / np.diag(prior - gain @ prior[seen])
    assert ratios.mean() == pytest.approx(1, abs=0.06)


def test_the_mode_of_a_long_record_of_counts():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1 + np.cumsum(rng.normal(0, 0.05, 500))))
    with pm.Model():
        level = pm.GaussianRandomWalk("level", sigma=0.05, init_dist=pm.Normal.dist(), steps=499)
        pm.Poisson("y", pt.exp(level), observed=counts)
        analysis = bd.find_map(random_seed=0)
    root = (np.eye(500) - np.eye(500, k=-1)) / np.r_[1, [0.05] * 499][:, None]
    mode = optimize.root(lambda x: root.T @ (root @ x) + np.exp(x) - counts, np.ones(500), tol=1e-12).x
    np.testing.assert_allclose(analysis.point["level"], mode, atol=1e-7)
    covariance = np.linalg.inv(root.T @ root + np.diag(np.exp(mode)))
    np.testing.assert_allclose(analysis.sd("level"), np.sqrt(np.diag(covariance)), rtol=1e-5)
