"""The Brusselator: reaction and diffusion of u and v on a line, with A and B in nine zones and two diffusivities."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt

import bayesda as bd
from benchmarks.measure import value_and_gradient

ZONES, TIMES = 9, np.arange(1.0, 11)
TYPICAL = np.repeat([1, 3, 0.02], [ZONES, ZONES, 2])
P = TYPICAL * np.random.default_rng(0).lognormal(0, 0.05, TYPICAL.size)


class Brusselator:
    def __init__(self, states: int) -> None:
        self.cells = n = states // 2
        self.zone, self.sharpness = np.arange(n) * ZONES // n, (n + 1) ** 2
        self.x0 = np.stack([1 + np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1)), np.full(n, 3.0)])

    def _slopes(self, u: Any, v: Any, a: Any, b: Any, p: Any, bends: Any) -> Any:
        reaction = u * u * v - b * u
        return [a + reaction - u + p[-2] * self.sharpness * bends[0], p[-1] * self.sharpness * bends[1] - reaction]

    def on_arrays(self, t: Any, x: Any, p: Any, axis: int = 0) -> Any:
        """`axis` is that of the species."""
        u, v = x.T if axis else x
        bends = [pt.diff(pt.concatenate([[edge], field, [edge]]), 2) for field, edge in ((u, 1.0), (v, 3.0))]
        return pt.stack(self._slopes(u, v, p[self.zone], p[ZONES + self.zone], p, bends), axis)

    def on_scalars(self, t: Any, x: Any, p: Any, library: Any) -> list[Any]:
        """With the two species of a cell side by side, since CasADi's factorisation does not reorder them."""
        u, v, pairs = [1, *x[::2], 1], [3, *x[1::2], 3], []
        for i, zone in enumerate(self.zone, start=1):
            bends = [field[i - 1] - 2 * field[i] + field[i + 1] for field in (u, v)]
            pairs.append(self._slopes(u[i], v[i], p[zone], p[ZONES + zone], p, bends))
        return [slope for pair in pairs for slope in pair]

    @property
    def diffsl(self) -> str:
        n = self.cells
        a, b = (", ".join(f"p{first + zone}" for zone in self.zone) for first in (0, ZONES))
        return f"""
            in_i {{ {", ".join(f"p{i} = {value}" for i, value in enumerate(P))} }}
            D_ij {{ (0..{n - 1}, 1..{n}): 1, (0..{n}, 0..{n}): -2, (1..{n}, 0..{n - 1}): 1 }}
            edge_i {{ 1, {"0, " * (n - 2)} 1 }} first_i {{ {", ".join(map(str, self.x0[0]))} }}
            a_i {{ {a} }} b_i {{ {b} }}
            u_i {{ (0:{n}): x = first_i, ({n}:{2 * n}): y = 3 }}
            xx_i {{ D_ij * x_j }} yy_i {{ D_ij * y_j }} reaction_i {{ x_i * x_i * y_i - b_i * x_i }}
            F_i {{
                a_i + reaction_i - x_i + p18 * {self.sharpness} * (xx_i + edge_i),
                p19 * {self.sharpness} * (yy_i + 3 * edge_i) - reaction_i
            }}"""

    @functools.cached_property
    def _observed(self) -> np.ndarray:
        return bd.ODE(self.on_arrays, scheme="stiff").simulate(self.x0, TIMES, TYPICAL, t0=0).reshape(TIMES.size, -1)

    def misfit(self, path: Any) -> Any:
        return 0.5 * ((path.reshape(self._observed.shape) - self._observed) ** 2).sum()

    def misfit_by_cell(self, path: Any) -> Any:
        return self.misfit(path.reshape((TIMES.size, self.cells, 2)).swapaxes(1, 2))

    def gradient(self, rtol: float, axis: int = 0) -> Any:
        system = bd.ODE(functools.partial(self.on_arrays, axis=axis), scheme="stiff", rtol=rtol)

        def cost(p: Any) -> Any:
            path = system(self.x0.T if axis else self.x0, TIMES, p, t0=0)
            return self.misfit_by_cell(path) if axis else self.misfit(path)

        return value_and_gradient(cost, P)
