import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal
from support import assert_moments, correlated_gaussian, mcse

import bayesda as bd
from bayesda.diagnostics._chains import health_of
from bayesda.diagnostics._mixing import rhat_and_ess
from bayesda.models import lynx_hare, predator_prey
from bayesda.sampling._samplers import samplers


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in samplers()),
        {"whiten": False},
        {"method": "am", "delayed_rejection": True},
        {"method": "am", "keep_adapting": True, "whiten": False},
        {"method": "pcn", "whiten": False, "thin": 20},
    ],
    ids=str,
)
def test_every_method_is_exact_on_a_linear_model(options):
    model, mean, sd = correlated_gaussian()
    assert_moments(bd.sample(model, random_seed=0, **options).posterior["x"], mean, sd)


@pytest.mark.parametrize(
    "options", [{}, {"method": "am", "delayed_rejection": True}, {"method": "pcn", "thin": 10}], ids=str
)
def test_a_skewed_posterior_includes_the_jacobian(options):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1, 3])
        assert_moments(bd.sample(random_seed=0, **options).posterior["rate"], 2, 6**0.5 / 3)


def test_lynx_and_hare_match_the_published_posterior_on_twenty_seeds(data):
    model = lynx_hare.build(bd.read_observations(data / "ode" / "hudson-bay-lynx-hare.csv"))
    reference = pd.read_csv(data / "ode" / "lynx-hare-reference.csv")
    names = ["alpha", "beta", "gamma", "delta", "x0", "sigma"]
    for seed in range(20):
        result = bd.sample(model, random_seed=seed)
        draws = np.column_stack([result.posterior[name].values.reshape(4000, -1) for name in names])
        assert max(float(value.max()) for value in az.rhat(result, var_names=names).values()) < 1.01
        assert (np.abs(draws.mean(axis=0) - reference["mean"]) < 0.1 * reference["sd"]).all()
        assert (np.abs(draws.std(axis=0) / reference["sd"] - 1) < 0.1).all()


def test_metropolis_and_nuts_agree_on_predator_prey():
    model = predator_prey.build()
    nuts, metropolis = (bd.sample(model, method=method, random_seed=0).posterior for method in ("nuts", "am"))
    for name in ("x0", "w"):
        gap = np.abs(nuts[name].mean(("chain", "draw")) - metropolis[name].mean(("chain", "draw")))
        assert (gap < 4 * np.hypot(mcse(nuts[name]), mcse(metropolis[name]))).all()


def test_the_result_is_what_arviz_expects():
    result = bd.sample(lynx_hare.build(), random_seed=0)
    with pm.Model():
        pm.Normal("x")
        assert type(result) is type(pm.sample_prior_predictive(1, compile_kwargs={"mode": "FAST_COMPILE"}))
    assert result.posterior["path"].dims == ("chain", "draw", "year", "species")
    assert set(result.posterior.data_vars) == {"alpha", "beta", "gamma", "delta", "x0", "sigma", "path"}
    assert result.observed_data["pelts"].sel(species="hare").shape == (21,)
    assert "x0[hare]" in az.summary(result, var_names=["x0"]).index
    assert result.posterior.attrs["start"] == "mode"
    assert 0.7 < result.sample_stats["acceptance_rate"].mean() < 0.95


def test_nuts_keeps_its_tuned_mass_matrix_between_blocks():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=4), [1, 0.1, 0.01, 0.001], observed=np.zeros(4))
        statistics = bd.sample(whiten=False, random_seed=0).sample_stats
    assert statistics["n_steps"].mean() < 6 and 0.7 < statistics["acceptance_rate"].mean() < 0.95


def test_metropolis_warns_of_several_modes_and_gives_each_a_chain():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.5, 2) ** 2, 0.1, observed=4)
        with pytest.warns(bd.BayesdaWarning) as caught:
            means = bd.sample(method="am", random_seed=0).posterior["x"].mean("draw")
    assert "several modes, whose Laplace weights are 62%, 38%" in str(caught[0].message)
    assert set(np.round(means.values)) == {-2, 2}


def test_warnings_of_divergences_rhat_and_ess():
    with pm.Model():
        pm.Potential("wall", pm.math.switch(pm.Normal("x", shape=6) > -1, 0, -np.inf))
        with pytest.warns(bd.BayesdaWarning) as caught:
            result = bd.sample(draws=40, random_seed=0)
    for topic in ("divergences", "R-hat", "ESS"):
        assert any(topic in str(warning.message) for warning in caught) and topic in result.posterior.attrs["warnings"]


def test_the_largest_of_many_rhats_is_judged_by_chance():
    rng = np.random.default_rng(0)
    draws = signal.lfilter([1], [1, -0.55], rng.normal(size=(4, 1000, 2000)), axis=1)
    many = {f"x{i}": part for i, part in enumerate(np.split(draws, 10, axis=2))}
    assert rhat_and_ess(draws)[0].max() > 1.01 and health_of(many).problems == []
    many["x3"][0, :, 5] += 0.7
    assert "R-hat" in health_of(many).problems[0] and "'x3'" in health_of(many).problems[0]


def test_a_step_that_moves_the_posterior_is_noticed():
    times = np.arange(1.0, 9)

    def oscillator(dt):
        with pm.Model() as model:
            path = bd.ODE(lambda t, x, p: [x[1], -(p**2) * x[0]], dt=dt)(
                [1.0, 0.0], times, pm.Normal("w", 2, 0.02), t0=0
            )
            pm.Normal("y", path[:, 0], 0.02, observed=np.cos(2 * times))
        return model

    with pytest.warns(bd.BayesdaWarning, match="step size matters"):
        coarse = bd.sample(oscillator(0.5), random_seed=0).posterior["w"]
    fine = bd.sample(oscillator(0.05), random_seed=0).posterior["w"]
    assert abs(coarse.mean() - fine.mean()) > fine.std()


def test_stored_variables_thinning_and_memory():
    model = lynx_hare.build()
    whole = bd.sample(model, method="am", draws=40_000, random_seed=0).posterior
    thinned = bd.sample(model, method="am", draws=4000, thin=10, var_names=["x0"], random_seed=0).posterior
    assert list(thinned.data_vars) == ["x0"]
    np.testing.assert_allclose(thinned["x0"], whole["x0"][:, 9::10], rtol=1e-12)
    with pytest.raises(bd.InputError, match="GB of memory.*'path'.*var_names"):
        bd.sample(model, draws=10**11)


def test_rto_is_labelled_approximate_unless_linear():
    assert (
        bd.sample(correlated_gaussian()[0], method="rto", draws=500, random_seed=0).posterior.attrs["approximate"] == 0
    )
    with pm.Model():
        pm.Normal("y", pm.math.exp(pm.Normal("x")), 0.5, observed=2)
        with pytest.warns(bd.BayesdaWarning, match="approximate"):
            assert bd.sample(method="rto", draws=500, random_seed=0).posterior.attrs["approximate"] == 1
        pm.StudentT("z", 3, observed=0.1)
        with pytest.raises(bd.InputError, match="'z' is not Gaussian"):
            bd.sample(method="rto")


@pytest.mark.parametrize(
    "options", [{"method": "hmc"}, {"draws": 0}, {"chains": 1.5}, {"var_names": ["z"]}, {"executor": 4}]
)
def test_bad_arguments(options):
    with pytest.raises(bd.InputError):
        bd.sample(correlated_gaussian()[0], **options)


def test_metropolis_keeps_a_good_laplace_proposal():
    """The best random walk gives about 0.3 / n effective draws a step; a short history gives a tenth of that."""
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=20), 0.5, observed=np.ones(20))
        posterior = bd.sample(method="am", draws=30_000, random_seed=0).posterior
    assert az.ess(posterior)["x"].min() > 0.5 * 0.3 / 20 * 4 * 30_000
    assert_moments(posterior["x"], 0.8, 0.2**0.5)


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
@pytest.mark.parametrize("method", ["nuts", "am", "smc"])
def test_lp_is_pymcs_log_density(method):
    with pm.Model() as model:
        s, m = pm.LogNormal("s", 0, 0.5), pm.MvNormal("m", [0, 1], [[2.0, 1], [1, 3]])
        level = pm.Normal("x", m, s) + pm.LogNormal("z", 0, s, shape=2)
        pm.Normal("y", level, 0.5, observed=[1.0, -2])
        result = bd.sample(method=method, draws=200, chains=2, random_seed=0)
    logp, draws = model.compile_logp(mode="FAST_COMPILE"), [result.posterior[name].values[0, :20] for name in "smxz"]
    exact = [
        logp({"s_log__": np.log(s), "m": m, "x": x, "z_log__": np.log(z)}) for s, m, x, z in zip(*draws, strict=True)
    ]
    np.testing.assert_allclose(result.sample_stats["lp"][0, :20], exact, atol=1e-5)
