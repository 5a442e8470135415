"""Reading a model's variables and potentials as terms of a variational cost."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable

from bayesda.kernels._graphs import is_random
from bayesda.terms._correlated import CorrelatedRV
from bayesda.terms._huber import HuberRV, huber_cost
from bayesda.terms._penalty import weighted_residual
from bayesda.terms._trajectory import TrajectoryRV, transition_of

KINDS = ("Jb", "Jo", "Jc")
# Among the names to integrate, it asks for a random walk's steps as its coordinates. No variable can have this name.
WALKS_BY_STEPS = "bayesda"


@dataclass(frozen=True)
class Term:
    """One variable or potential.

    A term with a `family` is a sum of a function of ``(value - centre) / scale``, with a scale that is known.
    Its graphs are in terms of the model's random variables.
    """

    variable: Variable
    kind: str
    family: str | None = None  # a value of `_FAMILIES`, or "walk"
    centre: Any = None
    scale: Any = None  # for "mvnormal", the Cholesky factor
    shape_parameter: Any = None
    standard: bool = False  # whether the flat vector holds the standardised value, and not PyMC's own
    refusal: str | None = None  # why Gauss-Newton cannot take it
    unknown_scale: bool = False
    floating: bool = False  # whether it is standardised by a centre and a scale that may be unknowns

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def gaussian(self) -> bool:
        return self.family in ("normal", "mvnormal", "lognormal", "walk", "correlated")

    @property
    def has_residual(self) -> bool:
        return self.family not in (None, "uniform", "flat")

    def cost(self, residual: Variable, shape_parameter: Any) -> tuple[Variable, Variable]:
        """The cost ρ(r) without its constant, and the weight ρ'(r)/r of iteratively reweighted least squares."""
        r, k = residual, shape_parameter
        if self.family == "huber":
            return huber_cost(r, k).sum(), k / pt.maximum(pt.abs(r), k)
        if self.family == "student":
            return (0.5 * (k + 1) * pt.log1p(r**2 / k)).sum(), (k + 1) / (k + r**2)
        return pt.abs(r).sum() if self.family == "laplace" else 0.5 * pt.sqr(r).sum(), pt.ones_like(r)


_FAMILIES = {
    pm.Normal: "normal",
    pm.LogNormal: "lognormal",
    pm.MvNormal: "mvnormal",
    pm.StudentT: "student",
    pm.Laplace: "laplace",
    pm.Uniform: "uniform",
    pm.Flat: "flat",
    HuberRV: "huber",
    CorrelatedRV: "correlated",
}


def _variable_term(
    model: pm.Model, rv: Variable, kind: str, standardise: bool, is_unknown: Callable[[Variable], bool] = is_random
) -> Term:
    op, transform = rv.owner.op, model.rvs_to_transforms.get(rv)
    family = next((name for op_type, name in _FAMILIES.items() if isinstance(op, op_type)), None)
    if isinstance(op, TrajectoryRV):
        return _trajectory_term(rv, kind, is_unknown)
    unsupported = f"has a {getattr(op, '_print_name', [op])[0]} distribution"
    if family is None:
        return Term(rv, kind, refusal=unsupported)
    parameters = list(op.dist_params(rv.owner))
    if family == "uniform":
        return Term(rv, kind, None if any(map(is_random, parameters)) else family, refusal=unsupported)
    if transform is not None and not (family == "lognormal" and isinstance(transform, LogTransform)):
        return Term(rv, kind, refusal=f"has the transform {transform.name!r}")
    if family == "flat":
        return Term(rv, kind, family)
    if family == "correlated":
        if any(map(is_unknown, parameters[1:])):
            refusal = "has an sd or a correlation that is itself unknown"
            return Term(rv, kind, None, parameters[0], parameters[1], refusal=refusal, unknown_scale=True)
        return Term(rv, kind, family, *parameters[:2])
    shape_parameter = parameters.pop({"student": 0, "huber": 2}[family]) if len(parameters) == 3 else None
    centre, scale = parameters
    if is_unknown(scale) or (shape_parameter is not None and is_unknown(shape_parameter)):
        centre, scale = (None, None) if family in ("lognormal", "mvnormal") else (centre, scale)
        refusal = "has a scale or shape that is itself unknown"
        return Term(rv, kind, None, centre, scale, refusal=refusal, unknown_scale=True)
    standard = standardise and kind == "Jb" and not is_random(centre) and (family == "lognormal") == bool(transform)
    scale = pt.linalg.cholesky(scale) if family == "mvnormal" else scale
    no_curvature = unsupported + ", which has no curvature" if family == "laplace" else None
    return Term(rv, kind, family, centre, scale, shape_parameter, standard, no_curvature)


def _trajectory_term(rv: Variable, kind: str, is_unknown: Callable[[Variable], bool]) -> Term:
    transition = transition_of(rv)
    if any(is_unknown(part) for part in (transition.sd, transition.root) if part is not None):
        return Term(rv, kind, refusal="has an sd that is itself unknown", unknown_scale=True)
    return Term(rv, kind, "normal", rv - transition.residual(rv), pt.ones(()))


def given_the_upper_level(model: pm.Model, term: Term, is_lower: Callable[[Variable], bool]) -> Term:
    """Read a likelihood or a trajectory again, with its scale taken as known unless it depends on the lower level."""
    is_read_again = term.kind == "Jo" or isinstance(term.variable.owner.op, TrajectoryRV)
    return _variable_term(model, term.variable, term.kind, False, is_lower) if is_read_again else term


def _normal_parameters(rv: Variable) -> list[Variable] | None:
    return list(rv.owner.op.dist_params(rv.owner)) if isinstance(rv.owner.op, pm.Normal) else None


def _walk_term(rv: Variable) -> Term | None:
    """A Gaussian random walk is standardised by its first value and its steps."""
    first, steps = map(_normal_parameters, rv.owner.inputs[:2])
    if rv.ndim != 1 or first is None or steps is None:
        return None
    count = rv.owner.inputs[2]
    centre, scale = (
        pt.concatenate([one.ravel(), pt.broadcast_to(many.ravel(), (count,))])
        for one, many in zip(first, steps, strict=True)
    )
    return Term(rv, "Jb", "walk", centre, scale, standard=True, floating=True)


def floating_term(model: pm.Model, rv: Variable, by_steps: bool = False) -> Term | None:
    """A prior in its non-centred form, if it has one. A random walk's would make its sparse Hessian dense."""
    op, transform = rv.owner.op, model.rvs_to_transforms[rv]
    if isinstance(op, RandomWalkRV) and transform is None and by_steps:
        return _walk_term(rv)
    family = next((name for op_type, name in _FAMILIES.items() if isinstance(op, op_type)), None)
    is_plain = isinstance(transform, LogTransform) if family == "lognormal" else transform is None
    if family not in ("normal", "lognormal", "mvnormal", "student") or not is_plain:
        return None
    *freedom, centre, scale = op.dist_params(rv.owner)
    scale = pt.linalg.cholesky(scale) if family == "mvnormal" else scale
    return Term(rv, "Jb", family, centre, scale, freedom[0] if freedom else None, standard=True, floating=True)


def _potential_term(potential: Variable) -> Term:
    residual = weighted_residual(potential)
    if residual is None:
        return Term(potential, "Jc", refusal="is a Potential, or a Penalty whose weight is unknown")
    return Term(potential, "Jc", "normal", residual, pt.ones(()))


def read_terms(model: pm.Model, standardise: bool, integrated: Collection[str] = ()) -> list[Term]:
    """The priors, in the order of the free variables; then the likelihoods; then the potentials."""
    floating = {
        rv: floating_term(model, rv, WALKS_BY_STEPS in integrated) for rv in model.free_RVs if rv.name in integrated
    }
    return [
        *(floating.get(rv) or _variable_term(model, rv, "Jb", standardise) for rv in model.free_RVs),
        *(_variable_term(model, rv, "Jo", False) for rv in model.observed_RVs),
        *map(_potential_term, model.potentials),
    ]
