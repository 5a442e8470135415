"""Running a plan, with further rounds if the first chains show trouble. The new chains replace the old."""

import functools
import math
from dataclasses import replace

import numpy as np

from bayesda import _heuristics as heuristics
from bayesda.density._density import Density
from bayesda.diagnostics._chains import ENOUGH_A_CHAIN, Health, health_of, varying_elements
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._population import Population
from bayesda.kernels._ops import Solver, forward_nodes
from bayesda.sampling._checkpoint import Checkpoint
from bayesda.sampling._gathering import Draws, gather
from bayesda.sampling._plan import Plan
from bayesda.sampling._preparation import with_visited_modes
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._samplers._smc import improper_priors

_JUDGED_IN_FORMAT_2 = 200  # elements of a variable


def _next_round(result: Draws, health: Health, effort: float, may_temper: bool) -> tuple[Recipe | None, str]:
    """Return its settings, if there is to be one, and the reason."""
    recipe = result.recipe
    if recipe.method != "nuts":
        return None, ""
    last = heuristics.Round(
        ess=health.least_ess / recipe.chains * 1000 / min(recipe.draws, 1000),
        enough_ess=ENOUGH_A_CHAIN,
        diverged=bool(np.any(result.statistics.get("diverging", False))),
        is_warned=bool(health.problems),
        seconds=result.statistics["n_steps"].sum() * effort,
        thin=recipe.thin,
        target_accept=recipe.target_accept,
    )
    if (remedy := heuristics.remedy(last, recipe.chains * recipe.draws * effort if may_temper else np.inf)) is None:
        return None, ""
    if remedy.tempers:
        return recipe.for_tempering(), remedy.reason
    thin, block, tune = recipe.thin * remedy.thinning, recipe.block * remedy.thinning, recipe.tune * remedy.tuning
    return replace(recipe, thin=thin, block=block, tune=tune, target_accept=remedy.target_accept), remedy.reason


def _missed_a_mode(tempered: Draws, earlier: Draws) -> bool:
    """Tempering can pass a narrow mode by, in every chain alike. Its densities then stay below those seen before."""
    return tempered.statistics["lp"].max() < np.quantile(earlier.statistics["lp"], 0.1, axis=1).max()


def run_plan(plan: Plan, store: Checkpoint | None) -> tuple[Draws, Health, list[str]]:
    """Return the last round's draws, their health, and all the decisions that led to them."""
    density, recipe, prepared = plan.density, plan.recipe, plan.prepared
    run = functools.partial(gather, density, store=store, executor=plan.options.executor, bar=plan.options.progressbar)
    result, reasons = run(recipe, prepared), list[str]()
    health, may_temper = _health(density, result), not improper_priors(density)
    if not plan.may_escalate or recipe.draws < heuristics.FEWEST_DRAWS_FOR_ROUNDS:
        return result, health, prepared.decisions
    is_old = store is not None and not store.records_rounds
    effort = _effort_in_format_2(density) if is_old else density.effort

    def steering(draws: Draws, own: Health) -> Health:
        return _health_in_format_2(density, draws) if is_old else own

    for number in range(1, heuristics.MOST_ROUNDS):
        first_chain = number * recipe.chains
        harder, reason = _next_round(result, steering(result, health), effort, may_temper)
        if (harder := (store and store.round_from(first_chain)) or harder) is None:
            break
        if number == 1 and (wider := with_visited_modes(prepared, result.all_probes, plan.prepared_from)):
            harder, prepared = recipe, wider  # jumps do more than longer chains would
        else:
            reasons.append(reason or "A further round runs as the checkpoint began it.")
        if harder.method != "smc":
            result.values.clear()  # there may be no memory for both
        harder = replace(harder, first_chain=first_chain)
        if store:
            store.begin_round(harder)
        later = run(harder, prepared)
        later_health = _health(density, later)
        if harder.method == "smc" and (steering(later, later_health).problems or _missed_a_mode(later, result)):
            may_temper = False
            reasons.append("Its particles disagreed, or missed a mode, so they are set aside.")
        else:
            result, health = later, later_health
    return result, health, prepared.decisions + reasons


def _steered_by(density: Density, result: Draws) -> dict[str, np.ndarray]:
    """The free variables, with each `Background` as its field; or whatever is stored, if none of them is."""
    return {
        name: result.values[name] for name in density.graph.headline_names if name in result.values
    } or result.values


def _health(density: Density, result: Draws) -> Health:
    return health_of(_steered_by(density, result))


def _health_in_format_2(density: Density, result: Draws) -> Health:
    """Such a checkpoint does not hold the settings of its later rounds, so they must be chosen as they were then."""
    judged = {}
    for name, draws in _steered_by(density, result).items():
        varying = varying_elements(draws)
        stride = max(1, -(-varying.size // _JUDGED_IN_FORMAT_2))
        judged[name] = draws.reshape(*draws.shape[:2], -1)[:, :, varying[::stride]]
    return health_of(judged)


def _effort_in_format_2(density: Density) -> float:
    """Return the estimate by which those rounds were chosen, which counted steps and states alone."""

    def of_steps(run: Integrator, planned: int) -> float:
        inner = sum(of(solver, np.zeros(0)) for solver in run.trace.solvers if not isinstance(solver, Integrator))
        return ((5e-8 + 2e-8 * run.trace.size) * (15 if run.scheme.stiff else 1) + inner) * run.likely_steps(planned)

    def of(solver: Solver, setting: np.ndarray) -> float:
        if isinstance(solver, Integrator):
            return of_steps(solver, solver.planned_steps(setting))
        if isinstance(solver, Population):
            steps = solver.planned_steps(setting)
            return steps.size * of_steps(solver.integrator, round(steps.mean())) / 3
        return 1e-2 if solver.external else 3e-7 * math.prod(solver.plan(setting, taped=False).shape)

    runs = forward_nodes([term.variable for term in density.graph.terms])
    solving = sum(of(node.op.solver, density.fixed_value(node.inputs[1])) for node in runs)
    return 5e-7 + 3e-8 * density.size + (solving if runs else 1e-8 * density.value_kernel.kernel.work_size)


def problems_of_the_rest(density: Density, result: Draws) -> list[str]:
    """Judge the other stored variables. A sum over a field can be stuck while each of its elements looks well."""
    steered_by = _steered_by(density, result)
    rest = {name: draws for name, draws in result.values.items() if name not in steered_by}
    return health_of(rest).problems if any(varying_elements(draws).size for draws in rest.values()) else []
