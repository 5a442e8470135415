"""A target in the coordinates that whiten a Gaussian. The whitening is data, so nothing compiles again."""

from dataclasses import replace
from typing import Any

from bayesda.density._target import Target
from bayesda.kernels._abi import floats, record_type
from bayesda.kernels._drivers import add_multiple, at, copy, dot, driver, driver_kernel, invoke, record_at
from bayesda.variational._gaussian import Gaussian

_RECORD = record_type(inner=int, size=int, has_gradient=int, rank=int, mean=int, scale=int, vectors=int, stretch=int)


@driver
def _mix(s: Any, source: Any, target: Any) -> None:
    """target = source + Vᵀ ((stretch - 1) ∘ V source), reading each row of V while it is in cache."""
    copy(target, source, s.size)
    for k in range(s.rank):
        row = at(s.vectors, k * s.size)
        add_multiple(target, row, dot(row, source, s.size) * (at(s.stretch, k)[0] - 1), s.size)


@driver
def _whitened(self: Any, work: Any, z: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    x, inner_result, mean, scale = work, at(work, s.size), at(s.mean, 0), at(s.scale, 0)
    _mix(s, z, x)
    for i in range(s.size):
        x[i] = mean[i] + scale[i] * x[i]
    status = invoke(s.inner, (at(work, 2 * s.size + 1), x, inner_result))
    result[0] = inner_result[0]
    if s.has_gradient:
        for i in range(s.size):
            x[i] = scale[i] * inner_result[1 + i]
        _mix(s, x, at(result, 1))
    return status


def whitened(target: Target, gaussian: Gaussian) -> Target:
    """The constant volume of the change is left out."""
    kernel = driver_kernel(
        _whitened,
        _RECORD,
        2 * target.size + 1 + target.kernel.work_size,
        inner=target.kernel,
        size=target.size,
        has_gradient=target.has_gradient,
        rank=len(gaussian.vectors),
        **{name: floats(getattr(gaussian, name)) for name in ("mean", "scale", "vectors", "stretch")},
    )
    return replace(target, kernel=kernel)
