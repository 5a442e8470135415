"""Coordinates that straighten a bent ridge.

Where the data fix only a sum or a product of unknowns, the posterior is a thin ridge that curves away from the widest
axes of its Gaussian. The crest is traced along each such axis e, and the whitened point is moved by its offset f there:
y = z + Σ f(e·z). The offsets are at right angles to all those axes, so the map keeps volume and is easily undone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from bayesda.density._target import Target
from bayesda.kernels._abi import record_type
from bayesda.kernels._drivers import array_at, at, copy, driver, driver_kernel, invoke, record_at
from bayesda.sampling._whitening import whitened
from bayesda.variational._gaussian import Gaussian
from bayesda.variational._lbfgs import Stop, descend_function

_MOST_AXES, _PIECES = 4, 160
_PROBE, _NOTABLE_OFFSET = 2.0, 2.0  # in standard deviations: along an axis, and from it to the crest
_DEEPEST = 14.0  # the crest is followed until the log density has fallen by this
_MOST_KNOTS, _LONGEST_STRIDE, _SHORTEST_STRIDE = 100, 0.7, 1e-3
_ON_THE_CREST, _MOST_ITERATIONS = Stop(share=0.0, fall=1e-6), 60
_RECORD = record_type(inner=int, size=int, has_gradient=int, count=int, axes=int, knots=int, cubics=int)


@dataclass(frozen=True)
class Bent:
    """A Gaussian's arrays; and for each axis its knots, and a cubic from each, whose first and last are straight."""

    mean: np.ndarray
    scale: np.ndarray
    vectors: np.ndarray
    stretch: np.ndarray
    axes: np.ndarray
    knots: np.ndarray
    cubics: np.ndarray  # by axis, power from the highest, piece and element

    @property
    def _gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.scale, self.vectors, self.stretch)

    def _offset(self, z: np.ndarray) -> np.ndarray:
        curves = zip(self.axes, self.knots, self.cubics, strict=True)
        return sum(PPoly.construct_fast(cubics, knots)(z @ axis) for axis, knots, cubics in curves)  # type: ignore[return-value]

    def colour(self, z: np.ndarray) -> np.ndarray:
        return self._gaussian.colour(z + self._offset(z))

    def whiten(self, x: np.ndarray) -> np.ndarray:
        y = self._gaussian.whiten(x)
        return y - self._offset(y)

    def log_volume_at(self, x: np.ndarray) -> float:
        return self._gaussian.log_volume

    def whitened(self, target: Target) -> Target:
        inner, arrays = (
            whitened(target, self._gaussian).kernel,
            {"axes": self.axes, "knots": self.knots, "cubics": self.cubics},
        )
        sizes = {"size": target.size, "has_gradient": target.has_gradient, "count": len(self.axes)}
        work = (1 + len(self.axes)) * target.size + inner.work_size
        return replace(target, kernel=driver_kernel(_bent, _RECORD, work, inner=inner, **sizes, **arrays))


@driver
def _bent(self: Any, work: Any, z: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    axes, knots = array_at(at(s.axes, 0), (s.count, s.size)), array_at(at(s.knots, 0), (s.count, _PIECES + 1))
    cubics, slopes = (
        array_at(at(s.cubics, 0), (s.count, 4, _PIECES, s.size)),
        array_at(at(work, s.size), (s.count, s.size)),
    )
    copy(work, z, s.size)
    for k in range(s.count):
        along, piece, beyond = 0.0, 0, _PIECES
        for i in range(s.size):
            along += axes[k, i] * z[i]
        while beyond - piece > 1:
            middle = (piece + beyond) // 2
            piece, beyond = (middle, beyond) if knots[k, middle] <= along else (piece, middle)
        t = along - knots[k, piece]
        for i in range(s.size):
            a, b, c = cubics[k, 0, piece, i], cubics[k, 1, piece, i], cubics[k, 2, piece, i]
            work[i] += ((a * t + b) * t + c) * t + cubics[k, 3, piece, i]
            slopes[k, i] = (3 * a * t + 2 * b) * t + c
    status = invoke(s.inner, (at(work, (1 + s.count) * s.size), work, result))
    for k in range(s.count if s.has_gradient else 0):
        pull = 0.0
        for i in range(s.size):
            pull += slopes[k, i] * result[1 + i]
        for i in range(s.size):
            result[1 + i] += pull * axes[k, i]
    return status


def _across(axes: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return vector - (axes @ vector) @ axes


def _crest(target: Target, axes: np.ndarray, on_axis: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, float]:
    """The offset at which the density is highest, and its logarithm there."""

    def cost(offset: np.ndarray) -> tuple[float, np.ndarray]:
        result = target(on_axis + offset)
        return -result[0], -_across(axes, result[1:])

    found = descend_function(cost, guess, np.ones(guess.size), _MOST_ITERATIONS, _ON_THE_CREST)
    return found.x, -found.cost


def _follow(target: Target, axes: np.ndarray, heading: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Distances along `heading` with their offsets, in strides over which the crest stays near its last tangent."""
    along, stride, offset, slope = 0.0, _LONGEST_STRIDE / 2, 0 * heading, 0 * heading
    peak, knots = target(offset)[0], list[tuple[float, np.ndarray]]()
    while len(knots) < _MOST_KNOTS and stride > _SHORTEST_STRIDE:
        guess = offset + stride * slope
        found, height = _crest(target, axes, (along + stride) * heading, guess)
        miss = np.linalg.norm(found - guess) if height > -np.inf else np.inf
        if miss < 4:
            along, offset, slope = along + stride, found, (found - offset) / stride
            knots.append((along, offset))
            if height < peak - _DEEPEST:
                break
        stride = min(stride * np.clip(np.sqrt(2 / (miss + 1e-9)), 0.3, 1.5), _LONGEST_STRIDE * max(1, along / 3))
    return knots


def _curve(target: Target, axes: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    behind = [(-along, offset) for along, offset in reversed(_follow(target, axes, -axis))] or [(-1.0, 0 * axis)]
    places, offsets = zip(*behind, (0.0, 0 * axis), *(_follow(target, axes, axis) or [(1.0, 0 * axis)]), strict=True)
    inner = np.interp(np.linspace(0, len(places) - 1, _PIECES - 1), range(len(places)), places)
    spline = CubicSpline(inner, CubicSpline(places, offsets, bc_type="natural")(inner), bc_type="natural")
    first, last = ([0 * axis, 0 * axis, spline(end, 1), spline(end)] for end in inner[[0, -1]])
    first[3] = first[3] - first[2]
    cubics = np.concatenate([np.array(first)[:, None], spline.c, np.array(last)[:, None]], axis=1)
    return np.concatenate([[inner[0] - 1], inner, [inner[-1] + 1]]), cubics


def straightened(target: Target, gaussian: Gaussian, prior_scale: np.ndarray) -> Gaussian | Bent:
    """The Gaussian itself, unless a ridge leaves one of the axes that are widest beside the priors."""
    n, white = target.size, whitened(target, gaussian)
    if gaussian.rank < n or n < 2:
        return gaussian
    widest = np.linalg.svd(gaussian.spread(np.eye(n)) / prior_scale)[0].T[: min(_MOST_AXES, n - 1)]
    is_bent = []
    for k, axis in enumerate(widest):  # a ridge bends into the narrower directions
        pulls = [_across(widest[: k + 1], np.nan_to_num(white(side * _PROBE * axis)[1:])) for side in (1, -1)]
        is_bent.append(max(pull @ pull for pull in pulls) > _NOTABLE_OFFSET**2 + n / 10)
    if not any(is_bent):
        return gaussian
    axes = np.ascontiguousarray(widest[is_bent])
    knots, cubics = zip(*(_curve(white, axes, axis) for axis in axes), strict=True)
    return Bent(**vars(gaussian), axes=axes, knots=np.array(knots), cubics=np.array(cubics))
