"""`choose_observations` against dense algebra, and in a twin."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesda as bd


def greedy(covariance, rows, sd, count, target=None, sets=None):
    """Try every set in turn. Return the choices, their gains, and each set's gain at first."""
    sets, chosen, gains, first = sets or [[i] for i in range(len(rows))], [], [], None

    def after(members):
        cross = covariance @ rows[members].T
        innovations = rows[members] @ cross + np.diag(sd[members] ** 2)
        information = np.linalg.slogdet(innovations)[1] / 2 - np.log(sd[members]).sum()
        if target is None:
            return information, cross, innovations
        seen = target @ cross
        return np.trace(seen @ np.linalg.solve(innovations, seen.T)) / len(target), cross, innovations

    for _ in range(count):
        each = [-1 if number in chosen else after(members)[0] for number, members in enumerate(sets)]
        chosen.append(int(np.argmax(each)))
        gain, cross, innovations = after(sets[chosen[-1]])
        gains, first = [*gains, gain], first or each
        covariance = covariance - cross @ np.linalg.solve(innovations, cross.T)
    return chosen, gains, first


@pytest.mark.parametrize("size", [12, 420])
def test_a_linear_model_with_gaps_and_correlated_errors_equals_dense_algebra(size):
    rng = np.random.default_rng(0)
    design, rows, aims = (rng.normal(size=(count, size)) / np.sqrt(size) for count in (30, 60, 100))
    times, y, sd = np.sort(rng.uniform(0, 20, 30)), rng.normal(size=30), rng.uniform(0.1, 0.5, 60)
    y[[4, 9]] = np.nan
    with pm.Model():
        x = pm.Normal("x", 1, 2, shape=size)
        bd.observe("y", design @ x, y, 0.3, correlation=bd.cov.Temporal(times, 1.5))
        analysis = bd.find_map()
    known, candidates = ~np.isnan(y), rows @ x
    errors = 0.09 * np.exp(-np.abs(times - times[:, None]) / 1.5)[np.ix_(known, known)]
    covariance = np.linalg.inv(np.eye(size) / 4 + design[known].T @ np.linalg.solve(errors, design[known]))
    moorings = np.minimum(np.arange(60) // 4, 12)
    for aim in (None, aims[:1], aims):
        target = None if aim is None else aim @ x
        for groups in (None, moorings):
            sets = None if groups is None else [np.flatnonzero(groups == number) for number in range(13)]
            chosen, gains, first = greedy(covariance, rows, sd, 4, aim, sets)
            found = bd.choose_observations(analysis, candidates, sd, 4, target=target, groups=groups)
            assert found.is_exact and found.chosen.tolist() == chosen
            np.testing.assert_allclose(found.table["gain"], gains, rtol=1e-5)
            np.testing.assert_allclose(found.gain, np.array(first)[slice(None) if sets is None else groups], rtol=1e-4)
            if aim is not None:
                left = np.trace(aim @ covariance @ aim.T) / len(aim) - np.cumsum([0, *gains])
                np.testing.assert_allclose([found.target_sd, *found.table["target_sd"]], np.sqrt(left), rtol=1e-5)

            screened = bd.choose_observations(analysis, candidates, sd, 4, target=target, groups=groups, exact=False)
            assert not screened.is_exact and screened.table["gain"].sum() > 0.95 * sum(gains)
            assert screened.table["gain"].iloc[0] == pytest.approx(first[screened.chosen[0]], rel=1e-5)


def test_an_experiment_is_designed_from_the_prior():
    """A decay's rate is best seen one lifetime on."""
    times = np.linspace(0.1, 6, 60)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 50, 100)
        path = bd.ODE(lambda t, x, p: -p * x)(np.ones(1), times, rate, t0=0)
    found = bd.choose_observations(model, path, 0.05, 2, target="rate")
    assert found.table["time"].iloc[0] == pytest.approx(2) and found.target_sd == pytest.approx(50**0.5 / 100, 1e-3)
    assert bd.plot.gain(found).axes[0].get_xlabel() == "time"


def test_a_field_keeps_its_labels_and_its_land_is_left_out():
    like = xr.DataArray(np.zeros((22, 24)), {"lat": np.arange(22.0) + 10, "lon": np.arange(24.0) + 100})
    water = np.ones(like.shape, bool)
    water[:8, :9] = False
    with pm.Model() as model:
        field = bd.Background("ssh", like.where(water), bd.cov.Diffusion(water, 1.0, 3.0))
        analysis = bd.find_map()
    sd = xr.where(like["lat"] > 28, np.inf, 0.2)[::-1]
    for source in (model, analysis):
        found = bd.choose_observations(source, "ssh", sd, 3, target=field[14, 15])
        assert found.table[["lat", "lon"]].iloc[0].tolist() == [24, 115] and found.chosen[0] == 14 * 24 + 15
        np.testing.assert_array_equal(found.gain.notnull(), water & (like["lat"] <= 28).values[:, None])
    assert bd.plot.gain(found).axes[0].get_xlabel() == "lon"


def test_chosen_observations_cut_the_error_in_a_twin_as_promised_and_beat_random_ones():
    rng, trials = np.random.default_rng(1), 150
    drift = bd.ODE(lambda t, x, p: pt.roll(x, 1) - x - 0.02 * x**2, dt=0.25)
    prior = bd.cov.Spectral(30, 1.0, 1.5)

    def build():
        x0 = bd.Background("x0", np.zeros(30), prior)
        later = drift(x0, [2.0, 4.0, 8.0], t0=0)
        return x0, pm.Deterministic("later", later[:2]), pm.Deterministic("aim", later[2, 10:13].mean())

    with pm.Model():
        x0, later, _ = build()
        bd.observe("first", x0[::6], np.zeros(5), 0.3)
        found = bd.choose_observations(bd.find_map(), later, 0.1, 3, target="aim")
    errors = {"chosen": [], "random": []}
    with pm.Model():
        x0, later, _ = build()
        bd.observe("first", x0[::6] - pm.Data("old", np.zeros(5)), np.zeros(5), 0.3)
        bd.observe("next", pm.Data("rows", np.eye(3, 60)) @ later.ravel() - pm.Data("new", np.zeros(3)), [0] * 3, 0.1)
        for _ in range(trials):
            start = prior.sqrt @ rng.normal(size=prior.sqrt.shape[1])
            truth, old = drift.simulate(start, [2.0, 4.0, 8.0], t0=0), start[::6] + 0.3 * rng.normal(size=5)
            for kind, places in (("chosen", found.chosen), ("random", rng.permutation(60)[:3])):
                new = truth[:2].ravel()[places] + 0.1 * rng.normal(size=3)
                pm.set_data({"old": old, "rows": np.eye(60)[places], "new": new})
                errors[kind].append(bd.find_map(starts=1, check_step=False).point["aim"] - truth[2, 10:13].mean())
    chosen, random = (np.sqrt(np.mean(np.square(own))) for own in errors.values())
    assert chosen == pytest.approx(found.table["target_sd"].iloc[-1], rel=3 / np.sqrt(2 * trials))
    assert chosen < random / 2


def test_bad_arguments_are_named():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pm.Normal("y", x, 1, observed=np.zeros(3))
        analysis = bd.find_map()
    for arguments, message in [
        ((model, x, 1, 1), "Pass its analysis"),
        ((analysis, x, 1, 4), "only 3"),
        ((analysis, x, 0, 1), "positive"),
        ((analysis, x, [1, 1], 1), "does not fit"),
        ((analysis, [x[0], x[1]], 1, 1), "pt.stack"),
        ((analysis, pt.ones(3), 1, 1), "no finite slope"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.choose_observations(*arguments)


def test_candidates_may_use_data_that_are_newer_than_the_analysis():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Normal("y", x, 1, observed=np.zeros(3))
        analysis, gains = bd.find_map(), pm.Data("gains", [1.0, 2, 1])
        candidates = gains * x
        assert bd.choose_observations(analysis, candidates, 1, 1).chosen == [1]
        pm.set_data({"gains": [1.0, 2, 3]})
        assert bd.choose_observations(analysis, candidates, 1, 1).chosen == [2]
