"""Compiled transforms and their derivatives, against the dense matrices of NumPy's and SciPy's."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.fft
from pytensor.tensor.fft import irfft, rfft
from scipy.linalg import expm_frechet
from support import assert_derivatives, value_and_jacobian

import bayesda as bd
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


@pytest.mark.parametrize("type", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["dct", "idct", "dst", "idst"])
def test_sines_and_cosines_are_scipys(name, type):
    choices = [((0, -1), None), (1, "ortho"), ((2, 1, 0), "forward")]

    def every(function, stack):
        return lambda x: stack([function(x, type, axes=axes, norm=norm) for axes, norm in choices])

    ours, scipys = getattr(bd.transforms, name), getattr(scipy.fft, f"{name}n")
    assert_linear_map(every(ours, pt.stack), every(scipys, np.stack), (2, 5, 4))


def test_a_sine_transform_of_a_variable_with_dims_under_pymcs_own_gradient():
    with pm.Model(coords={"x": range(5)}) as model:
        pm.Potential("fit", bd.transforms.dst(pm.Flat("a", dims="x"), 3)[1])
    expected = scipy.fft.dst(np.eye(5), 3)[:, 1]
    for mode in (None, "NUMBA"):
        np.testing.assert_allclose(model.compile_dlogp(mode=mode)({"a": np.ones(5)}), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": 5}, "type must"),
        ({"norm": "no_norm"}, "norm must"),
        ({"axes": (0, 0)}, "axes"),
        ({"type": 1}, "short"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.transforms.dct(np.ones((3, 1)), **options)


def spectral_diffusion(t, x, p):
    """Three transforms, each of which multiplies by a matrix."""
    smooth = irfft(rfft(x[None]) * -np.arange(4.0)[:, None], is_odd=True)[0]
    return p * smooth + 0.1 * bd.transforms.dst(x, 1) - 0.2 * hartley(x, (0,))


def dense_diffusion(rate):
    units = np.eye(7)
    smooth = np.fft.irfft(np.fft.rfft(units) * -np.arange(4.0), 7)
    return rate * smooth + 0.1 * scipy.fft.dst(units, 1) - 0.2 * numpy_hartley(units, (1,))


@pytest.mark.parametrize(
    "options",
    [{"dt": 0.01}, {"rtol": 1e-7}, {"scheme": "dopri5"}, {"scheme": "stiff"}, {"scheme": "stiff", "dt": 0.02}],
    ids=str,
)
def test_every_scheme_steps_through_transforms(options):
    system, x0 = bd.ODE(spectral_diffusion, **options), np.random.default_rng(0).normal(size=7)
    value, jacobian = value_and_jacobian(lambda u: system(u[:7], [1.0], u[7], t0=0)[0], np.append(x0, 0.5))
    propagator, slope = expm_frechet(dense_diffusion(0.5), dense_diffusion(1) - dense_diffusion(0))
    np.testing.assert_allclose(value, propagator @ x0, atol=1e-4)
    np.testing.assert_allclose(jacobian, np.column_stack([propagator, slope @ x0]), atol=1e-4)


def test_members_step_through_transforms():
    system = bd.Discrete(lambda t, x, p: spectral_diffusion(t, x, p["rate"]), dt=1)
    x0 = np.random.default_rng(0).normal(size=(9, 7))

    def run(u):
        return system.each(u, np.full(9, 2), t0=0, member=np.arange(9), own={"rate": u[:, 0]})

    expected = [dense_diffusion(x[0]) @ dense_diffusion(x[0]) @ x for x in x0]
    np.testing.assert_allclose(run(x0).eval(), expected, atol=1e-10)
    assert_derivatives(run, x0)


def test_an_equation_may_hold_transforms():
    b = np.random.default_rng(0).normal(size=7)
    found = bd.solve(lambda x, p: x - spectral_diffusion(0, x, p) - b, np.zeros(7), 0.5).eval()
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(7) - dense_diffusion(0.5), b), atol=1e-12)


def test_the_shape_of_an_fft_is_found_without_running_it():
    spectrum = rfft(pm.Flat.dist(shape=(2, 4, 7)))
    assert graphs.shape_of(spectrum) == (2, 4, 4, 2)
    assert graphs.shape_of(irfft(spectrum, is_odd=True)) == (2, 4, 7)


@pytest.mark.parametrize("kind", [bd.ODE, bd.Discrete])
def test_derivatives_read_the_transforms_that_a_step_kept(kind):
    """With little memory too, when steps are run again; and across an event."""
    matrix = np.random.default_rng(0).normal(size=(32, 32)) / 8

    def function(t, x, p):
        return pt.tanh(matrix @ x) * p - 0.3 * pt.sin(bd.transforms.dct(x, norm="ortho")) * hartley(x, (0,))

    def run(u, **options):
        kick = bd.Event([1.5], np.full((1, 32), 0.1))
        return kind(function, dt=0.25, **options)(u[1:], [2.0, 6.0], u[0], t0=0, events=[kick])

    u = np.random.default_rng(1).uniform(0.2, 0.8, 33)
    assert_derivatives(run, u)
    np.testing.assert_array_equal(value_and_jacobian(lambda u: run(u, memory=1), u)[1], value_and_jacobian(run, u)[1])
