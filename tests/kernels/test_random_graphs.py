"""Random programs, run by NumPy, by PyTensor's interpreter and by the compiler, alone and under every scheme."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy.integrate import solve_ivp
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.forward._schemes import schemes
from bayesda.kernels import _assembly as assembly, _graphs as graphs, _procedure as procedure, _tiling as tiling

# Each takes the library, NumPy or PyTensor's, and two arrays of one shape.
SMOOTH = [
    lambda m, a, b: a * b + 0.3 * a,
    lambda m, a, b: a / (2 + b**2),
    lambda m, a, b: m.sin(a) - m.tanh(b),
    lambda m, a, b: m.exp(-(a**2)) * m.sqrt(1 + b**2),
    lambda m, a, b: m.log1p(a**2) + m.arctan(b),
    lambda m, a, b: m.roll(a, 1, 0) - m.roll(b, -2, -1),
    lambda m, a, b: a[::-1] * b,
    lambda m, a, b: m.concatenate([a[1:], b[:1]]),
    lambda m, a, b: m.concatenate([a[..., ::2], b[..., 1::2]], -1),
    lambda m, a, b: a - b.mean(0),
    lambda m, a, b: a * m.mean(b**2),
    lambda m, a, b: m.cumsum(a, 0) / a.shape[0] + b,
    lambda m, a, b: a[m.arange(a.shape[0]) * 7 // 9] * b,
    lambda m, a, b: a.T.reshape(b.shape) + b,
]
KINKED = [
    lambda m, a, b: m.maximum(a * 0.7 + b, b * a),
    lambda m, a, b: a / (1 + m.max(m.abs(a * 0.3 + b * 1.1))),
    lambda m, a, b: a - m.min(a * 1.3 + b / 3, 0),
    lambda m, a, b: m.where(a > b, a * b, m.cos(b)),
    lambda m, a, b: m.clip(a, -0.4, 0.6) * b,
    lambda m, a, b: m.floor(m.round(a * 9) * 49 / 49) / 9 + b,
    lambda m, a, b: (m.round(a * 30) * 0.1 / 0.1).astype("int64") / 30 + b % 0.37,
    lambda m, a, b: a.ravel()[m.argmax(b.ravel())] * b,
    lambda m, a, b: a.ravel()[(m.abs(m.sin(b)) * (a.size - 1)).astype("int64")],
]
_EDGES = (assembly._SHORT_LOOP, procedure.STACK_SIZE)
SHAPES = [
    (2,),
    (3, 2),
    (4, 4),
    (3, 6),
    (8, 8),
    (5, 13),
    (20, 9),
    *((edge + step,) for edge in _EDGES for step in (0, 1)),
]
TILED_SHAPES = [(tiling._FITS // 64,), (tiling._FITS // 3,), (300, 301)]


def program(rng, operations, length):
    steps = [(operations[rng.integers(len(operations))], *rng.integers(i + 2, size=2)) for i in range(length)]

    def run(library, x, p):
        values = [x, p * x[::-1]]
        for operation, first, second in steps:
            values.append(operation(library, values[first], values[second]))
        return values[-1] + 0.5 * values[-2]

    return run


def check_function(seed):
    rng = np.random.default_rng(seed)
    run, u = program(rng, SMOOTH + 2 * KINKED, rng.integers(2, 7)), rng.normal(size=SHAPES[seed % len(SHAPES)])
    x, bar = pt.tensor(shape=u.shape), rng.normal(size=u.shape)
    y = run(pt, x, 0.8)
    value, adjoint = lowered([x], [y, *graphs.pullback([y], [x], [pt.constant(bar)])])(u)
    np.testing.assert_allclose(value, run(np, u, 0.8), rtol=1e-11, atol=1e-12)
    with pytensor.config.change_flags(cxx=""):
        as_written = pytensor.function([x], pytensor.grad((y * bar).sum(), x), mode=Mode("py", None))
    np.testing.assert_allclose(adjoint, as_written(u), rtol=1e-10, atol=1e-11)


def check_system(seed, shapes=SHAPES):
    rng, name = np.random.default_rng(seed), sorted(schemes())[seed % len(schemes())]
    if shapes is TILED_SHAPES and schemes()[name].stiff:  # which is never tiled
        name = "rk4"
    run, u = program(rng, SMOOTH, rng.integers(1, 4)), rng.normal(size=shapes[rng.integers(len(shapes))])

    def slope(library, t, x, p):
        return library.tanh(run(library, x, p)) - x * t

    if name == "discrete":
        system, exact = bd.Discrete(lambda *point: slope(pt, *point), dt=0.1), slope(np, 0.1, slope(np, 0, u, 0.8), 0.8)
    else:
        options = {"rtol": 1e-11} if schemes()[name].error_order else {"dt": 0.005}
        system = bd.ODE(lambda *point: slope(pt, *point), scheme=name, **options)
        flat = solve_ivp(
            lambda t, x: slope(np, t, x.reshape(u.shape), 0.8).ravel(),
            (0, 0.2),
            u.ravel(),
            "DOP853",
            rtol=1e-12,
            atol=1e-12,
        )
        exact = flat.y[:, -1].reshape(u.shape)
    np.testing.assert_allclose(system.simulate(u, [0.2], 0.8, t0=0)[0], exact, rtol=0, atol=1e-8)
    assert_derivatives(lambda x: system(x, [0.2], pt.cos(x.ravel()[0]), t0=0), u, dot=1e-10)


def seeds(quick, total):
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(total)]


@pytest.mark.parametrize("seed", seeds(44, 2000))
def test_a_function(seed):
    check_function(seed)


@pytest.mark.parametrize("seed", seeds(6, 180))
def test_a_system(seed):
    check_system(seed)


@pytest.mark.parametrize("seed", seeds(1, 18))
def test_a_system_large_enough_to_be_tiled(seed):
    check_system(seed, TILED_SHAPES)
