"""A walk from a minimum along the least cost for each value of one quantity q.

A step minimises J - slope q + (q - aim)² / 2w². Wherever that ends is a point of the profile, whose slope there follows
too, so no aim has to be met exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesda.assessment._bounds import Bounded
from bayesda.assessment._descent import Cost, descend_from
from bayesda.density._jacobian import Product

# Heights are in standard deviations: the root of twice the cost's rise above the best minimum.
TOP, _STRIDE, _AT_THE_LEVEL = 3.0, 0.3, 0.002
_STIFFNESS = 5.0  # the penalty for not moving at all, which is several times the rise that a step should bring
_MOST_STEPS, _RETRIES, _ITERATIONS, _ROUNDS = 60, 8, 200, 3
_FURTHEST = 1e6  # times the quantity or its sd; a cost that has not risen by then is taken never to
_NO_RISE, _NO_MOVE = 1e-3, 0.02  # in the cost, and as a share of the step: together they show a bound
_SETTLED = 0.05  # standard deviations from a step's minimum, at which its cost is right to a thousandth


class Stop(NamedTuple):
    x: np.ndarray
    value: float
    cost: float
    slope: float = 0.0
    converged: bool = True


@dataclass(frozen=True)
class Walk:
    cost: Cost
    quantity: Cost  # its value and gradient
    solve: Product  # by the Hessian at the best minimum
    least: float
    tolerance: float
    bounded: Bounded
    measure: Callable[[Cost, np.ndarray], Product] | None = None  # it gives `solve` for any cost and point, if cheap

    def height(self, stop: Stop) -> float:
        return float(np.sqrt(2 * max(stop.cost - self.least, 0)))

    def _towards(self, here: Stop, step: float, slope: float, guess: np.ndarray) -> Stop:
        aim, weight = here.value + step, 2 * _STIFFNESS / step**2

        def penalised(x: np.ndarray) -> tuple[float, np.ndarray]:
            (cost, gradient), (value, normal) = self.cost(x), self.quantity(x)
            total = cost + (value - aim) * (weight * (value - aim) / 2 - slope)
            is_finite = np.isfinite(total) and np.isfinite(normal).all()
            return (total, gradient + (weight * (value - aim) - slope) * normal) if is_finite else (np.inf, x)

        def solve_at(x: np.ndarray) -> Product:
            if self.measure is not None:
                return self.measure(penalised, x)
            along = self.solve(normal := self.quantity(x)[1])
            return lambda vector: self.solve(vector) - along * (along @ vector) / (1 / weight + along @ normal)

        x = min(here.x, guess, key=lambda x: penalised(x)[0])
        for _ in range(_ROUNDS):  # a descent's own sense of the distance left is tested by starting it afresh
            before, (x, cost, distance) = (
                penalised(x)[0],
                descend_from(penalised, x, solve_at(x), self.tolerance, _ITERATIONS, self.bounded.safe_share),
            )
            if converged := distance < _SETTLED and before - cost < _SETTLED**2:
                break
        value = self.quantity(x)[0]
        return Stop(x, value, self.cost(x)[0], slope - weight * (value - aim), converged)

    def outwards(self, start: Stop, sd: float, side: int) -> list[Stop]:
        """Go to the `TOP`, to a bound, or very far. `side` is 1 or -1."""
        stops, step = [start], side * _STRIDE * sd
        while len(stops) < _MOST_STEPS and (height := self.height(here := stops[-1])) < TOP:
            before = stops[-2:][0]
            trend = (here.x - before.x) / (here.value - before.value or np.inf)
            for shorter in 0.3 ** np.arange(_RETRIES):
                there = self._towards(here, shorter * step, here.slope, here.x + shorter * step * trend)
                is_sure = there.converged or there.cost < here.cost + _NO_RISE  # a cost is never too low
                if is_sure and self.height(there) < height + 3 * _STRIDE:
                    break
            step, moved = shorter * step, side * (there.value - here.value)
            if moved <= 0 or (moved < _NO_MOVE * abs(step) and there.cost < here.cost + _NO_RISE):
                break
            stops.append(there._replace(converged=is_sure))
            if abs(there.value - start.value) > _FURTHEST * max(sd, abs(start.value)):
                break
            rise = _STRIDE * (self.height(there) + _STRIDE / 2)
            growth = 4 if there.cost < here.cost + _NO_RISE else 2
            step = side * min(growth * abs(step), rise / max(side * there.slope, 1e-300))
        return stops

    def crossing(self, inside: Stop, outside: Stop, level: float) -> tuple[float, list[Stop]]:
        """Return the value between two stops at which the height is `level`, and the stops that found it."""
        found = list[Stop]()
        for _ in range(_RETRIES):
            low, high = self.height(inside), self.height(outside)
            share = (level - low) / (high - low)
            step, guess = share * (outside.value - inside.value), inside.x + share * (outside.x - inside.x)
            value = inside.value + step
            if min(level - low, high - level) < _AT_THE_LEVEL:
                break
            there = self._towards(inside, step, inside.slope + share * (outside.slope - inside.slope), guess)
            if not 0 < (there.value - inside.value) / (outside.value - inside.value) < 1:
                break
            found.append(there)
            inside, outside = (there, outside) if self.height(there) < level else (inside, there)
        return value, found
