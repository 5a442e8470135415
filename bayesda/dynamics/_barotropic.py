"""The barotropic vorticity equation on the sphere, in spherical harmonics."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from bayesda._checks import require_count, require_positive
from bayesda._grids import EARTH_RADIUS, EARTH_ROTATION
from bayesda.dynamics._defaults import with_defaults
from bayesda.errors import InputError
from bayesda.forward._systems import ODE
from bayesda.transforms._sphere import SphericalHarmonics, Values

_STRONGEST_WIND, _COURANT = 100.0, 2.0  # m/s, in a jet; RK4 is stable up to 2.8
_EQUATORIAL = np.sin(np.radians(4))  # nearer to the equator, the geopotential says little of the wind


class Barotropic(ODE):
    """One layer of air on the globe: ∂(∇²ψ - ψ/L²)/∂t + J(ψ, ∇²ψ + f) = 0, with no diffusion.

    The state is the coefficients of the streamfunction ψ, in m²/s, in the order of `transforms.SphericalHarmonics`.
    Products are free of aliasing, so energy and enstrophy are kept but for the error of the steps. Time is in seconds.

    Parameters
    ----------
    truncation : int
        The highest degree.
    deformation_radius : float
        L, in metres. It slows the longest waves, as the real atmosphere's divergence does, and may be infinite.
        ``params["deformation_radius"]`` takes its place, and may be an unknown.
    dt : float, optional
        The RK4 step. By default it is stable in winds of 100 m/s.
    radius, rotation : float
        The planet's radius and angular speed; the Earth's by default.
    **options
        Those of `ODE`.

    Attributes
    ----------
    sphere : transforms.SphericalHarmonics
        On the model's own Gaussian grid. Those of the same truncation on any other grid have the same coefficients.
    """

    def __init__(
        self,
        truncation: int = 31,
        *,
        deformation_radius: float = 1.5e6,
        dt: float | None = None,
        radius: float = EARTH_RADIUS,
        rotation: float = EARTH_ROTATION,
        **options: Any,
    ) -> None:
        require_count("truncation", truncation)
        if deformation_radius != np.inf:
            require_positive("deformation_radius", deformation_radius)
        self.sphere = SphericalHarmonics.gaussian(truncation, radius=radius)
        self._deformation_radius, self._rotation = deformation_radius, rotation
        stable = _COURANT / (_STRONGEST_WIND * truncation / radius + abs(rotation))
        super().__init__(self._barotropic, dt=stable if dt is None else dt, **options)

    def _checked(self, coefficients: Values, name: str) -> Values:
        shape = coefficients.type.shape if isinstance(coefficients, Variable) else np.shape(coefficients)
        if len(shape) != 1 or shape[0] not in (None, self.sphere.degree.size):
            raise InputError(
                f"{name} must be the {self.sphere.degree.size} coefficients up to degree {self.sphere.truncation}, but "
                f"has shape {shape}. For a map, use the analysis of SphericalHarmonics with that truncation."
            )
        return coefficients

    def _barotropic(self, t: Variable, stream: Variable, p: Mapping[str, Variable] | None) -> Variable:
        (length,), sphere = with_defaults(p, deformation_radius=self._deformation_radius), self.sphere
        vorticity = sphere.laplacian * self._checked(stream, "The state")
        u, v = sphere.winds(vorticity)
        absolute = sphere.synthesis(vorticity) + 2 * self._rotation * np.sin(np.radians(sphere.lat))[:, None]
        # The mean of ψ has no flow and no tendency, so anything but zero may divide it.
        return sphere.divergence(u * absolute, v * absolute) / (
            length**-2.0 - np.where(sphere.degree, sphere.laplacian, -1)
        )

    @functools.cached_property
    def _balance(self) -> sparse.csr_array:
        """The solution of ∇²Φ = ∇·(f ∇ψ), which couples each degree to its two neighbours of the same order."""
        degree, order = self.sphere.degree, self.sphere.order
        upper = np.flatnonzero((degree > abs(order)) & (degree > 1))
        n, lower = degree[upper], upper - 2 * degree[upper]
        coupling = 2 * self._rotation * np.sqrt((n**2 - order[upper] ** 2) / (4 * n**2 - 1))
        entries = np.append(coupling * (n - 1) / n, coupling * (n + 1) / n)
        return sparse.csr_array((entries, (np.append(upper, lower), np.append(lower, upper))), (degree.size,) * 2)

    @functools.cached_property
    def _inverse_balance(self) -> sparse.csr_array:
        if not self._rotation:
            raise InputError("Without rotation, the geopotential does not determine the streamfunction.")
        places = [np.flatnonzero(self.sphere.order == order) for order in np.unique(self.sphere.order)]
        blocks, penalty = (self._balance[own][:, own].toarray() for own in places), 2 * self._rotation * _EQUATORIAL
        inverses = [np.linalg.solve(block.T @ block + penalty**2 * np.eye(len(block)), block.T) for block in blocks]
        back = np.argsort(np.concatenate(places))
        return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, inverses))))[back][:, back]

    def geopotential(self, streamfunction: Values) -> Values:
        """Return the coefficients of the geopotential Φ in linear balance, ∇²Φ = ∇·(f ∇ψ), with a mean of zero."""
        return self._balance @ self._checked(streamfunction, "streamfunction")

    def streamfunction(self, geopotential: Values) -> Values:
        """Return the state in linear balance with the coefficients of a geopotential in m²/s², by least squares.

        The balance fails at the equator, so the flow within a few degrees of it is damped.
        """
        return self._inverse_balance @ self._checked(geopotential, "geopotential")
