"""Whether the stated errors fit the data, and what each observation did."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.density._jacobian import linearised
from bayesda.density._linearisation import LeastSquares, Linearisation, refusal
from bayesda.errors import InputError, NumericalError, warn
from bayesda.variational._analysis import Analysis, solution_of
from bayesda.variational._eigenpairs import leading_eigenpairs

_EXACT_RANK = 512
_TRACE_PROBES = 12


@dataclass(frozen=True)
class Diagnostics:
    """Checks of an analysis against its own assumptions.

    Attributes
    ----------
    two_j : float
        2J at the minimum.
    expected : int
        What it should be near: the number of residuals less the number of unknowns. With a prior on every
        unknown and no penalty, that is the number of observations.
    p_value : float
        The two-sided chi-squared probability of so large a gap; exact for a linear Gaussian problem.
    dfs : float
        The degrees of freedom for signal: how many independent numbers the observations determined.
    table : pandas.DataFrame
        For each observed variable: its `count`; the root mean square of `innovation` and of `residual`, in units
        of the stated error; and `desroziers`, the error's estimated sd over its stated one.
    """

    two_j: float
    expected: int
    p_value: float
    dfs: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        judgement = "consistent with the stated errors"
        if self.p_value < 0.01:
            judgement = f"the stated errors look too {'small' if self.two_j > self.expected else 'large'}"
        return (
            f"2J = {self.two_j:.1f}, against {self.expected} expected (p = {self.p_value:.2g}): {judgement}.\n"
            f"Degrees of freedom for signal: {self.dfs:.1f}\n{self.table.to_string(float_format='{:.3g}'.format)}"
        )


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


def _signal(linear: Linearisation) -> float:
    """The trace of G A Gᵀ over the observations, with A the inverse Hessian."""
    observed, n = linear.kinds == 1, linear.offset.size
    if observed.all() and (linear.precision > 0).all():
        root = np.sqrt(linear.precision)
        values, _, neglected = leading_eigenpairs(
            lambda z: linear.adjoint(linear.tangent(z / root)) / root, n, _EXACT_RANK, True
        )
        if neglected < 0.01:
            return float(np.sum(values / (1 + values)))
    if observed.sum() <= 10 * _TRACE_PROBES:
        probes = [np.eye(1, observed.size, i)[0] for i in np.flatnonzero(observed).tolist()]
    else:
        probes = list(
            observed * np.random.default_rng(0).choice([-1, 1], (_TRACE_PROBES, observed.size)) / _TRACE_PROBES**0.5
        )
    return float(sum(gradient @ _solve(linear, gradient) for gradient in map(linear.adjoint, probes)))


def diagnose(analysis: Analysis) -> Diagnostics:
    """The 2J check, Desroziers' estimate of the observation errors, and the degrees of freedom for signal.

    Innovations are those of the background, by the model linearised at the analysis. The degrees of freedom
    are exact for up to 120 observations, or up to rank 512 with Gaussian priors alone; otherwise they come
    from 12 random probes.
    """
    problem, linear = _least_squares(analysis)
    innovations = problem.by_term(linear.residual + linear.tangent(_first_guess(linear)))
    rows = {}
    for term, residual in zip(problem.rows, problem.by_term(linear.residual).values(), strict=True):
        if term.kind == "Jo":
            innovation = innovations[term.name]
            squares = [np.mean(innovation**2), np.mean(residual**2), max(0.0, np.mean(residual * innovation))]
            rows[term.name] = (residual.size, *np.sqrt(squares))
    table = pd.DataFrame.from_dict(rows, "index", columns=["count", "innovation", "residual", "desroziers"])
    expected = int(linear.residual.size - np.count_nonzero(linear.precision == 0))
    law = stats.chi2(max(expected, 1))
    return Diagnostics(
        2 * linear.cost, expected, 2 * min(law.cdf(2 * linear.cost), law.sf(2 * linear.cost)), _signal(linear), table
    )


def observation_impact(analysis: Analysis, quantity: Any) -> dict[str, np.ndarray]:
    """How much each observation moved a scalar quantity, from its background value to its analysed one.

    The impact is the observation's innovation times the quantity's sensitivity to it, through the adjoint of
    the assimilation. The impacts sum to the whole change: exactly for a linear model, and otherwise to first
    order. Under an MvNormal they are those of the decorrelated observations.

    Parameters
    ----------
    analysis : Analysis
    quantity : str or tensor
        A scalar of the model, by name, or one built from its variables, such as a forecast:
        ``system(x0, [later], t0=0)[0, 3]``.

    Returns
    -------
    dict of str to ndarray
        For each observed variable, an array of its shape.
    """
    problem, linear = _least_squares(analysis)
    solution = solution_of(analysis)
    value, _, adjoint = linearised(solution.density, quantity, solution.minimum.x)
    if value.size != 1:
        raise InputError(f"The quantity must be one number, but has {value.size}. Index it, or take its mean.")
    innovation = -(linear.residual + linear.tangent(_first_guess(linear)))
    impacts = problem.by_term(innovation * linear.tangent(_solve(linear, adjoint(np.ones(1)))))
    return {term.name: impacts[term.name] for term in problem.rows if term.kind == "Jo"}
