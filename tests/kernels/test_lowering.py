"""The compiler against PyTensor's own interpreter."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings, strategies as st
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.kernels import _graphs as graphs, _loading, _scalars as scalars

X = np.random.default_rng(0).uniform(0.2, 0.9, (6, 20))
MATRIX = np.random.default_rng(1).normal(size=(20, 20)) + 8 * np.eye(20)

SMOOTH = {
    "stencil": lambda x: x[2:, 1:-1] * x[:-2, 1:-1] - x[1:-1, 2:] / x[1:-1, :-2],
    "rolls": lambda x: pt.roll(x, 1, 0) * pt.roll(x, -3, 1) + pt.roll(x, 2, 1),
    "strides": lambda x: x[::2, ::-3] * x[1::2, 1::3] + x[-1, ::3],
    "reversed join": lambda x: pt.concatenate([x, x**2], 1)[::-1, ::-3],
    "pad": lambda x: pt.pad(x**2, 1) * pt.pad(x, 1, mode="edge") + pt.pad(x, 1, mode="wrap"),
    "set": lambda x: x[1:3, 4:9].set(x[0, :5] ** 2)[::2, 1::5].inc(x[0, 0]),
    "stack": lambda x: pt.stack([x[0] * x[1], pt.ones(20), x[2]], axis=1).T,
    "gather": lambda x: x[[0, 0, 3], [1, 1, 7]] ** 2 + x[:, [2, 2, 5]].sum(0),
    "scatter": lambda x: x[[1, 1, 2]].inc(x[:3] ** 2),
    "mask": lambda x: (x**2)[X > 0.5],
    "reductions": lambda x: x.sum(0) * x.max(0) + x.min() + x.mean(1)[0] + x.sum(),
    "product": lambda x: x.prod(0),
    "dot": lambda x: pt.dot(x, MATRIX) @ x.T + pt.dot(x[0], x[1]) + (x @ x[0])[None],
    "reshape": lambda x: (x.T.reshape((4, 30)) ** 3).ravel(),
    "cumsum": lambda x: pt.cumsum(x**2, 1) + pt.cumsum(x, 0),
    "branches": lambda x: pt.switch((x > 0.5) & ~(x > 0.8), pt.sqrt(x - 0.5) + x, pt.clip(x, 0.3, 0.85) ** 2),
    "special": lambda x: pt.gammaln(x) + pt.erfcx(x) + pt.softplus(x) + pt.sigmoid(x) + pt.log1mexp(-x) + x**x,
    "repeat": lambda x: pt.repeat(x[0], 2) * pt.tile(x[1], 2),
    "solve": lambda x: pt.linalg.solve(MATRIX + pt.diag(x[0]), x[1]),
    "cholesky": lambda x: pt.linalg.solve_triangular(pt.linalg.cholesky(x @ x.T), x, lower=True),
    "softmax": lambda x: pt.special.softmax(x, axis=1) + pt.special.log_softmax(x, axis=0),
    "interp": lambda x: pt.interp(x[0], np.linspace(0.3, 0.8, 20), x[1]),
    "bessel": lambda x: pt.i0(x) + pt.iv(2.5, x) + pt.jv(1, x) + pt.kve(0.5, x),
    "incomplete": lambda x: pt.gammainc(2.5, x) + pt.gammaincc(0.5, x) * pt.betainc(2, 3.5, x),
    "fall-back": lambda x: pt.linalg.pinv(MATRIX + pt.diag(x[0])) @ x[1],
    "index by value": lambda x: x[pt.argmax(x[:, 0])] ** 2,
    "shape by value": lambda x: (x[x > 0.5] ** 2).sum() * x[0],
}


@pytest.mark.parametrize("name", SMOOTH)
def test_values_and_derivatives(name):
    x = pt.tensor(shape=X.shape)
    y = SMOOTH[name](x)
    np.testing.assert_allclose(lowered([x], [y])(X)[0], graphs.interpreted([x], y)(X), rtol=1e-12)
    assert_derivatives(SMOOTH[name], X, steps=(1e-5, 5e-6))


@pytest.mark.parametrize("name", ["solve", "cholesky", "softmax", "interp", "bessel", "incomplete", "fall-back"])
def test_common_operations_do_not_take_the_fall_back(name):
    explanation = bd.Discrete(lambda t, x, p: x * SMOOTH[name](x).sum()).explain(X)
    assert explanation.startswith("fall-back" if name == "fall-back" else "fused")


def _scalar_ops():
    ops = {type(op).__name__: op for op in vars(pytensor.scalar).values() if isinstance(op, pytensor.scalar.ScalarOp)}
    return [op for name, op in ops.items() if name in scalars.ARITHMETIC and name != "Conj"]


@pytest.mark.parametrize("op", _scalar_ops(), ids=str)
def test_every_scalar_operation(op):
    values = np.array([-800, -2.5, -1, -0.3, 0, 1e-12, 0.4, 1, 1.5, 2.5, 40, np.nan])
    count = {"BetaInc": 3, "BetaIncInv": 3}.get(type(op).__name__, op.nin if op.nin > 0 else 2)
    operands = np.meshgrid(*[values] * count)
    inputs = [pt.tensor(shape=operand.shape) for operand in operands]
    y = pt.elemwise.Elemwise(op)(*inputs)
    with np.errstate(all="ignore"):
        expected = graphs.interpreted(inputs, y)(*operands).astype(float)
    found, finite = lowered(inputs, [y])(*operands)[0], np.isfinite(expected)
    np.testing.assert_allclose(found[finite], expected[finite], rtol=1e-12, atol=1e-300)
    assert not np.isfinite(found[~finite]).any()


slices = st.builds(
    slice, st.none() | st.integers(-45, 45), st.none() | st.integers(-45, 45), st.sampled_from([1, 2, -1, -3])
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(slices, st.integers(-25, 25), st.integers(0, 20))
def test_any_slice_of_a_joined_roll(part, shift, cut):
    x = pt.tensor(shape=(20,))
    y = pt.concatenate([pt.roll(x, shift), 2 * x[:cut], x])[part]
    expected = np.concatenate([np.roll(X[0], shift), 2 * X[0, :cut], X[0]])[part]
    np.testing.assert_array_equal(lowered([x], [y])(X[0])[0], expected)


def test_the_disk_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESDA_CACHE", str(tmp_path))
    x = pt.tensor(shape=(3,))

    def triple():
        _loading.load_function.cache_clear()
        return lowered([x], [3 * x])([1, 2, 3])[0].tolist()

    assert triple() == [3, 6, 9]
    (entry,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(_loading, "optimised", None)
        assert triple() == [3, 6, 9]
    entry.write_bytes(entry.read_bytes()[:100])
    assert triple() == [3, 6, 9]
    assert lowered([x], [4 * x])([1, 2, 3])[0].tolist() == [4, 8, 12]
    (other,) = set(tmp_path.iterdir()) - {entry}
    entry.write_bytes(other.read_bytes())
    assert triple() == [3, 6, 9]
