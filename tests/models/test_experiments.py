"""The long experiments, with what each must show. `make experiments` runs them."""

import numpy as np
import pytest

import bayesda as bd
from bayesda.diagnostics._chains import rhat_and_ess
from bayesda.models import (
    calibration,
    california_current,
    flex76,
    global_localisation,
    heat,
    hybrid_jet,
    lorenz63_windows,
    lorenz_cycling,
    mediterranean,
    sea_temperature_twin,
    shallow_water,
    south_china_sea,
)

pytestmark = pytest.mark.slow


def shown(table):
    print(f"\n{table.to_string()}")
    return table


def test_heat_closed_forms_hold_to_second_order():
    coarse, fine = heat.closed_forms(32), shown(heat.closed_forms(64))
    np.testing.assert_allclose(coarse / fine, 4, rtol=0.1)
    assert (fine.drop("one time, no penalty") < 1e-3).all()


def test_heat_errors_are_first_order_but_for_a_fast_boundary():
    orders = shown(heat.orders())
    np.testing.assert_allclose(orders.iloc[:4, :3], 1, atol=0.03)
    assert orders.loc["observation", "initial error / size"] < 2
    assert orders.loc["boundary, ever faster", "forecast slope"] < 0.9


def test_the_backward_problem_blows_up_without_the_penalty_and_converges_with_it():
    table = shown(heat.backward_problem())
    assert (table["error, no penalty"] > 400 * table.index).all()
    for falling in (table["error, penalised"], table["gamma"], table.index**2 / table["gamma"]):
        assert falling.is_monotonic_decreasing
    assert table["error, penalised"].iloc[-1] < 0.01


def test_the_twin_fits_the_surface_and_learns_little_of_k():
    table = shown(sea_temperature_twin.table())
    assert (table.xs(100, level="iterations")["Jo"] < 1e-3 * table.xs(1, level="iterations")["Jo"]).all()
    assert table.loc[0.0, "error of K"].between(0.04, 0.045).all()


def test_flex76(data):
    scores = shown(flex76.experiment(data / "flex76")[0])
    assert scores.iloc[0] < scores.iloc[1] and scores["share of withheld values in the 90% band"] > 0.85


@pytest.mark.parametrize("name", [name for name in lorenz_cycling.RECIPES if "from the run" not in name])
def test_cycling_scores(name):
    recipe = lorenz_cycling.RECIPES[name]
    scores = [lorenz_cycling.score(recipe, seed) for seed in range(4)]
    print(f"\n{name}: {np.mean(scores):.3f} ± {np.std(scores, ddof=1) / 2:.3f}")
    assert np.mean(scores) < (0.37 if recipe.members else 1.05 * recipe.published)


def test_the_hybrid_beside_a_jet():
    scores = shown(hybrid_jet.experiment()[0])
    stretch, noise, tendency = (scores.iloc[:, column].values for column in range(3))
    assert stretch[0] < 1.15 and (stretch[1:] > 1.3).all()
    assert noise[2] < 0.1 * noise[1] and tendency[2] > tendency[3] > tendency[4]


def test_global_localisation():
    noise = shown(global_localisation.single_observation()[0])
    assert noise["3-D alpha"] < 0.1 * noise["2-D alpha"]
    np.testing.assert_allclose(
        shown(global_localisation.control_growth()).loc[[20, 180]], [[1.1, 1.7], [1.8, 7.1]], rtol=0.02
    )


def test_the_south_china_sea(data):
    outcome = south_china_sea.experiment(data / "altimetry" / "scs_adt_20190223.nc")
    background, analysis = shown(outcome.scores).iloc[:2]
    areas = shown(outcome.eddies)["total_area"]
    assert analysis < background / 2 and outcome.analysis.history["J"].is_monotonic_decreasing
    assert abs(areas["analysis"] - areas["observations"]) < abs(areas["prior"] - areas["observations"])


def test_the_mediterranean(data):
    table = shown(mediterranean.experiment(data / "altimetry" / "dt_med_allsat_phy_l4_2005T2.nc"))
    assert list(table.index) == list(range(11)) and (table.loc[0] < 1.5).all() and (table.loc[10] > table.loc[1]).all()


def test_the_california_current(data):
    scores = shown(california_current.experiment(data / "roms")[0])
    assert scores.iloc[0] == 6815 and scores["largest increment of sea_level"] > 0.01
    assert (scores.filter(like="largest").abs() > 0.01).all()
    assert (scores.filter(like="analysis").values < scores.filter(like="background").values).all()


def test_calibration_holds_and_fails_for_a_wrong_likelihood():
    table = shown(calibration.table())
    error = (0.9 * 0.1 / 200) ** 0.5
    assert (table["least p"].iloc[:-1] > 0.01 / 4).all() and (abs(table["coverage"].iloc[:-1] - 0.9) < 3 * error).all()
    assert table["least p"].iloc[-1] < 1e-6 and table["coverage"].iloc[-1] < 0.9 - 6 * error


def test_the_gaussian_is_enough_for_short_windows_only():
    enough = shown(lorenz63_windows.table())["the Gaussian is enough"]
    assert enough.iloc[:2].all() and not enough.iloc[-2:].any()


def test_the_shallow_water_posterior_converges():
    # With 1,000 draws the largest of so many R-hats comes near the limit by chance alone.
    result = bd.sample(shallow_water.build(), draws=2000, var_names=["state"], random_seed=0)
    rhat, ess = rhat_and_ess(result.posterior["state"].values.reshape(4, 2000, 3072))
    print(f"\nlargest R-hat {rhat.max():.4f}, least ESS {ess.min():.0f}")
    assert rhat.max() < 1.01
