"""The ROMS group's California Current case, made ready for `PrimitiveEquations`. Times are seconds from its start."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import spsolve

import bayesda as bd
from bayesda import ocean

START, STEP, MIXED_LAYER = np.datetime64("2004-01-03"), 5400.0, 60.0
KEPT_EDGES = [0, 4, 7, 10, 12, 14, 16, *range(18, 31)]  # of the 30 levels, the deep ones are merged
SIDES: dict[str, Any] = {"west": np.s_[:, 0], "south": np.s_[0, :], "north": np.s_[-1, :]}
AIR_DENSITY, WATER_DENSITY, TRANSFER = 1.22, 1025.0, 1.2e-3


def seconds(dates: Any) -> np.ndarray:
    return (np.asarray(dates) - START) / np.timedelta64(1, "s")


def harmonic(known: np.ndarray, water: np.ndarray) -> np.ndarray:
    """Fill the NaN of a map by Laplace's equation, with no flux through coasts. Land takes the nearest value."""
    rows, columns = (sparse.eye_array(n, k=1) for n in water.shape)
    links = sparse.kron(rows, sparse.eye_array(water.shape[1])) + sparse.kron(sparse.eye_array(len(water)), columns)
    wet, is_known = sparse.diags_array(water.ravel() * 1.0), (np.isfinite(known) & water).ravel()
    links = wet @ (links + links.T) @ wet
    matrix = sparse.diags_array(links.sum(axis=1) + 1e-9 + 1e6 * is_known) - links
    mean = known.ravel()[is_known].mean()
    filled = mean + spsolve(matrix.tocsc(), 1e6 * np.where(is_known, known.ravel() - mean, 0)).reshape(water.shape)
    return filled[tuple(distance_transform_edt(~water, return_distances=False, return_indices=True))]


class Case:
    def __init__(self, folder: Path) -> None:
        self.folder, grid = folder, xr.load_dataset(folder / "wc13_grd.nc")
        self.water, self.spacing = grid["mask_rho"].values > 0, (1 / grid["pn"].values, 1 / grid["pm"].values)
        ecco = xr.load_dataset(folder / "wc13_ecco_bry.nc")
        ecco = ecco.interp(dict.fromkeys(("zeta_time", "temp_time", "salt_time"), START))
        edges = ocean.terrain_levels(ecco["h"], ecco["s_w"], ecco["Cs_w"], ecco["hc"], ecco["Vtransform"])
        self.file_heights, edges = (edges[1:] + edges[:-1]) / 2, edges[KEPT_EDGES]
        heights = -np.geomspace(4500, 5, 50)
        maps = [self._by_height(ecco, name, heights) for name in ("temp", "salt")]
        self.sea = bd.dynamics.PrimitiveEquations(
            self.water,
            self.spacing,
            edges,
            (heights, *(own[:, self.water].mean(axis=1) for own in maps)),
            dt=STEP,
            coriolis=grid["f"].values,
            mixed_layer=MIXED_LAYER,
            open_sides=list(SIDES),
            sponge=3,
        )
        fields = [np.empty(self.sea.heights.shape) for _ in maps]
        for j, i in np.ndindex(self.water.shape):
            for field, own in zip(fields, maps, strict=True):
                field[:, j, i] = PchipInterpolator(heights, own[:, j, i])(self.sea.heights[:, j, i].clip(-4500, -5))
        # The patterns of the errors set salinity themselves, so it is not made to follow temperature.
        self.balance = ocean.balance(self.water, self.spacing, grid["lat_rho"], edges, *fields, weak_gradient=np.inf)
        rim = np.full(self.water.shape, np.nan)
        for side, place in SIDES.items():
            rim[place] = ecco[f"zeta_{side}"]
        departure = self.sea.join(fields[0], fields[1], harmonic(rim, self.water)) - self.sea.rest
        self.background = self.sea.rest + (self.balance @ (departure * self.sea.mask).ravel()).reshape(departure.shape)
        self.weather = self._weather(fields[0][-1])

    def _by_height(self, ecco: xr.Dataset, name: str, heights: np.ndarray) -> np.ndarray:
        """Level maps, filled in from the open sides."""
        known = np.full((heights.size, *self.water.shape), np.nan)
        for side, place in SIDES.items():
            columns = zip(self.file_heights[:, *place].T, ecco[f"{name}_{side}"].values.T, strict=True)
            known[:, *place] = np.transpose([np.interp(heights, z, values, left=np.nan) for z, values in columns])
        for k in range(heights.size - 2, -1, -1):
            if np.isnan(known[k, self.water]).all():
                known[k] = known[k + 1]
        return np.array([harmonic(level, self.water) for level in known])

    def _weather(self, sea_temperature: np.ndarray) -> dict[str, bd.Forcing]:
        """Bulk formulae on COAMPS's daily fields, made linear in the surface temperature about the given one."""
        air: dict[str, Any] = {}
        for name in ("wind", "Tair", "Qair", "Pair", "swrad", "lwrad_down"):
            file = xr.load_dataset(self.folder / f"coamps_wc13_{name}.nc")
            times = seconds(next(file[dim] for dim in file.dims if str(dim).endswith("time")))
            air |= {str(key): np.where(self.water, v, np.nan) for key, v in file.items() if v.ndim == 3}
        speed = np.hypot(air["Uwind"], air["Vwind"])
        exchange = AIR_DENSITY * TRANSFER * np.hypot(speed, 3.0)  # a daily mean hides gusts

        def saturation(celsius: np.ndarray) -> np.ndarray:
            return 0.622 * 6.112 * np.exp(17.67 * celsius / (celsius + 243.5)) / air["Pair"]

        def heating(sea: np.ndarray) -> np.ndarray:
            radiation = air["swrad"] + 0.97 * (air["lwrad_down"] - 5.67e-8 * (sea + 273.15) ** 4)
            dryness = 0.98 * saturation(sea) - air["Qair"] / 100 * saturation(air["Tair"])
            return radiation - exchange * (1004 * (sea - air["Tair"]) + 2.5e6 * dryness)

        feedback = heating(sea_temperature - 0.5) - heating(sea_temperature + 0.5)
        fluxes = {
            "wind": np.stack([exchange * air[name] / WATER_DENSITY for name in ("Uwind", "Vwind")], axis=1),
            "heat_flux": heating(sea_temperature) + feedback * sea_temperature,
            "heat_feedback": feedback,
        }
        return {name: bd.Forcing(times, np.nan_to_num(values)) for name, values in fluxes.items()}
