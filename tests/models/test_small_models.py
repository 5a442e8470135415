import arviz as az
import numpy as np
import pytest

import bayesda as bd
from bayesda.models import influenza, lynx_hare, membrane, phenobarbital, predator_prey, theophylline


def test_influenza_converges_on_the_real_file(data):
    result = bd.sample(influenza.build(bd.read_observations(data / "ode" / "bsflu.csv")), random_seed=0)
    assert result.posterior.attrs["warnings"] == "" and 3 < result.posterior["R0"].mean() < 4.2


def test_theophylline_converges_on_the_real_file_and_matches_its_closed_form(data):
    obs = bd.read_observations(data / "ode" / "Theoph.csv")
    result = bd.sample(theophylline.build(obs), random_seed=0)
    assert result.posterior.attrs["warnings"] == "" and az.rhat(result)["own"].max() < 1.01
    own = result.posterior["own"].mean(("chain", "draw")).values
    obs = obs.rename({name: name.lower() for name in obs})
    (ka, ke, volume), t = own[:, obs["subject"].values.astype(int) - 1], obs["time"].values
    exact = obs["dose"].values * ka / (volume * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))
    rates = dict(zip(theophylline.TYPICAL, own, strict=True))
    np.testing.assert_allclose(theophylline.concentration(obs, rates).eval(), exact, rtol=1e-5)
    assert np.std(exact - obs["conc"].values) < 0.7


def test_phenobarbital_matches_the_sum_of_its_doses(data):
    study = phenobarbital.Study(bd.read_observations(data / "ode" / "pheno.dta"))
    assert (study.labels.size, len(study.doses), len(study.samples)) == (59, 589, 155)
    clearance, volume = 0.0047 * study.weight**0.75, study.weight
    pairs = (
        study.samples.reset_index().merge(study.doses, on="infant", suffixes=("", "_dose")).query("time >= time_dose")
    )
    rate, size = (clearance / volume)[pairs["infant"]], volume[pairs["infant"]]
    exact = (
        (pairs["amt_dose"] / size * np.exp(-rate * (pairs["time"] - pairs["time_dose"]))).groupby(pairs["index"]).sum()
    )
    np.testing.assert_allclose(study.concentration(clearance, volume).eval(), exact, rtol=1e-6)


def test_phenobarbital_has_the_published_marginal_mode_and_converges(data):
    model = phenobarbital.build(bd.read_observations(data / "ode" / "pheno.dta"))
    point = bd.find_map(model, integrate=["departure"], random_seed=0).point
    found = [point["clearance"], point["volume"], point["low_score"], point["sigma"] ** 2, *point["spread"] ** 2]
    likeliest, error = (
        [0.004617, 0.9752, 0.1586, 0.01324, 0.02897, 0.02786],
        [0.00021, 0.027, 0.084, 0.0023, 0.013, 0.0075],
    )
    np.testing.assert_array_less(np.abs(np.subtract(found, likeliest)) / error, 0.5)
    assert bd.sample(model, random_seed=0).posterior.attrs["warnings"] == ""


def test_the_membrane_gives_the_published_deflections(data):
    x, y, _ = np.loadtxt(data / "membrane" / "measurements.csv", delimiter=",", skiprows=1).T
    found = membrane.deflection(np.loadtxt(data / "membrane" / "check_theta.txt"), x, y).eval()
    np.testing.assert_allclose(found, np.loadtxt(data / "membrane" / "check_z.txt"), rtol=0, atol=1e-10)


@pytest.mark.parametrize("module", [phenobarbital, membrane])
def test_the_adjoints_of_doses_and_of_a_solve(module):
    assert bd.check_adjoint(module.build()).passed


@pytest.mark.parametrize("module", [predator_prey, lynx_hare, influenza, theophylline])
def test_without_a_file_the_data_are_said_to_be_simulated_and_missing_values_drop_out(module, capsys):
    whole = bd.find_map(module.build(), random_seed=0)
    assert "simulated" in capsys.readouterr().out
    obs = module.simulate().astype(float)
    obs[list(obs)[-1]][3] = np.nan
    model = module.build(obs)
    assert [rv.name for rv in model.free_RVs] == list(whole.minima["point"][0])
    assert bd.find_map(model, random_seed=0).cost < whole.cost


@pytest.mark.slow
def test_the_published_recipe_recovers_the_truth():
    table = predator_prey.table()
    print(table.round(4))
    np.testing.assert_allclose(table.loc[0.0, "Metropolis"][:2], [8, 1], atol=0.003)
    for sigma in (0.0, 0.1, 0.2):
        rows = table.loc[sigma]
        # 3,000 steps of Metropolis in four dimensions are worth about 200 independent draws.
        assert (np.abs(rows.loc["Metropolis"] - rows.loc["NUTS"]) < 4 * rows.loc["NUTS sd"] / 200**0.5).all()
        assert (np.abs(rows.loc["NUTS"] - [8, 1, 2, 1]) < 3 * rows.loc["NUTS sd"]).all()
