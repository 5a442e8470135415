import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayesda as bd
from bayesda.models import predator_prey
from bayesda.report._fit import fit_figure, predictions, residual_figure
from bayesda.report._posterior import mode_table, prior_and_posterior


@pytest.fixture(scope="module")
def fitted():
    model = predator_prey.build()
    return model, bd.find_map(model, random_seed=0), bd.sample(model, random_seed=0)


def test_the_corner_marks_the_map_and_traces_show_each_chain(fitted):
    _, analysis, posterior = fitted
    first = bd.plot.corner(posterior, analysis).axes[0]
    assert first.lines[0].get_xdata()[0] == analysis.point["x0"][0]
    axes = bd.plot.traces(posterior, ["w"]).axes
    assert [axis.get_ylabel() for axis in axes] == ["w[prey]", "w[predator]"] and len(axes[0].lines) == 4


def test_the_fit_has_predictive_bands_over_the_observations(fitted):
    model, _, posterior = fitted
    prey = bd.plot.fit(posterior, model).axes[0]
    np.testing.assert_array_equal(prey.lines[1].get_ydata(), predator_prey.simulate()["prey"])
    outline = prey.collections[0].get_paths()[0].vertices
    width = 2 * 1.645 * np.hypot(0.1, posterior.posterior["path"].sel(time=4, species="prey").values.std())
    assert np.ptp(outline[outline[:, 0] == 4, 1]) == pytest.approx(width, rel=0.15)


def test_scattered_observations_are_drawn_against_their_predictions():
    with pm.Model():
        pm.Poisson("y", pm.LogNormal("rate"), observed=[[1, 4], [2, 3]])
        (axis,) = bd.plot.fit(bd.sample(random_seed=0)).axes
    assert axis.lines[0].get_xdata().tolist() == [1, 4, 2, 3]


def test_history_and_forecast(fitted):
    _, analysis, _ = fitted
    np.testing.assert_array_equal(bd.plot.history(analysis).axes[0].lines[0].get_ydata(), analysis.history["J"])
    forecast = bd.forecast(analysis, [4, 5, 6], random_seed=0)
    predator = bd.plot.forecast(forecast).axes[1]
    assert predator.get_ylabel() == "x[predator]"
    np.testing.assert_array_equal(
        predator.lines[0].get_ydata(), forecast["bands"].sel(quantile=0.5, species="predator")
    )


@pytest.mark.parametrize(
    ("shape", "panels"), [((9,), 1), ((8, 9), 1), ((7, 8, 9), 2), ((2, 8, 9), 2), ((2, 7, 8, 9), 4)]
)
def test_a_single_observation_in_any_dimension(shape, panels):
    figure = bd.plot.single_observation(bd.cov.single_observation(bd.cov.Spectral(shape, 1, 1), np.subtract(shape, 2)))
    drawn = [axis for axis in figure.axes if axis.get_label() != "<colorbar>"]
    assert len(drawn) == panels and all(axis.lines[-1].get_xdata()[0] == 7 for axis in drawn)


def test_eddies_are_circled():
    grid = xr.DataArray(np.zeros((40, 40)), {"lat": np.arange(40) / 4, "lon": 175 + np.arange(40) / 4})
    (circle,) = (
        bd.plot.eddies({"sea": grid + 0.2 * np.exp(-((grid["lat"] - 5) ** 2) - (grid["lon"] - 181) ** 2)})
        .axes[0]
        .patches
    )
    assert circle.center == pytest.approx((181, 5), abs=1e-3)


def test_the_line_of_a_forecast_is_the_median_whatever_its_quantiles(fitted):
    forecast = bd.forecast(fitted[1], [4, 5], quantiles=(0.1, 0.9), random_seed=0)
    drawn = bd.plot.forecast(forecast).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, np.median(forecast["ensemble"][..., 0], axis=0))


def test_one_name_serves_as_var_names(fitted):
    _, analysis, posterior = fitted
    assert list(analysis.sample(5, var_names="x0").posterior) == ["x0"]
    assert list(bd.compare(analysis, posterior, var_names="x0").table.index) == ["x0[prey]", "x0[predator]"]
    assert len(bd.plot.traces(posterior, "x0").axes) == 2


def test_a_model_in_place_of_an_analysis_is_named(fitted):
    model, _, posterior = fitted
    for call in (bd.diagnose, lambda m: bd.observation_impact(m, "x0"), lambda m: bd.plot.corner(posterior, m)):
        with pytest.raises(bd.InputError, match="find_map returns, but got Model"):
            call(model)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_series_with_gaps_is_still_drawn_against_time():
    days = np.arange(1, 6)
    seen = np.exp(-days / 4)[:, None] * [1, 10]
    seen[0, 0] = seen[3, 1] = np.nan
    with pm.Model(coords={"day": days, "tank": ["a", "b"]}):
        path = bd.ODE(lambda t, x, p: -x / 4)(pm.Normal("x0", 0, 100, shape=2), days, t0=0)
        pm.Normal("level", path, 0.001, observed=seen, dims=("day", "tank"))
        axes = bd.plot.fit(bd.find_map(random_seed=0).sample(200, random_seed=0)).axes
    assert [(axis.get_xlabel(), axis.get_ylabel()) for axis in axes] == [("day", "level[a]"), ("day", "level[b]")]
    for axis, column in zip(axes, seen.T, strict=True):
        curve, points = (line.get_xydata() for line in axis.lines)
        np.testing.assert_array_equal(points, np.column_stack([days, column]))  # a NaN is not drawn
        known = ~np.isnan(column)
        np.testing.assert_allclose(np.interp(days[known], *curve.T), column[known], atol=0.001)


def test_the_fitted_curve_is_the_models_own_between_the_observations_and_residuals_are_in_sd():
    times = np.array([0.0, 2, 6])
    with pm.Model() as model:
        path = bd.ODE(lambda t, x, p: -p * x)(1.0, times, pm.Normal("rate", 1, 1e-4), t0=0)
        pm.Normal("y", path, 0.01, observed=np.exp(-times) + [0.02, 0, -0.01])
    found = predictions(bd.sample(model, random_seed=0), model)
    close, curve = fit_figure(found).axes[0].lines[0].get_data()
    assert np.diff(close).max() < 0.1
    np.testing.assert_allclose(curve, np.exp(-close), rtol=1e-3)
    np.testing.assert_allclose(residual_figure(found).axes[0].lines[1].get_ydata(), [2, 0, -1], atol=0.35)


def test_the_modes_and_the_priors_are_shown():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0.5) ** 2, 0.1, observed=1)
    posterior = bd.sample(model, random_seed=0)
    np.testing.assert_allclose(
        mode_table(posterior, ["x"]), [[1 / (1 + np.exp(-1)), 1], [1 / (1 + np.e), -1]], atol=0.04
    )
    heights, edges, _ = prior_and_posterior(posterior, model, ["x"]).axes[0].patches[0].get_data()
    np.testing.assert_allclose(heights, stats.norm.pdf((edges[1:] + edges[:-1]) / 2, 0.5), atol=0.07)
