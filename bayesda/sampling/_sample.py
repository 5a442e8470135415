"""`sample`: the posterior of a model."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayesda._checks import require_choice, require_count, seed_of
from bayesda._compat import inference_data
from bayesda._heuristics import LIGHT
from bayesda.density._datasets import by_observation, data_groups, to_dataset
from bayesda.density._density import Density
from bayesda.density._gradient_check import gradient_problems
from bayesda.density._limits import cut_by_a_limit, unresolved_lengths
from bayesda.density._singularities import singularity
from bayesda.density._step_check import step_problems_of_draws
from bayesda.density._structure import given_or_enclosing
from bayesda.diagnostics._chains import Health, step_problems
from bayesda.errors import InputError, warn
from bayesda.sampling._bridge import range_problems
from bayesda.sampling._checkpoint import Checkpoint
from bayesda.sampling._derived import Derived
from bayesda.sampling._escalation import problems_of_the_rest, run_plan
from bayesda.sampling._gathering import Draws, require_few_enough_steps, require_memory
from bayesda.sampling._plan import Plan
from bayesda.sampling._recipe import Recipe, default_block
from bayesda.sampling._samplers import samplers
from bayesda.variational._search import Options


def _start_problems(result: Draws) -> list[str]:
    prepared = result.prepared
    problems = list(prepared.problems)
    if prepared.weights and samplers()[result.recipe.method].start != "prior" and "mode" not in result.statistics:
        shares = ", ".join(f"{weight:.0%}" for weight in prepared.weights)
        problems.append(
            f"The posterior has several modes, whose Laplace weights are {shares}. The chains were started in modes "
            f"{prepared.frame_of}. They seldom cross, so pooled draws do not weigh the modes rightly. A new run of "
            'method="nuts" or "smc" does.'
        )
    if (labels := result.statistics.get("mode")) is not None:
        unseen = sum(weight for label, weight in enumerate(prepared.weights) if not (labels == label).any())
        if unseen > LIGHT:
            problems.append(
                f"No chain reached modes that hold {unseen:.0%} of the weight by Laplace's estimate. Raise chains, so "
                'that some start there, or use method="smc".'
            )
    return problems


def _draw_problems(density: Density, result: Draws, health: Health, check_step: bool) -> list[str]:
    probes, cause = result.all_probes, None
    if np.any(result.statistics.get("diverging", False)):  # a step beyond the draws may have met no gradient
        cause = singularity(density, 2 * probes - np.roll(probes, 1, axis=0))
    problems = step_problems(result.statistics, cause) + (health.problems or problems_of_the_rest(density, result))
    if samplers()[result.recipe.method].start == "prior":
        problems += range_problems(density, probes)
    if (result.recipe.whiten or samplers()[result.recipe.method].needs_gradient) and density.has_gradient:
        problems += gradient_problems(density, probes[-1], probes.std(axis=0))
    return problems + (step_problems_of_draws(density, probes) if check_step else [])


def _findings(density: Density, result: Draws) -> dict[str, Any]:
    prepared = result.prepared
    findings: dict[str, Any] = {"start": prepared.start, "starts": prepared.starts, "thin": result.recipe.thin}
    free = zip(density.graph.slices, density.graph.headline_names, strict=True)
    if unstored := [name for own, name in free if own not in result.values and name not in result.values]:
        findings["not_judged"] = ", ".join(unstored)
    if (labels := result.statistics.get("mode")) is not None:
        findings["mode_weights"] = np.bincount(labels.ravel(), minlength=len(prepared.frames)) / labels.size
    return findings | samplers()[result.recipe.method].findings(result.statistics)


def sample(
    model: pm.Model | None = None,
    *,
    method: str = "nuts",
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    random_seed: Any = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    block: int | None = None,
    var_names: Sequence[str] | None = None,
    thin: int = 1,
    target_accept: float | None = None,
    whiten: bool = True,
    rank: int | None = None,
    starts: int | None = None,
    initvals: Mapping[str, Any] | None = None,
    stages: int | Sequence[float] = 1,
    delayed_rejection: bool = False,
    keep_adapting: bool = False,
    check_step: bool = True,
    progressbar: bool | None = None,
    log_likelihood: bool = False,
) -> Any:
    """Draw from the posterior, starting from the modes that 4D-Var finds and scaled by the Hessian there.

    Several modes get their right weights, by jumps between them. A hierarchy starts from its marginal mode, and may be
    written in centred or non-centred form. If the first chains mix slowly, they are run again with more steps between
    draws, or by tempering, unless `tune` or `thin` is given or `draws` is under 500.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    method : {"nuts", "am", "pcn", "rto", "smc"}
        NUTS; adaptive Metropolis; Crank-Nicolson proposals; randomised MAP, which is approximate unless the model is
        linear; or tempering from the prior, which gives the evidence. "am" and "pcn" need no gradient.
    draws, tune : int, optional
        Stored draws, and tuning steps, in each chain. By default 1,000 and 400 for "nuts", 10,000 and 5,000
        for "am", 5,000 and 2,000 for "pcn". "rto" takes 250 draws and does not tune. A chain of "smc" is one
        run of ``draws * thin`` particles, 1,000 by default.
    chains : int
    random_seed : int or numpy.random.Generator, optional
        A seed gives the same draws however the work is spread.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where starts and chains run. By default, on the local cores.
    checkpoint : path, optional
        A file that takes the draws as they come. The same call resumes from it.
    block : int, optional
        The steps in each piece of work that is stored or sent to a worker; the draws depend on it. Lower it for
        a slow model. By default up to 500 for "nuts" and 2,000 for "am" and "pcn"; a twentieth with an `External`.
    var_names : sequence of str, optional
        The variables and deterministics to store. By default all, and the missing observations unless they
        would take over 20 million numbers.
    thin : int
        Steps for each stored draw.
    target_accept : float, optional
        For "nuts" and "smc" (0.8), and "pcn" (0.3).
    whiten : bool
        False does without the Laplace approximation: "pcn" then proposes about the prior.
    rank, starts, initvals, stages
        As for `find_map`.
    delayed_rejection, keep_adapting : bool
        For "am"; see `AdaptiveMetropolis`.
    check_step : bool
        Repeat the likelihood of some draws with a finer solver, and warn if that would move the posterior.
    progressbar : bool, optional
        By default, shown on a terminal.
    log_likelihood : bool
        Add the group ``log_likelihood``, which `az.loo` and `az.compare` read.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Whichever the installed `pm.sample` returns. ``posterior.attrs`` holds the `warnings`, the `decisions` that were
        taken and why, the number of `starts`, any `mode_weights`, and after tempering `log_evidence` with its standard
        error, `log_evidence_error`.
        R-hat and ESS cover every element that the chains store; `not_judged` names any free variables that they do not.

    Warns
    -----
    BayesdaWarning
        Of a search that ran out, modes that are not weighed, divergences, a high R-hat, a low effective sample size, a
        step that is too long, or a gradient that disagrees with differences of the density.
    """
    require_choice("method", method, samplers())
    sampler, may_escalate = samplers()[method], tune is None and thin == 1
    draws = sampler.draws if draws is None else draws
    tune = sampler.tune if tune is None or sampler.tune_is_fixed else tune
    for name, count in {"draws": draws, "chains": chains, "thin": thin}.items():
        require_count(name, count)
    require_count("tune", tune, 0)
    for name, limit in {"rank": rank, "starts": starts}.items():
        if limit is not None:
            require_count(name, limit)
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, but is {target_accept}.")
    density = Density.of(model, jacobian=True)
    sampler.require(density)
    derived = Derived(given_or_enclosing(model), density, var_names, chains * draws, log_likelihood)

    with ExitStack() as cleanup:
        store = None if checkpoint is None else cleanup.enter_context(closing(Checkpoint(checkpoint)))
        earlier = store.description["recipe"] if store is not None and store.description is not None else {}
        seed = earlier["seed"] if earlier and random_seed is None else seed_of(random_seed)
        block = earlier.get("block", default_block(sampler, density)) if block is None else block
        require_count("block", block)
        block = draws * thin if sampler.start == "prior" else block
        recipe = Recipe(  # of plain Python values, since a checkpoint stores it as JSON
            method=method,
            draws=int(draws),
            tune=int(tune),
            chains=int(chains),
            thin=int(thin),
            var_names=derived.stored,
            seed=seed,
            target_accept=None if target_accept is None else float(target_accept),
            delayed_rejection=bool(delayed_rejection),
            keep_adapting=bool(keep_adapting),
            whiten=bool(whiten),
            block=int(block),
            tuning_block=earlier.get("tuning_block", 1 if sampler.start == "prior" else int(block)),
            has_pymcs_lp=earlier.get("has_pymcs_lp", not earlier),
        )
        require_memory(density, recipe)
        require_few_enough_steps(recipe)
        options = Options(starts, initvals, stages, executor, progressbar, rank=rank)
        plan = Plan.make(density, recipe, options, may_escalate, store)
        result, health, decisions = run_plan(plan, store)
    return _reported(plan, result, health, decisions, derived, check_step, log_likelihood)


def _reported(
    plan: Plan,
    result: Draws,
    health: Health,
    decisions: list[str],
    derived: Derived,
    check_step: bool,
    log_likelihood: bool,
) -> Any:
    """Warn of whatever makes the draws doubtful, and return them as `pm.sample` would."""
    density, recipe = plan.density, plan.recipe
    approximate = plan.sampler.why_approximate(density, result.prepared.frames[0])
    problems = _start_problems(result) + ([approximate] if approximate else [])
    problems += _draw_problems(density, result, health, check_step) + cut_by_a_limit(density, result.all_probes)
    problems += unresolved_lengths(density, result.all_probes)
    for problem in problems:
        warn(problem)
    values = derived.variables(result.values, np.random.default_rng([recipe.seed, 2]))
    posterior = to_dataset(density, values, ("chain", "draw")).assign_attrs(
        inference_library="bayesda",
        method=result.recipe.method,
        **_findings(density, result),
        approximate=int(approximate is not None),
        tuning_steps=result.recipe.tune,
        random_seed=str(recipe.seed),
        warnings="\n".join(problems),
        decisions="\n".join(decisions),
    )
    statistics = {name: (("chain", "draw"), values) for name, values in result.statistics.items()}
    sample_stats = xr.Dataset(statistics, {dim: posterior[dim] for dim in ("chain", "draw")})
    groups = {"posterior": posterior, "sample_stats": sample_stats, **data_groups(density)}
    if log_likelihood:
        groups["log_likelihood"] = by_observation(density, derived.log_likelihood(result.values), ("chain", "draw"))
    return inference_data(groups)
