"""`pytensor.scan` as a compiled loop, against PyTensor's interpreter and the same loops in NumPy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan.utils import until
from scipy import stats
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.density._compiled import lower_groups
from bayesda.density._density import Density
from bayesda.kernels import _graphs as graphs


def scan(function, **options):
    return pytensor.scan(function, return_updates=False, **options)


def two_outputs(u):
    first, second = scan(lambda a, b, x: (pt.tanh(x + a), x * b), sequences=[u, u[::-1]], outputs_info=[u[0], None])
    return first + second


SCANS = {
    "one back": lambda u: scan(lambda a, x, c: c * x + pt.sin(a), sequences=u, outputs_info=u[1], non_sequences=u[0]),
    "taps": lambda u: scan(
        lambda a, far, near: a * far - pt.cos(near), sequences=u, outputs_info={"initial": u[:3], "taps": [-3, -1]}
    ),
    "taps of a sequence": lambda u: scan(lambda a, b: a * b, sequences={"input": u, "taps": [-1, 1]}),
    "backwards": lambda u: scan(lambda a, x: a * x + 1, sequences=u, outputs_info=u[0], go_backwards=True),
    "two outputs": two_outputs,
    "a swap": lambda u: pt.stack(scan(lambda a, b: (b, a * b), outputs_info=[u[0], u[1]], n_steps=4)),
    "a matrix": lambda u: scan(lambda x: pt.tanh(u[:4].reshape((2, 2)) @ x), outputs_info=u[4:], n_steps=5)[-1],
    "an index": lambda u: scan(lambda i, x: x * u[i] + 1, sequences=np.array([5, 0, 0, 2]), outputs_info=u[3]),
    "fewer steps": lambda u: scan(lambda a, x: a * x, sequences=u, outputs_info=u[0], n_steps=3),
    "nested": lambda u: scan(
        lambda a, x: scan(lambda y: pt.sin(y + a), outputs_info=x, n_steps=2)[-1], sequences=u, outputs_info=u[0]
    ),
}


@pytest.mark.parametrize("name", SCANS)
def test_a_scan_and_its_gradient_are_loops(name):
    u, x = np.random.default_rng(0).normal(size=6), pt.tensor(shape=(6,))
    y = SCANS[name](x)
    np.testing.assert_allclose(lowered([x], [y])(u)[0], graphs.interpreted([x], y)(u), rtol=1e-13)
    assert not lower_groups([{x: (6,)}], [graphs.pullback([y.sum()], [x], [pt.ones(())])], {}).procedure.fallbacks
    assert_derivatives(SCANS[name], u)


def test_a_scan_that_stops_itself_still_runs():
    x = pt.tensor(shape=())
    last = scan(lambda y: (2 * y, until(y > 10)), outputs_info=x, n_steps=50)[-1]
    assert [lowered([x], [last])(start)[0] for start in (1.0, 5.0)] == [32, 40]
    (slope,) = graphs.pushforward([last], [x], [pt.ones(())])
    assert graphs.interpreted([x], slope)(5.0) == 8


def test_a_tail_inside_a_scan_has_its_gradient():
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("p", -scan(lambda a: pt.log(1 + pt.exp(a)), sequences=x * np.array([1.0, -1])).sum())
    density = Density.of(model, jacobian=False)
    values, gradient = density.run(density.gradient_kernel, np.array([800.0]))
    assert (values[0], gradient[0]) == (-800, -1)


def test_a_variable_that_a_scan_would_draw_afresh_is_refused():
    with pm.Model(), pytest.raises(bd.InputError, match="non_sequences"):
        rate = pm.Normal("rate")
        pm.Normal("y", scan(lambda x: rate * x, outputs_info=pt.ones(()), n_steps=2), observed=[1, 2])
        bd.find_map()


def test_garch_with_data_that_change():
    y = np.random.default_rng(0).standard_t(5, (2, 300))
    with pm.Model():
        data, memory = pm.Data("data", y[0]), pm.Beta("memory", 5, 2)
        variances = scan(
            lambda r, v, m: 0.2 + 0.1 * r**2 + m * v,
            sequences=data[:-1],
            outputs_info=pt.ones(()),
            non_sequences=memory,
        )
        pm.Normal("y", 0, pt.sqrt(variances), observed=data[1:])
        for series in y:
            pm.set_data({"data": series})
            grid, variance = np.linspace(0.01, 0.99, 9801), 1.0
            heights = stats.beta.logpdf(grid, 5, 2)
            for before, now in zip(series, series[1:], strict=False):
                variance = 0.2 + 0.1 * before**2 + grid * variance
                heights += stats.norm.logpdf(now, 0, np.sqrt(variance))
            assert bd.find_map(random_seed=0).point["memory"] == pytest.approx(grid[heights.argmax()], abs=1e-4)
