"""Spending more on a posterior whose first chains show trouble. The new chains replace the old."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesda.density._density import Density
from bayesda.diagnostics._chains import ENOUGH_A_CHAIN, Health, health_of, varying_elements
from bayesda.sampling._checkpoint import Checkpoint
from bayesda.sampling._gathering import Draws
from bayesda.sampling._preparation import Preparation, with_visited_modes
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._samplers._smc import improper_priors

_MOST_ROUNDS = 3
_FEWEST_DRAWS = 500  # fewer are a quick look
_AMPLE, _AIM = 300, 550  # effective draws a chain, of a thousand
_MOST_THINNING = 32
_SECONDS_IF_ROUGH, _SECONDS_IF_WARNED = 15.0, 200.0  # of estimated effort in a round
_SECONDS_TO_BE_GENEROUS = 60.0  # a dearer round aims only to clear the warnings
_HOPELESS = 30  # effective draws a chain; longer chains would then cost more than tempering
_JUDGED_IN_FORMAT_2 = 200  # elements of a variable
_TEMPERING_GRADIENTS = 600  # for each particle, roughly


def next_recipe(density: Density, result: Draws, health: Health, may_temper: bool) -> Recipe | None:
    """Tempering if the chains hardly move; else longer tuning, with more steps between draws or shorter ones."""
    recipe, diverged = result.recipe, bool(np.any(result.statistics.get("diverging", False)))
    ess = health.least_ess / recipe.chains * 1000 / min(recipe.draws, 1000)
    is_warned = diverged or bool(health.problems)
    if recipe.method != "nuts" or (ess >= _AMPLE and not is_warned):
        return None
    seconds = _SECONDS_IF_WARNED if is_warned else _SECONDS_IF_ROUGH
    can_temper = _TEMPERING_GRADIENTS * recipe.chains * recipe.draws * density.effort < seconds
    if ess < _HOPELESS and can_temper and may_temper and not improper_priors(density):
        return recipe.for_tempering()
    round_seconds = result.statistics["n_steps"].sum() * density.effort
    wanted = max(np.ceil(_AIM / max(ess, _HOPELESS)), 2 if health.problems else 1)
    is_cheap = wanted * round_seconds < _SECONDS_TO_BE_GENEROUS
    if not is_cheap and health.problems:
        wanted = max(np.ceil(2 * ENOUGH_A_CHAIN / max(ess, _HOPELESS)), 2)
    factor = int(min(wanted, seconds / round_seconds, _MOST_THINNING / recipe.thin))
    shortens_steps = diverged or (is_cheap and ess < ENOUGH_A_CHAIN)
    accept = max(recipe.target_accept or 0, 0.95) if shortens_steps else recipe.target_accept
    if factor < 1 or (factor == 1 and accept == recipe.target_accept):
        return None
    tune = recipe.tune * min(factor, 3) if is_cheap else recipe.tune
    return replace(recipe, tune=tune, thin=recipe.thin * factor, block=recipe.block * factor, target_accept=accept)


def _missed_a_mode(tempered: Draws, earlier: Draws) -> bool:
    """Tempering can pass a narrow mode by, in every chain alike. Its densities then stay below those seen before."""
    return tempered.statistics["lp"].max() < np.quantile(earlier.statistics["lp"], 0.1, axis=1).max()


def gather_until_healthy(
    density: Density,
    recipe: Recipe,
    prepared: Preparation,
    run: Callable[[Recipe, Preparation], Draws],
    prepare_from: Callable[[np.ndarray], Preparation] | None,
    store: Checkpoint | None,
) -> tuple[Draws, Health]:
    """`prepare_from` searches from given points. Without it, there is one round."""
    result = run(recipe, prepared)
    health, may_temper = _health(density, result), True
    if prepare_from is None or recipe.draws < _FEWEST_DRAWS:
        return result, health
    is_old = store is not None and not store.records_rounds

    def steering(draws: Draws, own: Health) -> Health:
        return _health_in_format_2(density, draws) if is_old else own

    for number in range(1, _MOST_ROUNDS):
        first_chain = number * recipe.chains
        harder = store.round_from(first_chain) if store else None
        if (harder := harder or next_recipe(density, result, steering(result, health), may_temper)) is None:
            break
        if number == 1 and (wider := with_visited_modes(prepared, result.all_probes, prepare_from)):
            harder, prepared = recipe, wider  # jumps do more than longer chains would
        if harder.method != "smc":
            result.values.clear()  # there may be no memory for both
        harder = replace(harder, first_chain=first_chain)
        if store:
            store.begin_round(harder)
        later = run(harder, prepared)
        later_health = _health(density, later)
        if harder.method == "smc" and (steering(later, later_health).problems or _missed_a_mode(later, result)):
            may_temper = False
        else:
            result, health = later, later_health
    return result, health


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


def problems_of_the_rest(density: Density, result: Draws) -> list[str]:
    """Judge the other stored variables. A sum over a field can be stuck while each of its elements looks well."""
    steered_by = _steered_by(density, result)
    rest = {name: draws for name, draws in result.values.items() if name not in steered_by}
    return health_of(rest).problems if any(varying_elements(draws).size for draws in rest.values()) else []
