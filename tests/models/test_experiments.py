"""The long experiments, with what each must show. `make experiments` runs them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesda as bd
from bayesda.diagnostics._mixing import rhat_and_ess
from bayesda.models import (
    altimeter_tracks,
    calibration,
    california_current,
    california_forecast,
    flex76,
    global_localisation,
    heat,
    hybrid_jet,
    lorenz63_windows,
    lorenz_cycling,
    mediterranean,
    robust,
    sea_temperature_twin,
    shallow_water,
    south_china_sea,
    south_china_sea_twin,
    tanks,
    tides,
    tsunami,
    weather,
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
    np.testing.assert_allclose(orders.iloc[:4], 1, atol=0.03)
    assert orders.loc["boundary, ever faster", "initial"] == pytest.approx(1.5, abs=0.05)
    assert orders.loc["boundary, ever faster", "forecast slope"] < 0.9


def test_the_bound_of_two_holds_only_for_errors_that_are_constant_in_time():
    steady, steady_exact, worst, worst_exact = shown(heat.amplification()).values.T
    np.testing.assert_allclose([steady, worst], [steady_exact, worst_exact], rtol=0.01)
    assert (worst > 4).all()


def test_with_all_four_errors_a_smooth_truth_is_found_to_the_root_of_their_size():
    ratios = shown(heat.all_four_errors())
    assert ratios["one mode"].max() < 1 and ratios["three modes"].max() > 10


def test_the_backward_problem_blows_up_without_the_penalty_and_converges_with_it():
    table = shown(heat.backward_problem())
    assert (table["error, no penalty"] > 400 * table.index).all()
    for falling in (table["error, penalised"], table["gamma"], table.index**2 / table["gamma"]):
        assert falling.is_monotonic_decreasing
    assert table["error, penalised"].iloc[-1] < 0.01


def test_the_twin_fits_the_surface_to_its_noise_and_then_spoils_k():
    unpenalised = shown(sea_temperature_twin.table()).loc[0.0]
    of_the_noise = sea_temperature_twin.NOISE**2 / 2  # Jo of the truth, over one unit of time
    assert unpenalised.loc[100, "Jo"] < of_the_noise
    errors = unpenalised["error of K"]
    assert errors[1] < errors[10] < errors[100]


def test_the_tohoku_warning(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gauges = tsunami.each_minute(tsunami.read_gauges(data / "tsunami" / "gauges.csv", ["metres"]))
    scores = tsunami.experiment(tsunami.Basin(tsunami.read_depth(data / "tsunami" / "bathymetry.nc")), gauges)
    assert (scores["bayesda"] < scores["flat sea"]).all()
    assert scores.loc["all", "bayesda"] < 0.19 and 0.9 < scores.loc["all", "cover"] < 0.99


def test_the_tides_of_the_north_west_european_shelf(data):
    mesh, gauges = tides.Mesh(xr.load_dataset(data / "tides" / "mesh.nc")), pd.read_csv(data / "tides" / "m2.csv")
    scores = shown(tides.scores(pd.concat(tides.withheld(mesh, tides.M2_HOURS, gauges, fold) for fold in range(5))))
    kriging, strong, weak = scores["rms"]
    assert weak < 36 < strong < kriging < 85 and 0.9 < scores.loc["weak constraint", "cover"] < 0.99


def test_the_weather(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    z = weather.in_hours(weather.read_maps(data / "era5" / "z500.nc"))
    assert weather.forecast_scores(z).loc[24, "barotropic"] < 375
    last = weather.experiment(z).xs(36, level="hours").mean()
    assert last["4D-Var"] < last["3D-Var"] and last.idxmax() == "3D-Var, no dynamics"


def test_the_weather_is_the_same_from_grib(data, tmp_path):
    pytest.importorskip("cfgrib")
    for kind in ("nc", "grib"):
        weather.write_forecast(data / "era5" / f"z500.{kind}", 24, tmp_path / f"{kind}.nc")
    first, second = (xr.load_dataset(tmp_path / f"{kind}.nc")["z"] for kind in ("nc", "grib"))
    xr.testing.assert_allclose(first, second.drop_vars("isobaricInhPa"))


def test_the_cascaded_tanks(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scores = tanks.experiment(data / "tanks" / "tanks.csv")
    assert scores["rmse"] < scores["rmse_linear"] / 2 < 0.3 and scores["cover"] > 0.9


def test_flex76(data):
    scores = shown(flex76.experiment(data / "flex76")[0])
    assert scores.iloc[0] < scores.iloc[1:4].min() and scores["share of withheld values in the 90% band"] > 0.85


@pytest.mark.parametrize("name", lorenz_cycling.RECIPES)
def test_cycling_scores(name):
    recipe = lorenz_cycling.RECIPES[name]
    scores = [lorenz_cycling.score(recipe, seed) for seed in range(4)]
    print(f"\n{name}: {np.mean(scores):.3f} ± {np.std(scores, ddof=1) / 2:.3f}")
    limits = {"hybrid over 4, 20 members": 0.37, "local filter, 10 members": 0.22, "smoother over 4, 40 members": 0.29}
    assert np.mean(scores) < limits.get(name, 1.05 * recipe.published)


@pytest.mark.filterwarnings("ignore:.*windows did not converge")  # as the strong constraint may, with a wrong model
def test_learning_the_forcing_or_its_error_beats_the_strong_constraint():
    table = shown(lorenz_cycling.wrong_forcing())
    scores = table["score"].unstack()
    assert (scores["F learnt"] < scores["weak"]).all() and (scores["weak"] < 0.9 * scores["strong"]).all()
    np.testing.assert_allclose(table["F"].unstack()["F learnt"], 8, atol=0.1)


def test_robust_terms_beat_gaussian_ones_as_map_and_as_posterior():
    gaussian, huber, l2, l1 = shown(robust.experiment()[0]).values[:, :2]
    assert (huber < gaussian / 3).all() and (l1 < 0.7 * l2).all()


def test_the_hybrid_beside_a_front():
    stretch, tendency, _ = hybrid_jet.single_observation()
    first = shown(tendency.loc[1].unstack())
    assert shown(stretch)[0.9] > stretch[0.0] and (first["with Jc"] < first["no Jc"]).all()
    assert first.loc["full variables", "no Jc"] > first.loc["unbalanced variables", "no Jc"]


def test_the_cycled_front_is_followed():
    errors = shown(hybrid_jet.cycled_twin())
    assert (errors.loc["hybrid"] < errors.loc["no assimilation"] / 2).all()


def test_global_localisation():
    noise = shown(global_localisation.single_observation()[0])
    assert noise["3-D alpha"] < 0.1 * noise["2-D alpha"]


def test_sea_level_corrects_the_water_below(data):
    (tracks,) = (data / "altimetry").glob("dt_global_alg*")
    outcome = south_china_sea_twin.experiment(data / "altimetry" / "scs_adt_20190223.nc", tracks)
    thermocline = shown(outcome.errors).loc[100:300].swaplevel(axis=1)
    assert (thermocline["4D-Var"] < 0.6 * thermocline["prior"])[["T (K)", "S"]].all(axis=None)
    assert (thermocline["4D-Var"] < thermocline["3D-Var"]).all(axis=None)
    assert (thermocline["3D-Var"] < thermocline["prior"]).all(axis=None)
    missed = 1 - shown(outcome.eddies)["recall"]
    assert missed["4D-Var"] < missed["prior"] / 2


def test_the_california_forecast(data, tmp_path):
    scores = shown(california_forecast.experiment(data / "roms", tmp_path / "out.csv")).xs("all", level="day")
    assert (scores["forecast"] < scores["no_assimilation"]).all()
    assert scores.loc["profile temperature", "forecast"] < scores.loc["profile temperature", "no_altimetry"]
    assert pd.read_csv(tmp_path / "out.csv").dropna().shape == (10849, 3)


def test_tracks_in_the_algerian_basin(data):
    names = ["lon", "lat", "day", "adt"]
    tracks = pd.read_csv(data / "altimetry" / "ADT_20140515_20140604.dat", sep=r"\s+", names=names)
    tracks["satellite"] = (tracks["day"].diff() < 0).cumsum()
    scores = shown(altimeter_tracks.leave_each_out(tracks.query("0 <= lon <= 9 and lat < 41.5"))).loc["all"]
    assert scores["4D-Var"] < min(2.7, scores["optimal interpolation"]) and 0.85 < scores["inside"] < 0.95


def test_the_south_china_sea(data):
    outcome = south_china_sea.experiment(data / "altimetry" / "scs_adt_20190223.nc")
    background, analysis = shown(outcome.scores).iloc[:2]  # in gaps over three correlation lengths wide
    areas = shown(outcome.eddies)["total_area"]
    assert analysis < 0.75 * background and outcome.analysis.history["J"].is_monotonic_decreasing
    assert abs(areas["analysis"] - areas["observations"]) < abs(areas["prior"] - areas["observations"])


def test_the_mediterranean(data):
    table = shown(mediterranean.experiment(data / "altimetry" / "dt_med_allsat_phy_l4_2005T2.nc"))
    np.testing.assert_allclose(table.loc[[3, 10], ["held", "damped trend"]], [[1.57, 1.06], [4.08, 3.83]], rtol=0.1)
    assert table.loc[0, "4D-Var"] < 1.5 and table.loc[10, "4D-Var"] < 1.2 * table.loc[10, "held"]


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
