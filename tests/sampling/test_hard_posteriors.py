"""Modes, ridges, necks and hierarchies, with default settings, against quadrature and closed forms."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import differentiate, optimize, special, stats
from support import assert_derivatives_of_target, assert_moments, mcse

import bayesda as bd
from bayesda.density._density import Density
from bayesda.density._target import Target
from bayesda.sampling._chain import in_frame
from bayesda.sampling._orbit import Nuts
from bayesda.sampling._preparation import prepare
from bayesda.sampling._samplers import samplers
from bayesda.variational._search import Options

EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def assert_mean(draws, exact):
    draws = np.asarray(draws, float)
    assert abs(draws.mean() - exact) < 4 * mcse(draws)


def assert_on_grid(draws, grid, log_weights):
    weights = special.softmax(log_weights)
    assert_moments(draws, mean := weights @ grid, np.sqrt(weights @ (grid - mean) ** 2))


def test_cut_steps_keep_a_funnel_exact():
    """With no change of coordinates, and a step that is far too long for the neck."""
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 2) / 2), shape=2)
    target, rng = Target.of(Density.of(model, jacobian=True), gradient=True), np.random.default_rng(0)
    chains = [Nuts(target, 0.7).run(np.ones(3), 10_000, rng, repeats=5) for _ in range(4)]
    v = np.array([chain.positions[:, 0] for chain in chains])
    assert_moments(v, 0, 1)
    assert_mean(v < -2, stats.norm.cdf(-2))
    assert not any(chain.statistics["diverging"].any() for chain in chains)


def test_a_jump_in_the_density_is_crossed():
    with pm.Model() as model:
        pm.Potential("step", pt.switch(pm.Normal("x") > 0, -3.0, 0))
    nuts, rng = Nuts(Target.of(Density.of(model, jacobian=True), gradient=True), 1.0), np.random.default_rng(0)
    assert_mean([nuts.run(np.zeros(1), 5000, rng).positions[:, 0] > 0 for _ in range(4)], special.expit(-3))


@pytest.mark.parametrize("method", ["nuts", "smc"])
def test_modes_of_different_widths_and_shapes_get_their_weights(method):
    weights, parts = [0.2, 0.7, 0.1], [(-7, 0.3), (0, 0.7), (9, 0.4)]
    with pm.Model() as model:
        x = pm.Normal("x", 0, 6, shape=2)
        heights = [pm.logp(pm.StudentT.dist(12, centre, sigma=width), x).sum() for centre, width in parts]
        pm.Potential(
            "y", pm.math.logsumexp(pt.stack(heights) + np.log(weights)) - pm.logp(pm.Normal.dist(0, 6), x).sum()
        )
    result = bd.sample(model, method=method, thin=1 if method == "nuts" else 4, random_seed=0)
    first = result.posterior["x"].values[..., 0]
    for inside, weight in ((first < -4.5, 0.2), (first > 6, 0.1)):
        if method == "nuts":
            assert_mean(inside, weight)
        else:  # its particles share ancestors, so only the chains are independent
            assert abs(inside.mean() - weight) < 4 * max(inside.mean(axis=1).std(ddof=1) / 2, mcse(inside * 1.0))
    assert not bd.compare(bd.find_map(model, random_seed=0), result).gaussian_is_enough


def test_a_low_broad_mode_is_judged_by_its_mass():
    n = 30
    with pm.Model():
        parts = [pm.MvNormal.dist(np.full(n, centre), width**2 * np.eye(n)) for centre, width in ((0, 0.02), (1, 1))]
        pm.Mixture("x", [0.25, 0.75], parts)
        result = bd.sample(random_seed=0)
    assert_mean(result.posterior["x"].std("x_dim_0") > 0.2, 0.75)
    np.testing.assert_allclose(result.posterior.attrs["mode_weights"], [0.75, 0.25], atol=0.05)


def ridge():
    with pm.Model() as model:
        pm.Normal("y", pm.LogNormal("k", [-1, -1.5], 1.2).sum(), 0.005, observed=1)
    return model


def test_a_bent_ridge():
    k = bd.sample(ridge(), random_seed=0).posterior["k"].values
    ratio = np.linspace(-12, 12, 2001)  # at a sum of 1, which the data all but fix
    log_weights = stats.norm.logpdf(special.log_expit(np.outer(ratio, [1, -1])), [-1, -1.5], 1.2).sum(axis=1)
    assert_on_grid(np.log(k[..., 0] / k[..., 1]), ratio, log_weights)


def schools(form):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, shape=8) if form == "centred" else mu + tau * pm.Normal("z", shape=8)
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
    return model


@pytest.mark.parametrize(("form", "method"), [("centred", "nuts"), ("non-centred", "nuts"), ("centred", "smc")])
def test_eight_schools(form, method):
    tau = bd.sample(schools(form), method=method, random_seed=0).posterior["tau"]
    grid = np.linspace(-12, 6, 1500)
    likelihood = [stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + t**2)).logpdf(EFFECTS) for t in np.exp(grid)]
    assert_on_grid(np.log(tau), grid, stats.halfcauchy(scale=5).logpdf(np.exp(grid)) + grid + likelihood)


def linear_hierarchy(kind):
    """A model whose data are N(0, size² S + noise² I), with S."""
    rng, n = np.random.default_rng(0), 60
    times, groups = np.arange(n), np.arange(n) // 4
    with pm.Model() as model:
        size, noise = pm.LogNormal("size", -1, 1), pm.LogNormal("noise", -1, 1)
        if kind == "walk":
            seen = pm.GaussianRandomWalk("lower", sigma=size, init_dist=pm.Normal.dist(0, size), steps=n - 1)
            shape = 1.0 + np.minimum.outer(times, times)
        elif kind == "field":
            cov = bd.cov.Spectral((300,), 1.0, 12.0)
            seen, shape = size * bd.Background("lower", 0.0, cov)[::5], (cov @ np.eye(300))[::5, ::5]
        elif kind == "vectors":
            within = np.array([[1, 0.6], [0.6, 2]])
            seen = pm.MvNormal("lower", np.zeros(2), size**2 * within, shape=(15, 2))[groups, times % 2]
            shape = (groups == groups[:, None]) * within[np.ix_(times % 2, times % 2)]
        else:
            seen, shape = pt.log(pm.LogNormal("lower", 0, size, shape=15))[groups], 1.0 * (groups == groups[:, None])
        observed = rng.multivariate_normal(np.zeros(n), 0.25 * shape + 0.09 * np.eye(n))
        pm.Normal("y", seen, noise, observed=observed)
    values, vectors = np.linalg.eigh(shape)

    def log_joint(log_size, log_noise):
        variances = np.exp(2 * log_size)[..., None] * values.clip(0) + np.exp(2 * log_noise)[..., None]
        return stats.norm.logpdf(observed @ vectors, 0, np.sqrt(variances)).sum(-1) + stats.norm.logpdf(
            [log_size, log_noise], -1
        ).sum(0)

    return model, log_joint


KINDS = ["walk", "field", "vectors", "log-normal"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_sizes_of_the_errors_are_learnt(kind):
    model, log_joint = linear_hierarchy(kind)
    result, grid = bd.sample(model, random_seed=0), np.meshgrid(*[np.linspace(-5, 1, 301)] * 2)
    for name, values in zip(("size", "noise"), grid, strict=True):
        assert_on_grid(np.log(result.posterior[name]), values.ravel(), log_joint(*grid).ravel())
    assert result.sample_stats["n_steps"].mean() < 20


@pytest.mark.parametrize("kind", KINDS)
def test_the_marginal_mode_its_spread_and_the_evidence(kind):
    model, log_joint = linear_hierarchy(kind)
    analysis = bd.find_map(model, integrate=["lower"], random_seed=0)

    def laplace(log_density):
        best = optimize.minimize(lambda v: -log_density(v), [-1.0, -1], method="Nelder-Mead", tol=1e-9)
        return best.x, -best.fun, np.linalg.inv(-differentiate.hessian(log_density, best.x, initial_step=0.1).ddf)

    mode, _, covariance = laplace(lambda v: log_joint(*v) - v[0] - v[1])  # with no Jacobian
    found = np.array([analysis.point[name] for name in ("size", "noise")])
    np.testing.assert_allclose(np.log(found), mode, atol=0.01)
    np.testing.assert_allclose([analysis.sd("size"), analysis.sd("noise")], found * np.diag(covariance) ** 0.5, 0.03)
    _, height, covariance = laplace(lambda v: log_joint(*v))
    assert analysis.log_evidence == pytest.approx(height + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2, abs=0.03)


@pytest.mark.parametrize(
    "build", [ridge, *(lambda kind=kind: linear_hierarchy(kind)[0] for kind in ("field", "vectors"))]
)
def test_a_frame_is_undone_and_has_its_volume_and_gradient(build):
    rng, density = np.random.default_rng(0), Density.of(build(), jacobian=True)
    prepared = prepare(density, samplers()["nuts"], 1, rng, True, Options())
    frame, density, z = prepared.frames[0], density.integrating(prepared.integrated), rng.normal(size=density.size)
    x, target = frame.colour(z), in_frame(Target.of(density, gradient=True), frame)
    np.testing.assert_allclose(frame.whiten(x), z, atol=1e-8)
    jacobian = (frame.colour(z + 1e-6 * np.eye(z.size)) - frame.colour(z - 1e-6 * np.eye(z.size))) / 2e-6
    assert frame.log_volume_at(x) == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    offsets = [
        target(w)[0] - density.logp(frame.colour(w)[None])[0] - frame.log_volume_at(frame.colour(w)) for w in (z, -z)
    ]
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-8)
    assert_derivatives_of_target(target, z)


@pytest.mark.parametrize("n", [2, 20, pytest.param(100, marks=pytest.mark.slow)])
def test_the_evidence_of_a_linear_model(n):
    rng = np.random.default_rng(n)
    operator, scales = rng.normal(size=(n + 3, n)) / np.sqrt(n), rng.uniform(0.5, 3, n)
    marginal = stats.multivariate_normal(cov=operator * scales**2 @ operator.T + 0.25 * np.eye(n + 3), seed=rng)
    observed = marginal.rvs()
    with pm.Model():
        x = pt.concatenate(
            [pt.log(pm.LogNormal("first", 0, scales[:1])), pm.MvNormal("rest", 0, np.diag(scales[1:] ** 2))]
        )
        pm.Normal("y", operator @ x, 0.5, observed=observed)
        assert bd.find_map().log_evidence == pytest.approx(marginal.logpdf(observed), abs=1e-4)
        found = bd.sample(method="smc", random_seed=0).posterior.attrs
    assert abs(found["log_evidence"] - marginal.logpdf(observed)) < 3 * found["log_evidence_error"] < 0.5


def test_the_evidence_counts_every_mode_and_the_draws_that_fail():
    with pm.Model():
        x = pm.Normal("x", 0.5, 2)
        pm.Normal("y", pt.switch(x < -3, np.nan, x**2), 0.1, observed=4)
        laplace, tempered = (
            bd.find_map(random_seed=0).log_evidence,
            bd.sample(method="smc", random_seed=0).posterior.attrs,
        )
    grid = np.linspace(-3, 3, 60_001)
    exact = np.log(np.trapezoid(stats.norm.pdf(grid, 0.5, 2) * stats.norm.pdf(grid**2, 4, 0.1), grid))
    assert laplace == pytest.approx(exact, abs=0.01)
    assert abs(tempered["log_evidence"] - exact) < 3 * tempered["log_evidence_error"]


def test_tempering_needs_proper_priors():
    with pm.Model(), pytest.raises(bd.InputError, match=r"\['x'\] have flat"):
        pm.Normal("y", pm.Flat("x"), observed=1)
        bd.sample(method="smc")


def test_a_mode_into_which_the_chains_stray_is_given_its_weight(tmp_path):
    """The one start finds only the first mode, and the valley is crossed a few times in a run."""
    with pm.Model() as model:
        pm.NormalMixture("x", [0.6, 0.4], [0.0, 5.5], 1.0, initval=0.0)
    first, resumed = (
        bd.sample(model, starts=1, random_seed=0, checkpoint=tmp_path / "run").posterior for _ in range(2)
    )
    beyond = (first["x"].values > 2.75).astype(float)
    assert len(first.attrs["mode_weights"]) == 2 and abs(beyond.mean() - 0.4) < 4 * mcse(beyond) < 0.05
    np.testing.assert_array_equal(resumed["x"], first["x"])
