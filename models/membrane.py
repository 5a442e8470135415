"""The stiffness of a membrane in 64 blocks, from its deflection: Aristoff and Bangerth's benchmark.

-∇·(a ∇u) = 10 on the unit square, with u = 0 on its edge, by bilinear elements on 32×32 cells (arXiv:2102.07263). The
file has columns x, y and z, the deflection, whose noise has sd 0.05; the published values are in dealii/code-gallery.
Its first column is read as the time, and is taken here as x. Without one, the data are simulated.
"""

import itertools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import bayesda as bd

CELLS, BLOCKS, LOAD, NOISE = 32, 8, 10.0, 0.05


def _with_edge(u: Any) -> Any:
    return pt.zeros((CELLS + 1, CELLS + 1))[1:-1, 1:-1].set(u)


def imbalance(u: Any, stiffness: Any) -> Any:
    """The force on each inner node, from the four cells that meet there. The axes are y and x."""
    whole, force = _with_edge(u), -LOAD / CELLS**2
    sides = [
        (slice(None, -2), slice(None, -1)),
        (slice(2, None), slice(1, None)),
    ]  # the next node, and the cell between
    for (row, cell_row), (column, cell_column) in itertools.product(sides, sides):
        stretch = 4 * u - whole[row, 1:-1] - whole[1:-1, column] - 2 * whole[row, column]
        force += stiffness[cell_row, cell_column] * stretch / 6
    return force


def deflection(theta: Any, x: np.ndarray, y: np.ndarray) -> Any:
    """At the given points, for the stiffness `theta` of block i + 8 j, with i along x."""
    block = np.arange(CELLS) * BLOCKS // CELLS
    whole = _with_edge(bd.solve(imbalance, np.zeros((CELLS - 1, CELLS - 1)), theta[block + BLOCKS * block[:, None]]))
    (j, up), (i, right) = ((np.floor(c * CELLS).astype(int), c * CELLS % 1) for c in (y, x))
    below, above = ((1 - right) * whole[row, i] + right * whole[row, i + 1] for row in (j, j + 1))
    return (1 - up) * below + up * above


def simulate(seed: int = 0) -> xr.Dataset:
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(1, 14) / 14] * 2, indexing="ij"))
    theta = np.ones((BLOCKS, BLOCKS))
    theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10
    z = deflection(theta.ravel(), x, y).eval() + np.random.default_rng(seed).normal(0, NOISE, x.size)
    return xr.Dataset({"x": ("point", x), "y": ("point", y), "z": ("point", z)})


def build(obs: xr.Dataset | None = None) -> pm.Model:
    if obs is None:
        print("The data are simulated, and are not the benchmark's. Give those with --obs.")
        obs = simulate()
    x, y, z = (obs[name if name in obs else "time"].values for name in "xyz")
    known = np.isfinite(z)
    with pm.Model(coords={"block": range(BLOCKS**2)}) as model:
        # The paper's exp(-(ln θ)² / 8) is a density in θ, which puts the centre of ln θ at 4.
        theta = pm.LogNormal("theta", 4, 2, dims="block")
        pm.Normal("z", deflection(theta, x[known], y[known]), NOISE, observed=z[known])
    return model
