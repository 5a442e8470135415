"""`PrimitiveEquations`: the processes in their order, and the open sides."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import distance_transform_edt

from bayesda._checks import finite, names_or, numbers, require_choice, require_count
from bayesda._grids import GRAVITY, aligned, periodic_axes, require_grid, require_upright, water_mask
from bayesda.cov._grids import by_row, spacings_on
from bayesda.dynamics._defaults import with_defaults
from bayesda.dynamics._primitive import _momentum as momentum, _surface as surface, _tracers as tracers
from bayesda.dynamics._primitive._basin import Basin, X, Y, mean_ahead
from bayesda.dynamics._primitive._density import Seawater, pressure_force
from bayesda.errors import InputError
from bayesda.forward._systems import Discrete

_VARIABLES = ("temperature", "salinity", "sea_level", "u", "v")
_SIDES = ("west", "east", "south", "north")
_HEAT_CAPACITY = 1025 * 3992.0  # J/m³/K
_DAY = 86400.0


def _edges(interfaces: Any, mask: Any) -> np.ndarray:
    water, edges = water_mask(mask), numbers(aligned(interfaces, mask, "interfaces and mask"), "interfaces")
    edges = np.broadcast_to(edges[:, None, None], (edges.size, *water.shape)) if edges.ndim == 1 else edges
    if edges.shape[1:] != water.shape or len(edges) < 3 or not (np.diff(edges[:, water], axis=0) > 0).all():
        raise InputError(
            "interfaces must rise from the bottom to the surface through two or more layers, with shape (nz + 1,) or "
            f"(nz + 1, {water.shape[0]}, {water.shape[1]}); got shape {edges.shape}. ocean.terrain_levels makes them."
        )
    return edges


def _resting(stratification: Any, z: np.ndarray) -> list[np.ndarray]:
    profile = finite(stratification, "stratification")
    if profile.ndim != 2 or len(profile) != 3 or profile.shape[1] < 2 or not (np.diff(profile[0]) > 0).all():
        raise InputError("stratification is three lists of one length: rising heights, temperatures and salinities.")
    if profile[0, 0] >= 0:
        raise InputError("The heights in stratification must be negative below the surface, with the deepest first.")
    return [PchipInterpolator(profile[0], values)(z.clip(*profile[0, [0, -1]])) for values in profile[1:]]


def _cells_from(sides: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
    rows, columns = np.indices(shape)
    cells = {"west": columns, "east": columns[:, ::-1], "south": rows, "north": rows[::-1]}
    for side in sides:
        require_choice("An open side", side, _SIDES)
    return np.min([np.full(shape, np.inf), *(cells[side] for side in sides)], axis=0)


class PrimitiveEquations(Discrete):
    """A hydrostatic, Boussinesq ocean with a free surface, on a C-grid whose levels follow the bottom.

    The state has shape (4 nz + 1, ny, nx): the levels of temperature, those of salinity, sea level, and the levels of u
    and of v, each with the bottom first. Laid flat, that is the vector of `ocean.balance`. `split` and `join` go
    between it and the five fields. Rows run northwards. Time is in seconds. Land is neither read nor changed.

    The surface and vertical mixing are implicit. Internal waves and rotation are stepped forward and backward, and
    advection is centred, with Lax and Wendroff's correction.

    Parameters
    ----------
    mask : array_like of bool, shape (ny, nx)
        True on water.
    spacing : float or (dy, dx)
        In metres, as for `cov.Diffusion`.
    interfaces : array_like, shape (nz + 1, ny, nx) or (nz + 1,)
        The heights of the layers' edges, negative downwards and with the bottom first, as `ocean.terrain_levels` gives.
        Smooth the bottom until neighbours' depths differ by under half.
    stratification : (heights, temperature, salinity)
        A typical profile, deepest first. The closer the sea is to it, the smaller are the false currents over slopes.
    dt : float
        The step. Keep it under half a cell over the fastest internal wave's speed (some 3 m/s), and under an hour.
    coriolis : float or array_like, shape (ny,) or (ny, nx)
    viscosity, diffusivity : float
        Along the levels, in m²/s.
    smoothing_time : float or None
        The time in which biharmonic friction and diffusion damp a wave two cells long.
    wave_damping : float
        A viscosity on divergent flow alone, as a share of cell² / dt. It damps internal waves and spares eddies.
    drag : float
        Linear, at the bottom, in m/s.
    mixed_layer : float
        Its depth, which sets the default vertical mixing: 0.02 m²/s above it, and 1e-5 below (1e-4 for currents).
    alpha, beta : float, optional
        Thermal expansion and haline contraction, for a linear equation of state. By default it is TEOS-10's.
    open_sides : sequence of {"west", "east", "south", "north"}
        Their outer cells take the values of ``params["boundary"]``, and let long surface waves out.
    sponge : int
        The cells from an open side over which the state is relaxed to those values.
    periodic : sequence of {"x", "y"}
    **options
        Those of `Discrete`.

    Attributes
    ----------
    mask : ndarray, of the state's shape
        1 where the state is free, and 0 on land and on walls.
    rest : ndarray, of the state's shape
        The sea at rest, with the given stratification.
    heights : ndarray, shape (nz, ny, nx)
        Of the cells' centres.

    Notes
    -----
    `params` may hold ``wind``, the stress over density at the cells' centres, of shape (2, ny, nx) or (2, 1, 1) and
    eastward first; ``heat_flux``, in W/m² into the sea; ``heat_feedback``, by which that falls for each °C at the
    surface; ``mixing``, in m²/s on the nz - 1 faces between levels; and ``boundary``, a state, by default `rest`. Any
    may be a `Forcing`. There is no turbulence closure, convection, tide, ice, or wetting and drying.
    """

    def __init__(
        self,
        mask: Any,
        spacing: Any,
        interfaces: Any,
        stratification: Any,
        *,
        dt: float,
        coriolis: Any = 0.0,
        viscosity: float = 0.0,
        diffusivity: float = 0.0,
        smoothing_time: float | None = 2 * _DAY,
        wave_damping: float = 0.02,
        drag: float = 3e-4,
        mixed_layer: float = 40.0,
        alpha: float | None = None,
        beta: float | None = None,
        open_sides: Sequence[str] = (),
        sponge: int = 6,
        periodic: Sequence[str | int] = (),
        **options: Any,
    ) -> None:
        super().__init__(self._primitive_equations, dt=dt, **options)
        water = water_mask(mask)
        require_upright(mask)
        require_count("sponge", sponge)
        if water.ndim != 2 or min(water.shape) < 3 or not water.any():
            raise InputError(f"mask must be a grid of at least 3 by 3, true on water; it has shape {water.shape}.")
        require_grid((*np.shape(interfaces)[:1], *water.shape), fields=12)
        rows, columns = distance_transform_edt(~water, return_distances=False, return_indices=True)
        dy, dx, edges = (v[..., rows, columns] for v in (*spacings_on(mask, spacing), _edges(interfaces, mask)))
        self._basin = basin = Basin(water, dy, dx, edges, periodic_axes(periodic, 2))
        self._dt, self.heights, shape = float(dt), basin.z, basin.z.shape
        self._water = Seawater(basin.z, *_resting(stratification, basin.z), alpha, beta)  # type: ignore[call-arg]
        self._coriolis = mean_ahead(
            mean_ahead(by_row(aligned(coriolis, mask, "coriolis"), water.shape, "coriolis"), X), Y
        )

        fastest = np.maximum(self._water.wave_speed(basin.z) * np.hypot(1 / dy, 1 / dx), abs(self._coriolis) / 2)[water]
        if dt * fastest.max() > 1:
            raise InputError(
                f"A step of {dt:g} s is unstable for this sea's internal waves or its rotation. "
                f"Make dt at most {0.7 / fastest.max():.0f}."
            )

        cell = np.minimum(dy, dx)
        smoothing = cell**4 / (16 * (smoothing_time or np.inf))
        self._friction = momentum.Friction(viscosity, smoothing, wave_damping * cell**2 / dt, drag)
        self._stirring = tracers.Stirring(diffusivity, smoothing)
        self._mixed = [
            0.02 * np.exp(-5 * (z[1:-1] / mixed_layer) ** 4) if mixed_layer else 0.0
            for z in (edges, mean_ahead(edges, X), mean_ahead(edges, Y))
        ]
        cells = _cells_from(names_or(open_sides, ()), water.shape)
        self._is_inner = water & (cells > 0)
        self._relaxation = np.where(cells == 0, 1.0, min(1, 4 * dt / _DAY) * (1 - cells / sponge).clip(0) ** 2)
        self._radiation = water * (cells == 0) * np.sqrt(GRAVITY * basin.depth) / cell

        self._levels = shape[0]
        self.mask = self.join(water, water, water, basin.east.is_open, basin.north.is_open)
        self.rest = self.join(self._water.temperature, self._water.salinity)

    def split(self, state: Any) -> dict[str, Any]:
        """A state, or a path of states, as temperature, salinity, sea_level, u and v. It takes arrays and tensors."""
        n = self._levels
        parts = slice(n), slice(n, 2 * n), 2 * n, slice(2 * n + 1, 3 * n + 1), slice(3 * n + 1, None)
        return {name: state[..., part, :, :] for name, part in zip(_VARIABLES, parts, strict=True)}

    def join(self, temperature: Any, salinity: Any, sea_level: Any = 0.0, u: Any = 0.0, v: Any = 0.0) -> Any:
        """A state from its fields, each of which is broadcast to its shape."""
        fields = [temperature, salinity, sea_level, u, v]
        library: Any = pt if any(isinstance(field, pt.TensorVariable) for field in fields) else np
        shapes = [(1 if name == "sea_level" else self._levels, *self._basin.water.shape) for name in _VARIABLES]
        return library.concatenate([library.broadcast_to(f, s) for f, s in zip(fields, shapes, strict=True)]) * 1.0

    def _currents(self, now: dict[str, Any], wind: Any, mixing: Any) -> list[Any]:
        """Before the surface's rise acts on them. v feels the new u, which keeps inertial oscillations neutral."""
        basin, dt, currents = self._basin, self._dt, [now["u"], now["v"]]
        fluxes = [own * faces.section for own, faces in zip(currents, basin.faces, strict=True)]
        w, vorticity = surface.vertical_flow(basin, fluxes, self._is_inner), basin.vorticity(*currents)
        pressure = pressure_force(basin, self._water.heaviness(now["temperature"], now["salinity"]), now["sea_level"])
        lateral = momentum.lateral_force(basin, self._friction, now["u"], now["v"], vorticity, dt)
        for i, faces in enumerate(basin.faces):
            turning = momentum.vortex_force(basin, faces, vorticity + self._coriolis, currents[1 - i])
            stress = 0.0 if wind is None else mean_ahead(pt.broadcast_to(wind[i], basin.water.shape), faces.axis)
            if mixing is None:
                own = 1e-4 + self._mixed[1 + i]
            else:
                own = mean_ahead(pt.broadcast_to(mixing, w.type.shape), faces.axis)
            force = pressure[i] + lateral[i] + turning
            currents[i] = momentum.stepped(faces, currents[i], force, w, stress, own, self._friction.drag, dt)
        return currents

    def _supply(self, now: dict[str, Any], outer: dict[str, Any]) -> Any:
        """Flather's condition: what the outer sea's own flow needs, less what a wave of the excess level takes out."""
        if not self._radiation.any():
            return 0.0
        needed = surface.column_outflow(self._basin, [outer["u"], outer["v"]]) * (self._radiation > 0)
        return needed - self._basin.area * self._radiation * (now["sea_level"] - outer["sea_level"])

    def _primitive_equations(self, t: Any, state: Any, p: Any) -> Any:
        if state.type.shape != self.mask.shape:
            raise InputError(f"The state must have shape {self.mask.shape}, as join gives; got {state.type.shape}.")
        wind, heat_flux, feedback, mixing, boundary = with_defaults(
            p, wind=None, heat_flux=0.0, heat_feedback=0.0, mixing=None, boundary=self.rest
        )
        basin, dt = self._basin, self._dt
        is_free = dict(zip(_VARIABLES, [basin.water] * 3 + [faces.is_open for faces in basin.faces], strict=True))
        given = self.split(state)
        now, outer = (
            {name: pt.switch(is_free[name], field, 0.0) for name, field in self.split(own).items()}
            for own in (state, boundary)
        )
        wind = None if wind is None else pt.switch(basin.water, wind, 0.0)
        heating = pt.switch(basin.water, heat_flux - feedback * now["temperature"][-1], 0.0) / _HEAT_CAPACITY

        currents = self._currents(now, wind, mixing)
        rise = surface.rise_of_the_surface(basin, currents, self._supply(now, outer), self._radiation, dt)
        u, v = (own - GRAVITY * dt * faces.slope(rise) for own, faces in zip(currents, basin.faces, strict=True))
        new = {"sea_level": now["sea_level"] + rise, "u": u, "v": v}

        fluxes = [u * basin.east.section, v * basin.north.section]
        w = surface.vertical_flow(basin, fluxes, self._is_inner)
        flow = tracers.Flow([u, v], fluxes, w, 1 + new["sea_level"] / basin.depth)
        mixing = 1e-5 + self._mixed[0] if mixing is None else mixing
        for name, influx in {"temperature": heating, "salinity": 0.0}.items():
            rest = getattr(self._water, name)
            new[name] = tracers.carried(basin, flow, self._stirring, now[name], rest, influx, mixing, dt)

        for name in ("temperature", "salinity", "u", "v") if self._relaxation.any() else ():
            new[name] += self._relaxation * (outer[name] - new[name])
        return self.join(*(pt.switch(is_free[name], new[name], given[name]) for name in _VARIABLES))
