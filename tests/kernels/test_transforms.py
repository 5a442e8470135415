"""Compiled transforms and their derivatives, against the dense matrices of NumPy's and SciPy's."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.tensor.fft import irfft, rfft

from bayesda.kernels import _graphs as graphs
from bayesda.kernels._lowering import Lowering
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._transforms import hartley

# PyTensor's own FFT calls NumPy in a deprecated way.
pytestmark = pytest.mark.filterwarnings("ignore:`axes` should not be `None`")


def compiled_without_python(outputs, values):
    procedure = Procedure()
    lowered = Lowering(procedure, {symbol: procedure.argument(value.shape) for symbol, value in values.items()})
    results = lowered.evaluate(outputs)
    for result in results:
        procedure.assign(procedure.argument(result.shape), result)
    assert not procedure.fallbacks
    given, found = [value.copy() for value in values.values()], [np.empty(result.shape) for result in results]
    assert compile_procedure(procedure)(*given, *found) == 0
    assert all(map(np.array_equal, given, values.values()))
    return found


def assert_linear_map(build, reference, shape):
    """Check the value, the adjoint and the tangent."""
    rng = np.random.default_rng(0)
    x, expected = rng.normal(size=shape), reference(np.zeros(shape))
    matrix = np.array([reference(unit.reshape(shape)).ravel() for unit in np.eye(x.size)]).T
    y_bar, dx = rng.normal(size=expected.shape), rng.normal(size=shape)
    symbols = [pt.tensor(shape=value.shape) for value in (x, y_bar, dx)]
    y = build(symbols[0])
    outputs = [y, *graphs.pullback([y], symbols[:1], symbols[1:2]), *graphs.pushforward([y], symbols[:1], symbols[2:])]
    value, x_bar, dy = compiled_without_python(outputs, dict(zip(symbols, (x, y_bar, dx), strict=True)))
    np.testing.assert_allclose(value, reference(x), atol=1e-12)
    np.testing.assert_allclose(graphs.interpreted(symbols[:1], y)(x), reference(x), atol=1e-12)
    np.testing.assert_allclose(x_bar.ravel(), y_bar.ravel() @ matrix, atol=1e-12)
    np.testing.assert_allclose(dy, reference(dx), atol=1e-12)


def numpy_hartley(x, axes):
    spectrum = np.fft.fftn(x, axes=axes, norm="ortho")
    return spectrum.real - spectrum.imag


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((7,), (0,)), ((6, 5), (0, 1)), ((3, 4, 5), (-1, 0)), ((2, 3, 4), (0, 1, 2)), ((1, 4), (0,)), ((1, 4), (0, 1))],
)
def test_hartley(shape, axes):
    assert_linear_map(lambda x: hartley(x, axes), lambda x: numpy_hartley(x, axes), shape)


@pytest.mark.parametrize(
    ("shape", "norm"),
    [((2, 8), None), ((1, 7), "ortho"), ((2, 5, 6), "no_norm"), ((1, 4, 5), None), ((1, 3, 4, 2), "ortho")],
)
def test_pytensors_ffts(shape, norm):
    axes = tuple(range(1, len(shape)))

    def forward(x):
        spectrum = np.fft.rfftn(x, axes=axes, norm="ortho" if norm == "ortho" else None)
        return np.stack([spectrum.real, spectrum.imag], -1)

    def inverse(z):  # on any numbers, and not only the spectrum of a real field
        return np.fft.irfftn(z[..., 0] + 1j * z[..., 1], shape[1:], axes, "forward" if norm == "no_norm" else norm)

    assert_linear_map(lambda x: rfft(x, norm), forward, shape)
    assert_linear_map(lambda z: irfft(z, norm, is_odd=shape[-1] % 2), inverse, forward(np.zeros(shape)).shape)


def test_in_pytensors_numba_backend():
    x, value = pt.dmatrix(), np.random.default_rng(0).normal(size=(4, 5))
    found = pytensor.function([x], hartley(x, (0, 1)), mode="NUMBA")(value)
    np.testing.assert_allclose(found, numpy_hartley(value, (0, 1)), atol=1e-12)
