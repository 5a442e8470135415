"""Initial state and constant model error of a predator-prey system.

N1' = a N1 - c N1 N2 + w1 and N2' = b N2 + d N1 N2 - e N2² + w2. The published experiment does not give the
coefficients; (4, -3, 2, 1, 0.5) are this project's choice. A file needs a time and two columns, prey first
(or named prey and predator, or N1 and N2), and may have error columns. Without one, the data are simulated.

As a script, it prints the table for three noise levels by the published two-stage Metropolis recipe, beside
NUTS and the MAP.
"""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import bayesda as bd

SYSTEM = bd.dynamics.predator_prey(dt=0.01)
TRUTH = {"x0": np.array([8.0, 1.0]), "w": np.array([2.0, 1.0])}
TIMES = np.linspace(0, 4, 21)
NOISE_FREE_WIDTH = 0.01  # a likelihood needs a width even where the data have no noise


def simulate(sigma: float = 0.1, seed: int = 0) -> xr.Dataset:
    states = SYSTEM.simulate(TRUTH["x0"], TIMES, t0=0, model_error=TRUTH["w"])
    noisy = states + sigma * np.random.default_rng(seed).normal(size=states.shape)
    return xr.Dataset({"prey": ("time", noisy[:, 0]), "predator": ("time", noisy[:, 1])}, {"time": TIMES})


def _species(obs: xr.Dataset) -> list[xr.DataArray]:
    errors = [variable.attrs.get("ancillary_variables") for variable in obs.values()]
    columns = {str(name).lower(): v for name, v in obs.items() if name not in errors and v.dtype.kind == "f"}
    for names in (("prey", "predator"), ("n1", "n2"), tuple(columns)):
        if len(names) == 2 and set(names) <= set(columns):
            return [columns[name] for name in names]
    raise bd.InputError(f"Expected two columns, prey and predator, beside the time; the file has {list(obs)}.")


def build(obs: xr.Dataset | None = None, sigma: float = 0.1) -> pm.Model:
    if obs is None:
        print(f"The data are simulated from x0 = (8, 1) and w = (2, 1), with noise of sd {sigma}.")
        obs = simulate(sigma)
    species = _species(obs)
    values = np.column_stack(species)
    sd = np.column_stack([obs.get(v.attrs.get("ancillary_variables", ""), xr.full_like(v, sigma)) for v in species])
    with pm.Model(coords={"species": ["prey", "predator"], "time": obs["time"].values}) as model:
        x0 = pm.Uniform("x0", -15, 15, dims="species")
        w = pm.Uniform("w", -10, 10, dims="species")
        path = pm.Deterministic("path", SYSTEM(x0, obs["time"], t0=0, model_error=w), dims=("time", "species"))
        if (seen := ~np.isnan(values)).all():
            pm.Normal("counts", path, sd, observed=values, dims=("time", "species"))
        else:
            pm.Normal("counts", path[seen], sd[seen], observed=values[seen])
    return model


def two_stage(model: pm.Model, seed: int) -> np.ndarray:
    """The published recipe: 1,000 steps from a prior draw, then 5,000 from there. Returns x0 and w by step."""
    rng = np.random.default_rng(seed)
    while True:  # most prior draws overflow
        start = {"x0": rng.uniform(-15, 15, 2), "w": rng.uniform(-10, 10, 2)}
        try:
            SYSTEM.simulate(start["x0"], TIMES, t0=0, model_error=start["w"])
            break
        except bd.NumericalError:
            continue
    for steps in (1000, 5000):
        step = bd.AdaptiveMetropolis(model=model)
        options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "quiet": True}
        run = pm.sample(
            1,
            tune=steps,
            step=step,
            initvals=start,
            discard_tuned_samples=False,
            var_names=["x0", "w"],
            model=model,
            random_seed=rng,
            **options,
        )
        chain = np.hstack([run.warmup_posterior[name].values[0] for name in TRUTH])
        start = {"x0": chain[-1, :2], "w": chain[-1, 2:]}
    return chain


def table(seed: int = 0) -> pd.DataFrame:
    """Estimates of the initial state and the model error, by noise level and method."""
    rows = {}
    for sigma in (0.0, 0.1, 0.2):
        model = build(simulate(sigma, seed), sigma or NOISE_FREE_WIDTH)
        posterior, analysis = bd.sample(model, random_seed=seed).posterior, bd.find_map(model, random_seed=seed)
        draws = np.concatenate([posterior[name].values for name in TRUTH], axis=-1)
        rows[sigma, "Metropolis"] = two_stage(model, seed)[2000:].mean(axis=0)
        rows[sigma, "NUTS"], rows[sigma, "NUTS sd"] = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        rows[sigma, "MAP"] = np.concatenate([analysis.point[name] for name in TRUTH])
    return pd.DataFrame(rows, ["N1(0)", "N2(0)", "w1", "w2"]).T.rename_axis(["sigma", "method"])


if __name__ == "__main__":
    print(f"Simulated data; the truth is (8, 1, 2, 1). Without noise the likelihood's sd is {NOISE_FREE_WIDTH}.")
    print(table().round(4))
