"""Checks and small problems that many tests share."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import bayesda as bd
from bayesda.density._compiled import compile_groups
from bayesda.kernels import _graphs as graphs


def lowered(inputs, outputs):
    """A function of arrays through bayesda's own compiler."""
    function = compile_groups([{v: v.type.shape} for v in inputs], [[v] for v in outputs], {})

    def call(*values):
        results = function.allocate()
        function.kernel(*(np.array(v, float, order="C") for v in values), *results)
        return [function.split(i, result)[0] for i, result in enumerate(results)]

    return call


def value_and_jacobian(build, u):
    """Of the map `build` at the vector `u`; the Jacobian is found a row at a time, by the adjoint."""
    x = pt.tensor(shape=(len(u),))
    y = build(x)
    (value,) = lowered([x], [y])(u)
    bar = pt.tensor(shape=value.shape)
    adjoint = lowered([x, bar], graphs.pullback([y], [x], [bar]))
    return value, np.array([adjoint(u, row.reshape(value.shape))[0] for row in np.eye(value.size)])


def assert_derivatives(build, u, dot=1e-12, steps=(1e-3, 5e-4)):
    """The dot-product test, and a Taylor remainder of second order, for the map `build` at `u`."""
    u, rng = np.asarray(u, float), np.random.default_rng(0)
    x, dx = pt.tensor(shape=u.shape), pt.tensor(shape=u.shape)
    y = build(x)
    value = lowered([x], [y])
    (here,) = value(u)
    bar, direction, y_bar = pt.tensor(shape=here.shape), rng.normal(size=u.shape), rng.normal(size=here.shape)
    direction *= np.where(u == 0, 1, np.abs(u))
    derivatives = graphs.pushforward([y], [x], [dx]) + graphs.pullback([y], [x], [bar])
    tangent, adjoint = lowered([x, dx, bar], derivatives)(u, direction, y_bar)
    assert np.abs(tangent).max() > 0
    assert abs(np.vdot(tangent, y_bar) - np.vdot(direction, adjoint)) <= dot * np.linalg.norm(tangent * y_bar)
    remainders = [np.linalg.norm(value(u + h * direction)[0] - here - h * tangent) for h in steps]
    is_linear = remainders[0] < 1e-13 * np.linalg.norm(here)
    assert is_linear or abs(np.log(remainders[0] / remainders[1]) / np.log(steps[0] / steps[1]) - 2) < 0.1


def assert_derivatives_of_target(target, z):
    """The Taylor test, for a sampler's target."""
    here, direction = target(z), np.random.default_rng(0).normal(size=z.size)
    remainders = [target(z + h * direction)[0] - here[0] - h * here[1:] @ direction for h in (1e-4, 5e-5)]
    assert abs(np.log2(remainders[0] / remainders[1]) - 2) < 0.1


def assert_adjoint(system, start, time, params=None):
    """`check_adjoint` passes for a system's run from about this state."""
    with pm.Model():
        size = np.abs(start).max()
        path = system(pm.Normal("x0", start, 0.1 * size), [time], params, t0=0)
        pm.Normal("y", path, size, observed=np.zeros((1, *start.shape)))
        assert bd.check_adjoint().passed


def assert_transpose(operator):
    rng = np.random.default_rng(0)
    v, x = rng.normal(size=operator.shape[1]), rng.normal(size=operator.shape[0])
    forward = operator.matvec(v)
    assert abs(forward @ x - v @ operator.rmatvec(x)) <= 1e-12 * np.linalg.norm(forward * x)


def dense(operator):
    return np.column_stack([operator.matvec(column) for column in np.eye(operator.shape[1])])


def mcse(draws):
    """The Monte Carlo standard error of the mean, for (chain, draw, ...)."""
    return az.mcse(xr.Dataset({"x": (("chain", "draw", *"abc"[: draws.ndim - 2]), np.asarray(draws))}))["x"].values


def assert_moments(draws, mean, sd, errors=4.5):
    """Means and variances within so many Monte Carlo standard errors."""
    draws = np.asarray(draws)
    for values, exact in ((draws, mean), ((draws - mean) ** 2, np.square(sd))):
        np.testing.assert_array_less(np.abs(values.mean(axis=(0, 1)) - exact) / mcse(values), errors)


def correlated_gaussian(scales=(1.0, 0.01, 30.0)):
    """A linear model with its exact posterior mean and sd."""
    scales, operator, observed = np.array(scales), np.array([[1.0, 1, 0], [0, 1, -1]]), np.array([1.0, -0.5])
    with pm.Model() as model:
        x = pm.Normal("x", 0, scales)
        pm.Normal("y", operator @ (x / scales), 0.2, observed=observed)
    covariance = np.linalg.inv(np.eye(3) + operator.T @ operator / 0.04)
    return model, scales * (covariance @ operator.T @ observed / 0.04), scales * np.sqrt(np.diag(covariance))
