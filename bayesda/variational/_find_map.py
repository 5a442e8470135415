"""`find_map`: the 4D-Var analysis of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayesda._checks import names_or, require_count, require_positive
from bayesda._heuristics import DENSE_LIMIT, hessian_kind
from bayesda.density._density import Density
from bayesda.density._gradient_check import gradient_problems
from bayesda.density._limits import stray_at, unresolved_lengths
from bayesda.density._singularities import singularity_near
from bayesda.density._step_check import step_problems_of_minimum
from bayesda.errors import InputError, warn
from bayesda.terms._background import CONTROL_SUFFIX
from bayesda.variational._analysis import Analysis, search_of, solution_of
from bayesda.variational._gaussian import NOTABLE_NEGLECT
from bayesda.variational._integration import laplace_problems
from bayesda.variational._search import Options, choose_method, default_limits, search


def find_map(
    model: pm.Model | None = None,
    *,
    method: str = "auto",
    max_iterations: int | None = None,
    random_seed: Any = None,
    inner_iterations: int = 300,
    tolerance: float | None = None,
    starts: int | None = None,
    initvals: Mapping[str, Any] | None = None,
    stages: int | Sequence[float] = 1,
    rank: int | None = None,
    executor: Any = None,
    progressbar: bool | None = None,
    check_step: bool = True,
    integrate: Sequence[str] | None = None,
) -> Analysis:
    """The 4D-Var analysis: the minimum of the cost in the model's own variables, with no Jacobian term.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    method : {"auto", "lbfgs", "incremental", "dual"}
        "auto" is incremental for over 100 unknowns, if the model's terms allow it, and otherwise L-BFGS. For a
        long record or a population of over 400 unknowns, it is Newton's method on the sparse Hessian.
    max_iterations : int, optional
        L-BFGS iterations (2,000) or outer loops (100), for each start and stage.
    random_seed : int or numpy.random.Generator, optional
        For the starts.
    inner_iterations : int
        The most conjugate-gradient iterations in an outer loop.
    tolerance : float, optional
        How far from the minimum to stop, in posterior standard deviations. By default it aims for 1e-7
        (1e-3 above 2,000 unknowns), and accepts 1e-3.
    starts : int, optional
        The initial point, then draws from the priors. By default they are added until the best minimum recurs and new
        ones have become rare, within a budget that depends on the model's size. A linear or a very large one gets 1.
    initvals : dict, optional
        Values of free variables for the first start.
    stages : int or sequence of float
        Lengthen the window in this many equal stages, or through these end times, each stage starting from
        the last one's answer. It keeps a long chaotic window out of false minima; errors should no more than
        about double from one stage to the next.
    rank : int, optional
        The most eigenpairs in the Laplace approximation. Without it, up to 400 unknowns have the full Hessian.
        With `integrate`, a rank as large as the number of observations gives the exact determinant, with no probes.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the starts run.
    progressbar : bool, optional
        By default, shown on a terminal.
    check_step : bool
        Repeat the gradient at the minimum with shorter steps, and warn if that would move it.
    integrate : sequence of str, optional
        Variables to integrate out by Laplace's method, such as the members' effects or a `Background`. The others are
        then at their marginal mode, and these at their mode given those. A hierarchy has no useful mode otherwise.

    Warns
    -----
    BayesdaWarning
        If the search did not converge or ran out of starts, the cost is flat in some direction, the gradient disagrees
        with differences of the cost, or the solver's step is too long.
    """
    density = Density.of(model, jacobian=False)
    density = density.integrating(_integrated(density, integrate, method))
    may_use_newton = method == "auto" and rank is None
    method, reasons = choose_method(density, method)
    limits = default_limits(method)
    iterations = limits.iterations if max_iterations is None else max_iterations
    require_count("max_iterations", iterations)
    require_count("inner_iterations", inner_iterations)
    if rank is not None:
        require_count("rank", rank)
    if tolerance is not None:
        require_positive("tolerance", tolerance)
    limits = replace(limits, iterations=iterations, inner_iterations=inner_iterations, tolerance=tolerance)
    options = Options(starts, initvals, stages, executor, progressbar, rank=rank, may_use_newton=may_use_newton)
    found = search(density, method, limits, np.random.default_rng(random_seed), options)
    hessian = [] if density.structure.integrated else [hessian_kind(density.size, rank)]
    if found.method != "newton":
        found = replace(found, decisions=[*reasons, *found.decisions, *hessian])
    return checked(Analysis(found, rank), iterations, check_step)


def _integrated(density: Density, integrate: Sequence[str] | None, method: str) -> list[str]:
    free = list(density.graph.slices)
    given = {
        f"{name}{CONTROL_SUFFIX}" if f"{name}{CONTROL_SUFFIX}" in free else name for name in names_or(integrate, ())
    }
    if unknown := sorted(given - set(free)):
        raise InputError(f"integrate names {unknown}, but the free variables are {density.graph.headline_names}.")
    if given == set(free):
        raise InputError("integrate leaves no variable to find the mode of. For the evidence, read log_evidence.")
    if given and method not in ("auto", "lbfgs"):
        raise InputError(f'integrate chooses its own minimisers, so leave method="{method}" out.')
    return [name for name in free if name in given]


def _why_unconverged(analysis: Analysis, iterations: int, wrong_gradient: bool) -> str:
    solution = solution_of(analysis)
    if stray := stray_at(solution.density, solution.minimum.x):
        return f"Any further, and {stray}."
    if cause := singularity_near(solution.density, solution.minimum.x, solution.scale):
        return cause
    if wrong_gradient:
        return "It was misled by its gradient."
    if len(analysis.history) > iterations:
        return "Raise max_iterations (or inner_iterations), or loosen tolerance."
    priors = [term.variable for term in solution.density.graph.priors]
    hierarchical = any(not set(priors).isdisjoint(ancestors(rv.owner.inputs)) for rv in priors)
    example = ", as in a hierarchical model without integrate=," if hierarchical else ""
    return (
        f"The cost may have no minimum{example} or may not be smooth: check_adjoint tests the gradient, and sample "
        "does not need a minimum."
    )


def checked(analysis: Analysis, iterations: int, check_step: bool = True) -> Analysis:
    """Warn of whatever makes an analysis doubtful."""
    solution = solution_of(analysis)
    density, graph, minimum = solution.density, solution.density.graph, solution.minimum
    problems = gradient_problems(density, minimum.x, solution.scale)
    wrong_gradient = bool(problems)
    problems += search_of(analysis).problems if analysis.converged else []
    if not analysis.converged:
        cause = _why_unconverged(analysis, iterations, wrong_gradient)
        problems.append(f"The minimisation did not converge in {len(analysis.history) - 1} iterations. {cause}")
    elif (graph.size <= DENSE_LIMIT and not graph.all_standard) or minimum.hierarchical or analysis.method == "newton":
        sparse = {term.name for term in graph.priors if term.family == "laplace"}
        if set(analysis.ill_posed) - sparse:
            problems.append(solution.no_curvature)
    if minimum.hierarchical and solution.curvature.neglected > NOTABLE_NEGLECT:
        problems.append(
            "The data determine more directions of the integrated variables than the rank holds, so the others' "
            "marginal mode is biased. Pass a larger rank=, or use Gaussian errors, which need none."
        )
    problems += laplace_problems(minimum.hierarchical) if minimum.hierarchical and analysis.converged else []
    problems += unresolved_lengths(density, minimum.x[None])
    if check_step and analysis.converged:
        root = minimum.curvature.root if minimum.curvature else None
        problems += step_problems_of_minimum(density, minimum.x, solution.scale, root)
    for problem in problems:
        warn(problem)
    return analysis
