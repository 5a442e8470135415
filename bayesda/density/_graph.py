"""A model's graphs in terms of the coordinates of one flat vector.

A variable whose prior has a known centre and scale has its standardised value as its coordinates, so the flat
vector of a 4D-Var problem is its control vector v. Any other variable has PyMC's unconstrained value.

Variables that are to be integrated out are standardised by their centre and scale even if those are unknowns. So the
centred and the non-centred form of a hierarchy become the same problem. Their Jacobian always counts.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from bayesda._checks import require_feasible
from bayesda._compat import plain, with_dimensions_of
from bayesda.density._like_terms import like_terms, plain_log_densities
from bayesda.density._terms import Term, read_terms
from bayesda.errors import InputError, NoGradient
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._abi import Shape
from bayesda.kernels._ops import Forward, forward_nodes
from bayesda.kernels._stabilising import mark_comparisons, stabilised
from bayesda.terms._background import CONTROL_SUFFIX
from bayesda.terms._correlated import form_of
from bayesda.terms._trajectory import TrajectoryRV, transition_of

# Given a solver's node, what should stand in for its result, if anything.
Edit = Callable[[Apply], Variable | None]


class ModelGraph:
    def __init__(
        self, model: pm.Model, shapes: Sequence[Shape], standardise: bool, edit: Edit | None, integrated: Sequence[str]
    ) -> None:
        self.model, self.shapes, self._edit, self._integrated = model, list(shapes), edit, integrated
        self.terms = read_terms(model, standardise, integrated)
        self.priors = self.terms[: len(shapes)]
        # Not `pt.tensor`, which refuses any name that NumPy reads as a dtype, such as "half" or "U10".
        self.coordinates = [pt.TensorType("float64", s)(t.name) for t, s in zip(self.priors, shapes, strict=True)]
        ends = list(itertools.accumulate(math.prod(shape) for shape in shapes))
        self.slices = {term.name: slice(a, b) for term, a, b in zip(self.priors, [0, *ends], ends, strict=False)}
        self.size = ends[-1]
        remedy = "Check the shapes of its free variables."
        require_feasible(f"A model of {self.size:,} unknowns", remedy, floats=4 * int(self.size))  # with a gradient
        self.value_variables = [model.rvs_to_values[term.variable] for term in self.priors]
        self.all_standard = all(term.standard for term in self.priors)
        #: 1 to include the Jacobian of the transforms, 0 to leave it out.
        self.jacobian = pt.dscalar("jacobian")
        paths = [term.variable for term in self.priors if isinstance(term.variable.owner.op, TrajectoryRV)]
        hidden = [part for rv in paths for part in transition_of(rv) if part is not None]
        #: Every call of a solver, those inside a trajectory's prior included.
        self.runs = forward_nodes([*(term.variable for term in self.terms), *hidden])
        self.solvers = [node.op.solver for node in self.runs]

    @functools.cached_property
    def _values(self) -> dict[Variable, Variable]:
        """Each of PyMC's value variables in terms of the coordinates."""
        values: dict[Variable, Variable] = {}
        for term, v in zip(self.priors, self.coordinates, strict=True):
            if term.standard:
                centre, scale = (
                    self._of_values([term.centre, term.scale], values) if term.floating else (term.centre, term.scale)
                )
                moved = centre + (pt.matmul(scale, v[..., None])[..., 0] if term.family == "mvnormal" else scale * v)
                v = pt.specify_shape(moved.cumsum() if term.family == "walk" else moved, v.type.shape)
            value = self.model.rvs_to_values[term.variable]
            values[value] = with_dimensions_of(value, v.astype(value.dtype))
        return values

    def _of_values(self, outputs: Sequence[Variable], values: dict[Variable, Variable]) -> list[Variable]:
        """`outputs` with the model's variables in terms of what `values` gives for their value variables."""
        of_value_variables = self.model.replace_rvs_by_values(list(outputs))
        return graph_replace(of_value_variables, values, strict=False) if values else of_value_variables

    def coordinates_of(self, values: Sequence[Variable]) -> list[Variable]:
        """The inverse of `_values`."""
        given = {own: with_dimensions_of(own, v) for own, v in zip(self.value_variables, values, strict=True)}
        coordinates = []
        for term, value in zip(self.priors, values, strict=True):
            if term.standard:
                centre, scale = (
                    self._of_values([term.centre, term.scale], given) if term.floating else (term.centre, term.scale)
                )
                moved = pt.concatenate([value[:1], pt.diff(value)]) if term.family == "walk" else value
                value = standardised(term, moved - centre, scale)
            coordinates.append(value)
        return coordinates

    def translate(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Graphs of the model's variables, or of its value variables, as simplified graphs of the coordinates."""
        with graphs.building_graphs():
            translated = clone_replace(self.model.replace_rvs_by_values(list(map(plain, outputs))), self._values)
            if self._edit is None:
                return stabilised(translated)
            graph = FunctionGraph(outputs=translated, clone=True, copy_inputs=False, copy_orphans=False)
            for node in graph.toposort():
                if isinstance(node.op, Forward) and (stand_in := self._edit(node)) is not None:
                    graph.replace(node.outputs[0], stand_in, import_missing=True)
            return stabilised(graph.outputs)

    def term_densities(self, variables: Sequence[Variable]) -> list[Variable]:
        """The log density of each element, in terms of the value variables."""
        mark_comparisons([term.variable for term in self.terms], as_written=True)
        densities = self.model.logp(list(variables), jacobian=False, sum=False) if variables else []
        mark_comparisons(densities, as_written=False)
        return densities

    def _elementwise_densities(self, terms: Sequence[Term]) -> list[Variable]:
        derived = [t.variable for t in terms if t.kind == "Jc" or not isinstance(t.variable.owner.op, RandomVariable)]
        densities, model = dict(zip(derived, self.term_densities(derived), strict=True)), self.model
        rest = [term.variable for term in terms if term.variable not in densities]
        valued = [(rv, model.rvs_to_values[rv], model.rvs_to_transforms.get(rv)) for rv in rest]
        densities |= zip(rest, plain_log_densities(model, valued), strict=True)
        mark_comparisons(list(densities.values()), as_written=False)
        return [densities[term.variable] for term in terms]

    def _with_jacobian(self, rv: Variable, value: Variable, transform: Any, density: Variable) -> list[Variable]:
        """Return a transformed prior's log density, and the logarithm of the transform's Jacobian."""
        if isinstance(rv.owner.op, pm.Gamma) and isinstance(transform, LogTransform):
            density = _log_gamma_density(rv, value)
        return [density, _total(transform.log_jac_det(value, *rv.owner.inputs))]

    def _single_share(self, number: int, density: Variable) -> tuple[Variable, list[Variable]]:
        """Return a term's log density, and what its Jacobian adds."""
        term = self.terms[number]
        if term.floating:
            unit = pm.Normal.dist() if term.gaussian else pm.StudentT.dist(term.shape_parameter)
            return _total(pm.logp(unit, self.coordinates[number])), []
        if term.standard and term.family == "mvnormal":  # spares a triangular solve
            density = -0.5 * pt.sqr(self.coordinates[number])
        if term.kind != "Jb" or (transform := self.model.rvs_to_transforms[term.variable]) is None:
            return _total(density), []
        density, jacobian = self._with_jacobian(term.variable, self.value_variables[number], transform, density)
        return _total(density), [jacobian if term.name in self._integrated else self.jacobian * jacobian]

    @functools.cached_property
    @graphs.building_graphs()
    def _totals_and_shares(self) -> list[Variable]:
        """The log prior, the log likelihood, and each term's share of them."""
        plain_terms = {
            n: t.variable for n, t in enumerate(self.terms) if t.kind != "Jc" and t.name not in self._integrated
        }
        groups = like_terms(self.model, plain_terms, self.shapes)
        singles = sorted(set(range(len(self.terms))).difference(*(group.parts for group in groups)))
        densities = self._elementwise_densities([self.terms[number] for number in singles])
        shares, prior, likelihood, vectors = dict[int, Variable](), [pt.zeros(())], [pt.zeros(())], list[Variable]()
        for number, density in zip(singles, densities, strict=True):
            shares[number], jacobian = self._single_share(number, density)
            (prior if number < len(self.priors) else likelihood).extend([shares[number], *jacobian])
        joined = plain_log_densities(self.model, [(group.variable, group.value, group.transform) for group in groups])
        mark_comparisons(joined, as_written=False)
        for group, density in zip(groups, joined, strict=True):
            if group.transform is not None:
                density, jacobian = self._with_jacobian(group.variable, group.value, group.transform, density)
                prior.append(self.jacobian * jacobian)
            vectors.append(density)
            (prior if min(group.parts) < len(self.priors) else likelihood).append(_total(density))
        log_prior, log_likelihood, *rest = self.translate(
            [pt.add(*prior), pt.add(*likelihood), *shares.values(), *vectors]
        )
        shares = dict(zip(singles, rest, strict=False))
        for group, vector in zip(groups, rest[len(singles) :], strict=True):
            shares |= {n: vector[p.start] if p.stop == p.start + 1 else vector[p].sum() for n, p in group.parts.items()}
        return [log_prior, log_likelihood, *(shares[number] for number in range(len(self.terms)))]

    @property
    def log_prior_and_likelihood(self) -> list[Variable]:
        """Potentials count with the likelihood."""
        return self._totals_and_shares[:2]

    @functools.cached_property
    def log_density(self) -> list[Variable]:
        """The log density, followed by each term's share of it without the Jacobian."""
        return [pt.add(*self.log_prior_and_likelihood), *self._totals_and_shares[2:]]

    @property
    def log_constant(self) -> Variable:
        """What makes the prior's density in the coordinates integrate to one."""
        parts = [pt.zeros(())]
        for term, shape in zip(self.priors, self.shapes, strict=True):
            if term.standard and not term.floating:
                each = -0.5 * np.log(2 * np.pi) if term.family == "mvnormal" else pt.log(term.scale.astype("float64"))
                parts.append(pt.broadcast_to(each, shape).sum())
        return pt.add(*parts, 0.0)

    @functools.cached_property
    def log_stretch(self) -> Variable | None:
        """By how much the log density exceeds PyMC's, through priors that are standardised. None if by nothing."""
        parts = []
        for term, shape in zip(self.priors, self.shapes, strict=True):
            if term.standard and term.family == "mvnormal":
                each = pt.log(pt.abs(pt.diagonal(term.scale, axis1=-2, axis2=-1)))
                parts.append(pt.broadcast_to(each + (0 if term.floating else 0.5 * np.log(2 * np.pi)), shape).sum())
            elif term.floating:
                parts.append(pt.broadcast_to(pt.log(term.scale.astype("float64")), shape).sum())
        return self.translate([pt.add(*parts, 0.0)])[0] if parts else None

    @functools.cached_property
    def gradient(self) -> list[Variable]:
        return self.pullback(self.log_density[:1], [pt.ones(())])

    def pullback(
        self, outputs: Sequence[Variable], cotangents: Sequence[Variable], by: Sequence[Variable] = ()
    ) -> list[Variable]:
        try:
            return graphs.pullback(outputs, by or self.coordinates, cotangents)
        except (NullTypeGradError, NotImplementedError) as error:
            lacking = [solver.label for solver in self.solvers if not solver.has_adjoint]
            cause = (
                f"{lacking[0]} has no adjoint. Give it adjoint=, or opt in to finite_differences=True"
                if lacking
                else f"it holds an operation with no derivative ({error}). Replace that operation"
            )
            raise NoGradient(
                f'NUTS and find_map need the gradient of the model, but {cause}; or use sample(method="am").'
            ) from error

    def residuals(self, terms: Sequence[Term]) -> list[tuple[Variable, Variable, Variable]]:
        """For each term: its standardised residual, model minus data; its cost; and the residual's weights."""
        parts = []
        for term in terms:
            residual = self._residual(term)
            parts += [residual, *term.cost(residual, term.shape_parameter)]
        flat = self.translate(parts)
        return list(zip(flat[::3], flat[1::3], flat[2::3], strict=True))

    def _residual(self, term: Term) -> Variable:
        if term.kind == "Jc":
            return term.centre
        value = self.model.rvs_to_values[term.variable]
        transformed = self.model.rvs_to_transforms.get(term.variable) is not None
        if term.standard:
            residual = self.coordinates[list(self.slices).index(term.name)]
        else:
            value = pt.log(value) if term.family == "lognormal" and not transformed else value
            residual = standardised(term, value - term.centre, term.scale)
        if term.kind == "Jo":
            return -residual
        if term.family == "lognormal" and not term.floating:
            # The density's factor 1/x completes the square with a shift, which the Jacobian cancels.
            residual = residual + term.scale * (1 - self.jacobian if transformed else 1)
        return residual

    @functools.cached_property
    def named(self) -> dict[str, Variable]:
        """The free variables and the deterministics."""
        return {variable.name: variable for variable in [*self.model.free_RVs, *self.model.deterministics]}

    @property
    def headline_names(self) -> list[str]:
        """The free variables, with each `Background` as its field."""
        names = [(name, name.removesuffix(CONTROL_SUFFIX)) for name in self.slices]
        return [field if field in self.named else name for name, field in names]

    def quantity(self, quantity: Any) -> Variable:
        """A variable of the model by its name, or any tensor built from them."""
        if isinstance(quantity, Variable):
            own = {*self.model.basic_RVs}
            reached = (v for v in ancestors([quantity], own) if v not in own and v.name in self.slices and v.owner)
            if (alien := next((v for v in reached if isinstance(v.owner.op, RandomVariable)), None)) is not None:
                raise InputError(
                    f"The tensor uses {alien.name!r} of another model, such as the one that pm.do copied. Build it "
                    f"from this model's own, as in model[{alien.name!r}]."
                )
            return quantity
        if quantity not in self.named:
            raise InputError(f"The model has no variable or deterministic {quantity!r}. It has {list(self.named)}.")
        return self.named[quantity]

    def is_elementwise(self, quantity: Any) -> bool:
        """Whether it names a free variable whose every element depends on its own coordinate alone."""
        term = next((term for term in self.priors if term.name == quantity), None)
        if term is None or term.family == "mvnormal" or term.floating:
            return False
        transform = self.model.rvs_to_transforms[term.variable]
        return transform is None or transform.name in ("log", "logodds")

    def mask(self, chosen: Callable[[Term], bool]) -> np.ndarray:
        """The coordinates whose priors are chosen."""
        return np.repeat([chosen(term) for term in self.priors], [math.prod(shape) for shape in self.shapes])

    def owners(self, weights: np.ndarray, share: float) -> list[str]:
        """The variables that hold more than `share` of non-negative weights on the flat vector."""
        return [name for name, part in self.slices.items() if weights[part].sum() > share * weights.sum()]


def _total(values: Variable) -> Variable:
    return plain(values).sum().astype("float64")


def _log_gamma_density(rv: Variable, logarithm: Variable) -> Variable:
    """PyMC's is -inf once the value rounds to zero, which is where half of the usual Gamma(0.001, 0.001) lies."""
    shape, scale = (value.astype("float64") for value in rv.owner.op.dist_params(rv.owner))
    density = (shape - 1) * logarithm - pt.exp(logarithm) / scale - shape * pt.log(scale) - pt.gammaln(shape)
    return pt.switch((shape > 0) & (scale > 0), density, -np.inf)


def standardised(term: Term, difference: Variable, scale: Variable) -> Variable:
    if term.family == "mvnormal":  # with a constant covariance, the inverse is taken once, while compiling
        return pt.matmul(pt.linalg.inv(scale), difference[..., None])[..., 0]
    if term.family == "correlated":
        return term.variable.owner.op.whitened(difference / scale, *form_of(term.variable))
    return difference / scale
