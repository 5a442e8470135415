"""Every PyMC distribution, plain, censored and truncated, against PyMC's own density and gradient."""

import inspect
import zlib

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError

from bayesda.density._density import Density

REAL, POSITIVE = ([-0.7, 0.4, 2.1], [-900.0, 45, 1e6]), ([0.4, 1.3, 2.1], [1e-30, 900.0, 1e6])
UNIT, COUNT = ([0.2, 0.5, 0.9], [1e-30, 1e-8, 1 - 1e-12]), ([1, 2, 5], [1, 900, 100_000])
TRIALS, RANKS, GRID = ([1, 2, 5], [0, 7, 8]), ([0, 1, 2], [0, 2, 2]), np.linspace(-3, 3, 30)
VECTOR, SERIES = ([[0.3, -1, 0.5]], [[300.0, -900, 1e4]]), ([[0.3, -1, 0.5, 0.2]], [[300.0, -900, 1e4, 0]])
TALLY, RING = ([[1, 3, 4]], [[8, 0, 0]]), 1 - np.eye(3, dtype=int)
SQUARE = ([[[2.0, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 3]]], [np.diag([1e-8, 1, 1e8])])
MATRIX = (SQUARE[0][0], SQUARE[1][0])


def cov(a, b):
    return a * np.eye(3) + b * np.ones((3, 3))


def three(a, b, c):
    return pt.stack([a, b, c])


def share(a):
    return a / (1 + a)


def start(*shape):
    return pm.MvNormal.dist(np.zeros(shape), np.eye(*shape)) if shape else pm.Normal.dist(0, 3)


# The arguments in terms of three positive unknowns, and the values: ordinary ones, and some far in the tails.
UNIVARIATE = {
    "AsymmetricLaplace": (lambda a, b, c: {"kappa": a, "mu": b, "b": c}, REAL),
    "Beta": (lambda a, b, c: {"alpha": a, "beta": b}, UNIT),
    "Cauchy": (lambda a, b, c: {"alpha": a, "beta": b}, REAL),
    "ChiSquared": (lambda a, b, c: {"nu": a}, POSITIVE),
    "ExGaussian": (lambda a, b, c: {"mu": a, "sigma": b, "nu": c}, REAL),
    "Exponential": (lambda a, b, c: {"lam": a}, POSITIVE),
    "Gamma": (lambda a, b, c: {"alpha": a, "beta": b}, POSITIVE),
    "Gumbel": (lambda a, b, c: {"mu": a, "beta": b}, REAL),
    "HalfCauchy": (lambda a, b, c: {"beta": a}, POSITIVE),
    "HalfNormal": (lambda a, b, c: {"sigma": a}, POSITIVE),
    "HalfStudentT": (lambda a, b, c: {"nu": a, "sigma": b}, POSITIVE),
    "Interpolated": (lambda a, b, c: {"x_points": GRID, "pdf_points": np.exp(-(GRID**2))}, UNIT),
    "InverseGamma": (lambda a, b, c: {"alpha": a, "beta": b}, POSITIVE),
    "Kumaraswamy": (lambda a, b, c: {"a": a, "b": b}, UNIT),
    "Laplace": (lambda a, b, c: {"mu": a, "b": b}, REAL),
    "LogNormal": (lambda a, b, c: {"mu": a, "sigma": b}, POSITIVE),
    "Logistic": (lambda a, b, c: {"mu": a, "s": b}, REAL),
    "LogitNormal": (lambda a, b, c: {"mu": a, "sigma": b}, UNIT),
    "Moyal": (lambda a, b, c: {"mu": a, "sigma": b}, REAL),
    "Normal": (lambda a, b, c: {"mu": a, "sigma": b}, REAL),
    "Pareto": (lambda a, b, c: {"alpha": a, "m": share(b) / 4}, (POSITIVE[0], [0.3, 900, 1e30])),
    "Rice": (lambda a, b, c: {"nu": a, "sigma": b}, POSITIVE),
    "SkewNormal": (lambda a, b, c: {"mu": a, "sigma": b, "alpha": c - 1}, REAL),
    "SkewStudentT": (lambda a, b, c: {"a": a, "b": b, "mu": c, "sigma": a}, (REAL[0], [-900.0, 45])),  # it cancels
    "StudentT": (lambda a, b, c: {"nu": a, "mu": b, "sigma": c}, REAL),
    "Triangular": (lambda a, b, c: {"lower": -a, "c": share(b), "upper": 1 + c}, UNIT),
    "TruncatedNormal": (lambda a, b, c: {"mu": a, "sigma": b, "lower": -1e3 * (1 + c), "upper": 2e6}, REAL),
    "Uniform": (lambda a, b, c: {"lower": -a, "upper": 1 + b}, UNIT),
    "VonMises": (lambda a, b, c: {"mu": a, "kappa": b}, UNIT),
    "Wald": (lambda a, b, c: {"mu": a, "lam": b}, POSITIVE),
    "Weibull": (lambda a, b, c: {"alpha": a, "beta": b}, POSITIVE),
    "Bernoulli": (lambda a, b, c: {"logit_p": 20 * (a - b)}, ([0, 1, 1], [0, 0, 1])),
    "BetaBinomial": (lambda a, b, c: {"n": 8, "alpha": a, "beta": b}, TRIALS),
    "Binomial": (lambda a, b, c: {"n": 8, "logit_p": 20 * (a - b)}, TRIALS),
    "Categorical": (lambda a, b, c: {"logit_p": 10 * three(a, b, c)}, RANKS),
    "DiscreteUniform": (lambda a, b, c: {"lower": 0, "upper": 8}, TRIALS),
    "DiscreteWeibull": (lambda a, b, c: {"q": share(a), "beta": share(b)}, ([1, 2, 5], [0, 20, 50])),
    "Geometric": (lambda a, b, c: {"p": share(a)}, COUNT),
    "HyperGeometric": (lambda a, b, c: {"N": 30, "k": 12, "n": 8}, TRIALS),
    "NegativeBinomial": (lambda a, b, c: {"mu": a, "alpha": b}, COUNT),
    "Poisson": (lambda a, b, c: {"mu": a}, COUNT),
}
OTHERS = {
    "OrderedLogistic": (lambda a, b, c: {"eta": a, "cutpoints": pt.stack([-b, c])}, RANKS),
    "OrderedProbit": (lambda a, b, c: {"eta": a, "cutpoints": pt.stack([-b, c])}, RANKS),
    "OrderedMultinomial": (lambda a, b, c: {"eta": a, "cutpoints": pt.stack([-b, c]), "n": 8}, TALLY),
    "ZeroInflatedBinomial": (lambda a, b, c: {"psi": share(a), "n": 8, "p": share(b)}, TRIALS),
    "ZeroInflatedNegativeBinomial": (lambda a, b, c: {"psi": share(a), "mu": b, "alpha": c}, ([0, 2], [0, 9000])),
    "ZeroInflatedPoisson": (lambda a, b, c: {"psi": share(a), "mu": b}, ([0, 2], [0, 9000])),
    "HurdleGamma": (lambda a, b, c: {"psi": share(a), "alpha": b, "beta": c}, ([0, 2.0], [0, 9000.0])),
    "HurdleLogNormal": (lambda a, b, c: {"psi": share(a), "mu": b, "sigma": c}, ([0, 2.0], [0, 9000.0])),
    "HurdleNegativeBinomial": (lambda a, b, c: {"psi": share(a), "mu": b, "alpha": c}, ([0, 2], [0, 9000])),
    "HurdlePoisson": (lambda a, b, c: {"psi": share(a), "mu": b}, ([0, 2], [0, 9000])),
    "NormalMixture": (lambda a, b, c: {"w": three(a, b, c) / (a + b + c), "mu": three(c, b, -a), "sigma": b}, REAL),
    "Mixture": (
        lambda a, b, c: {"w": [0.3, 0.7], "comp_dists": [pm.Gamma.dist(a, b), pm.HalfNormal.dist(c)]},
        POSITIVE,
    ),
    "Dirichlet": (lambda a, b, c: {"a": three(a, b, c)}, ([[0.2, 0.3, 0.5]], [[1e-30, 0.5, 0.5]])),
    "StickBreakingWeights": (lambda a, b, c: {"alpha": a, "K": 2}, ([[0.2, 0.3, 0.5]], [[1e-30, 0.5, 0.5]])),
    "DirichletMultinomial": (lambda a, b, c: {"n": 8, "a": three(a, b, c)}, TALLY),
    "Multinomial": (lambda a, b, c: {"n": 8, "p": pt.special.softmax(three(a, b, c), axis=-1)}, TALLY),
    "MvNormal": (lambda a, b, c: {"mu": three(a, b, c), "cov": cov(a, b)}, VECTOR),
    "MvStudentT": (lambda a, b, c: {"nu": c, "mu": three(a, b, c), "scale": cov(a, b)}, VECTOR),
    "MatrixNormal": (lambda a, b, c: {"mu": c * np.ones((3, 3)), "rowcov": cov(a, b), "colcov": cov(b, c)}, MATRIX),
    "KroneckerNormal": (lambda a, b, c: {"mu": three(a, b, c), "covs": [cov(a, b) + np.diag([0, 1, 2])]}, VECTOR),
    "CAR": (lambda a, b, c: {"mu": three(a, b, c), "W": RING, "alpha": share(a), "tau": b}, VECTOR),
    "ICAR": (lambda a, b, c: {"W": RING, "sigma": a}, REAL),
    "ZeroSumNormal": (lambda a, b, c: {"sigma": a, "shape": (1, 3)}, ([[1.0, -3, 2]], [[1e4, -1e4, 0]])),
    "AR": (lambda a, b, c: {"rho": pt.stack([a, -b]), "sigma": c, "init_dist": start()}, SERIES),
    "GaussianRandomWalk": (lambda a, b, c: {"mu": a, "sigma": b, "init_dist": start()}, SERIES),
    "MvGaussianRandomWalk": (lambda a, b, c: {"mu": three(a, b, c), "cov": cov(a, b), "init_dist": start(3)}, SQUARE),
    "MvStudentTRandomWalk": (
        lambda a, b, c: {"nu": c, "mu": three(a, b, c), "scale": cov(a, b), "init_dist": start(3)},
        SQUARE,
    ),
    "GARCH11": (lambda a, b, c: {"omega": a, "alpha_1": share(b), "beta_1": share(c), "initial_vol": 1.0}, SERIES),
    "EulerMaruyama": (
        lambda a, b, c: {"dt": 0.1, "sde_fn": lambda x, k, s: (-k * x, s), "sde_pars": (a, b), "init_dist": start()},
        SERIES,
    ),
}
PRIORS = {
    "Flat": lambda a: {},
    "HalfFlat": lambda a: {},
    "LKJCorr": lambda a: {"n": 3, "eta": 2.0},
    "LKJCholeskyCov": lambda a: {"n": 3, "eta": 2.0, "sd_dist": pm.Exponential.dist(a, shape=3)},
}
# Wrappers and base classes; one with no density; one that needs another package; and old or deprecated names.
LEFT_OUT = {"Censored", "Truncated", "CustomDist", "DensityDist", "RandomWalk", "Continuous", "Discrete"}
LEFT_OUT |= {"Distribution", "SymbolicRandomVariable", "DiracDelta", "Simulator", "PolyaGamma"}
LEFT_OUT |= {"Lognormal", "Wishart", "WishartBartlett"}


def test_no_distribution_is_forgotten():
    offered = {name for name in pm.distributions.__all__ if inspect.isclass(getattr(pm, name))}
    assert offered <= {*UNIVARIATE, *OTHERS, *PRIORS, *LEFT_OUT}


def model_of(name, form, far):
    with pm.Model() as model:
        unknowns = pt.exp(pm.Normal("unknowns", shape=3))
        if name in PRIORS:
            getattr(pm, name)("x", **PRIORS[name](unknowns[0]))
            return model
        arguments, values = (UNIVARIATE | OTHERS)[name]
        arguments, values = arguments(*(unknowns[i] for i in range(3))), np.array(values[far])
        if form == "observed":
            getattr(pm, name)("y", **arguments, observed=values)
        elif form == "unknown":
            getattr(pm, name)("x", **arguments | {"shape": values.shape[1:] if "Mv" in name else values.shape})
        else:
            getattr(pm, form)("y", getattr(pm, name).dist(**arguments), values.min(), values.max(), observed=values)
    return model


def peer_of(model):
    """PyMC's own functions, with all its rewrites, but not compiled to C. The gradient is None if it has none."""
    options = {"mode": Mode("py", "fast_run"), "on_unused_input": "ignore", "inputs": model.value_vars}
    logp = model.compile_fn(model.logp(), **options)
    try:
        return logp, model.compile_fn(model.dlogp(), **options)
    except (NullTypeGradError, NotImplementedError):
        return logp, None


def assert_like_pymc(name, form, far, points):
    with pytensor.config.change_flags(cxx=""), np.errstate(all="ignore"):
        try:
            model = model_of(name, form, far)
            logp, gradient = peer_of(model)
        except (NotImplementedError, TypeError) as error:
            if form not in ("Censored", "Truncated"):
                raise
            pytest.skip(f"PyMC cannot bound it: {error}")
        density, rng = (
            Density.of(model, jacobian=True, standardise=False),
            np.random.default_rng(zlib.crc32(name.encode())),
        )
        layout = list(zip(model.value_vars, density.graph.slices.values(), density.graph.shapes, strict=True))
        for x in rng.normal(0, 1.5 if far else 0.5, (points, density.size)):
            point = {value.name: x[part].reshape(shape) for value, part, shape in layout}
            if not np.isfinite(expected := logp(point)):
                continue
            # PyMC holds some constants in float32.
            np.testing.assert_allclose(density.logp(x[None])[0], expected, rtol=1e-7, atol=1e-7)
            if gradient is not None and np.isfinite(slopes := gradient(point)).all():
                found = density.run(density.gradient_kernel, x)[1]
                np.testing.assert_allclose(found, slopes, rtol=0, atol=1e-6 * (1 + np.abs(slopes).max()))


def is_continuous(name):
    return np.array((UNIVARIATE | OTHERS)[name][1][0]).dtype == float and not name.startswith("Hurdle")


CASES = [(name, "observed", far) for name in UNIVARIATE | OTHERS for far in (False, True)]
CASES += [(name, form, far) for name in UNIVARIATE for form in ("Censored", "Truncated") for far in (False, True)]
CASES += [(name, "unknown", False) for name in [*filter(is_continuous, UNIVARIATE | OTHERS), *PRIORS]]
QUICK = [CASES[i] for i in np.random.default_rng(0).permutation(len(CASES))[:30]]


@pytest.mark.parametrize(("name", "form", "far"), QUICK)
def test_a_share_of_them(name, form, far):
    assert_like_pymc(name, form, far, points=4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form", "far"), CASES)
def test_all_of_them(name, form, far):
    assert_like_pymc(name, form, far, points=20)
