"""Phenobarbital in 59 newborn infants, each with its own doses and sampling times.

One compartment with bolus doses. Clearance and volume are in proportion to weight, and the volume is larger after a
low Apgar score. The file, pheno.dta in the test data of pharmpy/pharmpy, is in NONMEM's layout, with columns ID, TIME
(h), AMT (mg), WGT (kg), APGR and DV (mg/L): a row with an amount is a dose, and any other a measurement. Without one,
the data are simulated.
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import bayesda as bd


def elimination(t: Any, amount: Any, p: Any) -> Any:
    return -p["rate"] * amount


SYSTEM = bd.ODE(elimination)


class Study:
    """The table, split into infants, doses and measurements."""

    def __init__(self, obs: xr.Dataset) -> None:
        table = obs.to_dataframe().reset_index().rename(columns=str.lower)
        self.labels, first, table["infant"] = np.unique(table["id"], return_index=True, return_inverse=True)
        self.weight, self.low_score = table["wgt"].to_numpy()[first], table["apgr"].to_numpy()[first] < 5
        is_dose = table["amt"] > 0
        self.doses, self.samples = table[is_dose], table[~is_dose & table["dv"].notna()]

    def concentration(self, clearance: Any, volume: Any) -> Any:
        """For each measurement, from a clearance and a volume for each infant."""
        doses = bd.Event(self.doses["time"], self.doses["amt"], member=self.doses["infant"])
        times, infant = self.samples["time"], self.samples["infant"].to_numpy()
        own = {"rate": clearance / volume}
        amount = SYSTEM.each(np.zeros(self.labels.size), times, t0=0, member=infant, own=own, events=[doses])
        return amount / volume[infant]


def simulate(seed: int = 0) -> xr.Dataset:
    rng, count = np.random.default_rng(seed), 59
    weight, score = rng.uniform(0.7, 3, count), rng.integers(2, 10, count)
    times = np.array([0, 2, 12, 24, 36, 48, 60, 72, 80]) * rng.uniform(0.9, 1.1, (count, 1))
    amounts = np.outer(weight, [20, 0, 2.5, 2.5, 2.5, 2.5, 2.5, 0, 0])
    columns: dict[str, Any] = {
        "id": np.arange(1, count + 1)[:, None],
        "wgt": weight[:, None],
        "apgr": score[:, None],
        "dv": 0.0,
    }
    columns = {name: np.broadcast_to(values, times.shape).flatten() for name, values in columns.items()}
    obs = xr.Dataset({name: ("time", values) for name, values in columns.items()}, {"time": times.ravel()})
    obs["amt"] = ("time", amounts.ravel())
    clearance, volume = np.outer([0.0047, 0.98], weight) * rng.lognormal(0, 0.17, (2, count))
    exact = Study(obs).concentration(clearance, volume * (1 + 0.16 * (score < 5))).eval()
    obs["dv"][amounts.ravel() == 0] = exact * rng.normal(1, 0.115, exact.size)
    return obs


def build(obs: xr.Dataset | None = None) -> pm.Model:
    if obs is None:
        print("The data are simulated, and are not the study's. Give those with --obs.")
        obs = simulate()
    study = Study(obs)
    infants = [f"{label:g}" if isinstance(label, float) else str(label) for label in study.labels.tolist()]
    with pm.Model(coords={"infant": infants, "effect": ["clearance", "volume"]}) as model:
        clearance = pm.LogNormal("clearance", np.log(0.005), 1)  # L/h/kg
        volume = pm.LogNormal("volume", 0, 1)  # L/kg
        low_score = pm.TruncatedNormal("low_score", 0, 1, lower=-1)
        spread = pm.HalfNormal("spread", 1, dims="effect")
        factor = pm.math.exp(pm.Normal("departure", 0, spread[:, None], dims=("effect", "infant")))
        predicted = study.concentration(
            clearance * study.weight * factor[0],
            volume * study.weight * factor[1] * (1 + low_score * study.low_score),
        )
        noise = pm.HalfNormal("sigma", 1) * predicted
        pm.Normal("dv", predicted, noise, observed=study.samples["dv"].to_numpy())
    return model
