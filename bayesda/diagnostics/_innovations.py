"""Whether the stated errors fit the data, and what each observation did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import stats
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.density._gaps import as_given
from bayesda.density._jacobian import linearised
from bayesda.density._linearisation import LeastSquares, Linearisation, refusal
from bayesda.density._terms import Term
from bayesda.diagnostics._robust import Laws, law_of_two_j
from bayesda.errors import InputError, NumericalError, warn
from bayesda.terms._correlated import form_of
from bayesda.variational._analysis import Analysis, solution_of
from bayesda.variational._eigenpairs import leading_eigenpairs
from bayesda.variational._solution import Solution

_EXACT_RANK = 512
_TRACE_PROBES = 12


@dataclass(frozen=True)
class Diagnostics:
    """Checks of an analysis against its own assumptions.

    Attributes
    ----------
    two_j : float
        2J at the minimum.
    expected : float
        What it should be near. With Gaussian terms that is the number of residuals less the number of unknowns; with a
        prior on every unknown and no penalty, the number of observations. Huber and Student-t terms raise it.
    p_value : float
        The two-sided probability of so large a gap, if the errors follow the stated laws. It is exact for a linear
        Gaussian problem. With Huber or Student-t terms it comes from a gamma law, fitted to simulated analyses.
    dfs : float
        The degrees of freedom for signal: how many independent numbers the observations determined. Outliers count
        with their robust weights.
    table : pandas.DataFrame
        For each observed variable: its `count`; the root mean square of `innovation` and of `residual`, in units
        of the stated scale and unweighted; and `desroziers`, the error's estimated scale over its stated one. Under a
        Huber or Student-t term that is weighted, so that it is near 1 if the stated law is right, and a further column
        has the mean `weight`. Correlated errors are whitened first.
    """

    two_j: float
    expected: float
    p_value: float
    dfs: float
    table: pd.DataFrame
    _notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        judgement = "consistent with the stated errors"
        if self.p_value < 0.01:
            judgement = f"the stated errors look too {'small' if self.two_j > self.expected else 'large'}"
        lines = [
            f"2J = {self.two_j:.1f}, against {round(self.expected, 1)} expected (p = {self.p_value:.2g}): {judgement}.",
            f"Degrees of freedom for signal: {self.dfs:.1f}",
            self.table.to_string(float_format="{:.3g}".format),
        ]
        return "\n".join([*lines, *self._notes])


def _least_squares(analysis: Analysis) -> tuple[LeastSquares, Linearisation]:
    solution = solution_of(analysis)
    if reason := refusal(solution.density, "incremental"):
        raise InputError(f"These diagnostics need Gaussian, Huber or Student-t terms with known scales, but {reason}.")
    problem = LeastSquares(solution.density)
    linear = problem(solution.minimum.x)
    assert linear is not None
    if not analysis.converged:
        warn("The analysis did not converge, and these diagnostics hold only at a minimum.")
    return problem, linear


def _solve(linear: Linearisation, right_side: np.ndarray, observations: bool = True) -> np.ndarray:
    """By the Gauss-Newton Hessian, or by its part that does not come from the observations."""
    rows = observations | (linear.kinds != 1)
    if not rows.any():
        return np.divide(right_side, linear.precision, out=np.zeros(right_side.size), where=linear.precision > 0)

    def apply(p: np.ndarray) -> np.ndarray:
        return linear.precision * p + linear.adjoint(rows * linear.tangent(p))

    size = right_side.size
    solution, unfinished = cg(LinearOperator((size, size), apply, dtype=float), right_side, rtol=1e-9, maxiter=5000)
    if unfinished:
        raise NumericalError("The Hessian is singular or nearly so. Look at analysis.ill_posed, and add a prior.")
    return solution


def _first_guess(linear: Linearisation) -> np.ndarray:
    """The step from the analysis to the minimum of the priors and penalties alone."""
    return -_solve(
        linear, linear.precision * linear.offset + linear.adjoint((linear.kinds != 1) * linear.residual), False
    )


def _signal(linear: Linearisation) -> tuple[float, bool]:
    """The trace of G A Gᵀ over the observations, with A the inverse Hessian; and whether it is exact."""
    observed, n = linear.kinds == 1, linear.offset.size
    if observed.all() and (linear.precision > 0).all():
        root = np.sqrt(linear.precision)
        values, _, neglected = leading_eigenpairs(
            lambda z: linear.adjoint(linear.tangent(z / root)) / root, n, _EXACT_RANK, True
        )
        if neglected < 0.01:
            return float(np.sum(values / (1 + values))), True
    if is_exact := bool(observed.sum() <= 10 * _TRACE_PROBES):
        probes = [np.eye(1, observed.size, i)[0] for i in np.flatnonzero(observed).tolist()]
    else:
        probes = list(
            observed * np.random.default_rng(0).choice([-1, 1], (_TRACE_PROBES, observed.size)) / _TRACE_PROBES**0.5
        )
    return float(sum(gradient @ _solve(linear, gradient) for gradient in map(linear.adjoint, probes))), is_exact


def _table(problem: LeastSquares, linear: Linearisation, weights: np.ndarray) -> pd.DataFrame:
    root = np.sqrt(weights)
    innovations = problem.by_term((linear.residual + linear.tangent(_first_guess(linear))) / root)
    residuals, by_term = problem.by_term(linear.residual / root), problem.by_term(weights)
    observed, rows = [term for term in problem.rows if term.kind == "Jo"], {}
    for term in observed:
        innovation, residual, weight = innovations[term.name], residuals[term.name], by_term[term.name]
        squares = [np.mean(innovation**2), np.mean(residual**2), max(0.0, np.mean(weight * residual * innovation))]
        rows[term.name] = (residual.size, *np.sqrt(squares), weight.mean())
    table = pd.DataFrame.from_dict(rows, "index", columns=["count", "innovation", "residual", "desroziers", "weight"])
    return table.drop(columns="weight") if all(term.gaussian for term in observed) else table


def diagnose(analysis: Analysis) -> Diagnostics:
    """Make the 2J check, and estimate the observation errors (Desroziers) and the degrees of freedom for signal.

    Innovations are those of the background, by the model linearised at the analysis. The degrees of freedom
    are exact for up to 120 observations, or up to rank 512 with Gaussian priors alone; otherwise they come
    from 12 random probes. With Huber or Student-t terms, the law of 2J takes 12 to 200 linear analyses. After
    `integrate`, the other variables are held at what was learnt, which makes the check more lenient.
    """
    problem, linear = _least_squares(analysis)
    solution, two_j = solution_of(analysis), 2 * linear.cost
    density, weights = solution.density, problem.weights(solution.minimum.x)
    laws = Laws(problem.shape_parameters(density, "huber"), problem.shape_parameters(density, "student"))
    freedom = int(linear.residual.size - np.count_nonzero(linear.precision == 0))
    (dfs, is_exact), notes = _signal(linear), []
    expected: float = freedom
    law = stats.chi2(max(freedom, 1))
    if laws.any_robust and freedom > 0:
        law = law_of_two_j(linear, laws, weights, freedom, density.effort)
        expected = float(law.mean())
    if laws.any_robust:
        robust = [term.name for term in density.graph.terms if term.family in ("huber", "student")]
        notes.append(
            f"The heavy tails of {', '.join(robust)} count in what is expected of 2J. desroziers and the degrees of "
            "freedom are weighted as the fit weighs the outliers; innovation and residual are not weighted."
        )
    if not is_exact:
        notes.append(f"The degrees of freedom are estimated from {_TRACE_PROBES} random probes.")
    p_value = 2 * min(law.cdf(two_j), law.sf(two_j))
    return Diagnostics(two_j, expected, p_value, dfs, _table(problem, linear, weights), tuple(notes))


def _impact(solution: Solution, term: Term, innovation: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
    """Both are of the standardised residuals, each of which mixes several observations if errors are correlated."""

    def value_of(tensor: Variable) -> np.ndarray:
        return solution.density.variables(solution.minimum.x[None], [tensor])[tensor][0]

    if term.family == "correlated":
        op, form = term.variable.owner.op, form_of(term.variable)
        own_innovation = op.coloured(innovation, *map(value_of, form))
        return own_innovation * value_of(op.transposed(pt.constant(sensitivity), *form))
    if term.family != "mvnormal":
        return innovation * sensitivity
    root = value_of(term.scale)
    own_sensitivity = np.linalg.inv(root).swapaxes(-1, -2) @ sensitivity[..., None]
    return (root @ innovation[..., None] * own_sensitivity)[..., 0]


def observation_impact(analysis: Analysis, quantity: Any) -> dict[str, np.ndarray]:
    """How much each observation moved a scalar quantity, from its background value to its analysed one.

    The impact is the observation's innovation times the quantity's sensitivity to it, through the adjoint of
    the assimilation. The impacts sum to the whole change: exactly for a linear model, and otherwise to first
    order. An outlier of a Huber or Student-t term counts with the weight that it has in the analysis. After
    `integrate`, the other variables are held at what was learnt.

    Parameters
    ----------
    analysis : Analysis
    quantity : str or tensor
        A scalar of the model, by name, or one built from its variables, such as a forecast:
        ``system(x0, [later], t0=0)[0, 3]``.

    Returns
    -------
    dict of str to ndarray
        For each observed variable, an array in the shape and order of the values given. A missing value has 0.
    """
    problem, linear = _least_squares(analysis)
    solution = solution_of(analysis)
    value, _, adjoint = linearised(solution.density, quantity, solution.minimum.x)
    if value.size != 1:
        raise InputError(f"The quantity must be one number, but has {value.size}. Index it, or take its mean.")
    innovations = problem.by_term(-(linear.residual + linear.tangent(_first_guess(linear))))
    sensitivities = problem.by_term(linear.tangent(_solve(linear, adjoint(np.ones(1))[problem.moved])))
    density, impacts = solution.density, {}
    for term in problem.rows:
        if term.kind == "Jo":
            own = _impact(solution, term, innovations[term.name], sensitivities[term.name])
            name, own = as_given(density.graph.model, term.variable, own, fill=0.0)
            impacts[name] = own
    return impacts
