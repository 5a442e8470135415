"""Every rule of thumb by which a method or a budget is chosen.

Nothing here bears on what is right, only on how it is sought, and answers are checked afterwards. A rule returns its
reason, which results keep as their `decisions`. Seconds are counted from a model's work (`Density.effort`) and never
from a clock, so a seed gives the same result on any machine. An algorithm's own tolerances stand beside it.
"""

import math
from dataclasses import dataclass

import numpy as np

# Minimisers and Hessians

FEW_UNKNOWNS = 100  # up to here L-BFGS needs few iterations, and each costs less than a Gauss-Newton step
DENSE_LIMIT = 400  # unknowns; a full Hessian takes several passes of two gradients for each
MOST_FOR_A_SIMPLEX = 30  # unknowns; beyond, Nelder and Mead's method hardly moves
_NUMBERS_IN_EIGENVECTORS, _LEAST_RANK, _MOST_RANK = 3e7, 100, 1000  # a quarter of a gigabyte, within those ranks


def minimiser(size: int, refusal: str | None) -> tuple[str, str]:
    """Choose between L-BFGS and the incremental method, given why the second cannot serve, if it cannot."""
    if size <= FEW_UNKNOWNS:
        return "lbfgs", f"L-BFGS minimises, as there are no more than {FEW_UNKNOWNS} unknowns."
    if refusal:
        return "lbfgs", f"L-BFGS minimises, and not the incremental method, as {refusal}."
    return "incremental", f"The incremental method minimises, as {size:,} unknowns have a cost of least squares."


def default_rank(size: int) -> int:
    return int(np.clip(_NUMBERS_IN_EIGENVECTORS / size, _LEAST_RANK, _MOST_RANK))


def hessian_kind(size: int, rank: int | None) -> str:
    if size <= DENSE_LIMIT and rank is None:
        return "The Laplace approximation has the full Hessian."
    return (
        f"The Laplace approximation has at most {rank or default_rank(size):,} eigenpairs of the Hessian. Directions "
        "that nothing constrains are sought only when ill_posed is read, and bent ridges are not straightened."
    )


# The search for minima

_SEARCH_SECONDS, _MARGINAL_SEARCH_SECONDS = 30.0, 10.0
_GRADIENTS_A_START = 150  # as on the small ODE models in the benchmarks
_VALUES_A_MARGINAL_START, _PYTHON_SECONDS = 40, 3e-5  # the latter for each product with a Hessian
_RARE = 0.03  # the share of starts whose minimum no other has reached, which is the chance that the next is new
_STARTS_A_MINIMUM = 12  # at which one with a fair basin is seldom missed
_ENOUGH_IN_A_RUGGED_COST = 256
SIMPLEX_STARTS, DRAWS_A_SIMPLEX_START = 8, 4
MARGINAL_SPREAD = 0.7  # of the priors' draws; from a far noise or spread, a lower level runs to where solvers crawl
LEAST_SECONDS_FOR_THREADS = 1e-3  # a start; shorter ones would wait for one another in Python
MOST_MINIMA, MOST_MINIMA_TO_WEIGH, MOST_MARGINAL_MODES = 6, 24, 4  # that are finished, each at the price of a Hessian
IRRELEVANT_COST = 30.0  # above the best; no volume would give such a minimum any weight
NEGLIGIBLE_LOG_MASS = 10.0
WIDEST_MODE = 3.0  # no mode is taken to be wider than this many of the priors' standard deviations


@dataclass(frozen=True)
class Budget:
    """The fewest and the most starts."""

    least: int
    most: int
    reason: str

    def __str__(self) -> str:
        count = f"{self.least} to {self.most} starts" if self.most > self.least else f"{self.least} start"
        return f"The search may take {count}{'s' * (self.most == self.least > 1)}, as {self.reason}."

    def is_enough(self, starts: int, minima: int, reached_once: int, recurrences: int) -> bool:
        """Say whether the best minimum has recurred, and new ones have become rare."""
        is_explored = reached_once <= _RARE * starts and starts >= _STARTS_A_MINIMUM * (minima - 1)
        recurs = recurrences >= min(3 if self.least > 8 else 2, self.least)
        is_dear = self.least <= 8 and 2 * recurrences >= starts  # then a clear majority must do
        return starts >= self.least and recurs and (is_explored or is_dear or starts >= _ENOUGH_IN_A_RUGGED_COST)

    def leaves_doubt(self, recurrences: int) -> bool:
        """A cost with endless small minima is no cause for doubt, if the best of them keeps coming back."""
        return self.most > self.least and recurrences < min(4, 1 + self.most // 6)


def seconds_a_start(effort: float, stages: int = 0) -> float:
    return _GRADIENTS_A_START * effort * (1 + 5 * stages)


def search_budget(size: int, seconds: float) -> Budget:
    """Return the starts for a cost of which nothing special is known, each of which takes so many seconds."""
    affordable, reason = int(_SEARCH_SECONDS / seconds), f"each should take about {seconds:.1g} s"
    if size <= FEW_UNKNOWNS:
        least = 160 if affordable > 40_000 else np.clip(affordable // 20, 16 if affordable > 16 else 8, 48)
        return Budget(int(least), int(np.clip(affordable, 24, 1000)), reason)
    least = max(1, min(affordable // 2, 16 if size <= DENSE_LIMIT else 3))
    return Budget(least, max(least, min(affordable, 4 * least)), reason)


FOR_A_LINEAR_MODEL = Budget(1, 1, "the model is linear and Gaussian")
FOR_SMALL_LEAST_SQUARES = Budget(4, 32, "each step of this method takes far more Python than one of L-BFGS")
FOR_MANY_L1_PRIORS = Budget(1, 1, "many unknowns with L1 priors take thousands of iterations")
FOR_A_SIMPLEX = Budget(SIMPLEX_STARTS, SIMPLEX_STARTS, "there is no gradient to follow")


def marginal_budget(effort: float, products: int, least: int) -> Budget:
    """Return the starts for a marginal cost, whose value takes so many products with a Hessian."""
    seconds = _VALUES_A_MARGINAL_START * (6 * products + 50) * (effort + _PYTHON_SECONDS)
    least = int(np.clip(_MARGINAL_SEARCH_SECONDS // seconds, least, 8))
    return Budget(least, 3 * least if least > 1 else 1, f"each should take about {seconds:.1g} s")


def upper_draws(effort: float, products: int) -> int:
    """Return how many distinct draws of an upper level to take, if each needs the lower level's Hessian."""
    return max(int(_MARGINAL_SEARCH_SECONDS / ((2 * products + 20) * (effort + _PYTHON_SECONDS))), 100)


# Hierarchies

FEWEST_EFFECTS = 4  # fewer make no funnel worth the search for a marginal mode
FEWEST_TO_FIT_THE_NOISE = 20  # so many unknowns may follow the data, and leave an unknown noise no size
MOST_UPPER_UNKNOWNS = DENSE_LIMIT  # their Hessian takes two marginal gradients for each
MOST_IN_A_SPARSE_ROW = 150  # of a Hessian, which takes two gradients for each of those entries
LEAST_FOR_RICCATI = 100  # model errors; with fewer, their dense Hessian is found before the recursion is compiled
MOST_BESIDE_A_RECORD = 50  # unknowns, each of which adds four gradients to a Newton's step
LARGEST_MEMBER = 24  # unknowns, whose block a sampler may factorise at every step
RESTARTS_OF_MEMBERS = 5  # in search of a member's better minimum: from its mirror image, and from its prior
NOTABLE_LAPLACE_ERROR = 2.0  # in the log evidence, where comparisons of models begin to change
ALWAYS_EXACT, MOST_EXACT_NUMBERS = 200, 1.5e6  # a Jacobian's shorter side, and its entries: about what probes cost
MOST_FACTORISED_ONCE = 6000  # that side, for the evidence alone
PROBES = 16  # a marginal mode's error is then about a quarter of its standard deviation
_SECONDS_A_PROBED_VALUE, _PRODUCTS_A_PROBE = 0.3, 100


def steering_probes(effort: float) -> int:
    """Return how many of the probes to use for each value, and so for the curvature."""
    return int(np.clip(_SECONDS_A_PROBED_VALUE / (_PRODUCTS_A_PROBE * (effort + _PYTHON_SECONDS)), 1, PROBES))


# Where chains start

LEAST_WEIGHT, MOST_MODES = 0.002, 12  # of the modes that chains jump between
LIGHT = 0.03  # a mode with less weight than this starts no chain, and gets less tuning
SPIKE_SHIFT = 3.0  # standard deviations from a mode to the mean, beyond which its Gaussian would mislead
REMOTE, MOST_REMOTE_STARTS = 4.5, 3  # standard deviations from every mode, at which a draw may have found another
SLOW_GRADIENT = 1e-4  # seconds; NUTS then stores its draws in shorter blocks

# Further rounds of sampling

MOST_ROUNDS = 3
FEWEST_DRAWS_FOR_ROUNDS = 500  # fewer are a quick look
_AMPLE, _AIM, _HOPELESS = 300, 550, 30  # effective draws of a thousand. Under the last, tempering is the cheaper
_MOST_THINNING = 32
_SECONDS_IF_ROUGH, _SECONDS_IF_WARNED = 15.0, 200.0  # for a round
_SECONDS_TO_BE_GENEROUS = 60.0  # a dearer round aims only to clear the warnings
_TEMPERING_GRADIENTS = 600  # for each particle, roughly
_CAUTIOUS_ACCEPTANCE = 0.95


@dataclass(frozen=True)
class Round:
    """How a round of NUTS went."""

    ess: float  # the least, for each thousand draws of a chain
    enough_ess: float  # at which there is no warning
    diverged: bool
    is_warned: bool  # of its R-hat or its ESS
    seconds: float
    thin: int
    target_accept: float | None


@dataclass(frozen=True)
class Remedy:
    """What the next round does: tempering, or NUTS with so many times the steps between draws, and of tuning."""

    reason: str
    tempers: bool = False
    thinning: int = 1
    tuning: int = 1
    target_accept: float | None = None


def remedy(last: Round, seconds_for_all_particles: float) -> Remedy | None:
    """Choose tempering if the chains hardly move; else longer tuning, with more steps between draws or shorter ones.

    `seconds_for_all_particles` is for one gradient of each, and is infinite if tempering cannot be used.
    """
    if last.ess >= _AMPLE and not (last.diverged or last.is_warned):
        return None
    seconds = _SECONDS_IF_WARNED if last.diverged or last.is_warned else _SECONDS_IF_ROUGH
    trouble = f"{last.ess:.0f} effective draws of 1,000{' and divergences' * last.diverged}"
    if last.ess < _HOPELESS and _TEMPERING_GRADIENTS * seconds_for_all_particles < seconds:
        return Remedy(f"Tempering takes the place of NUTS, whose chains had {trouble}.", tempers=True)
    wanted = max(math.ceil(_AIM / max(last.ess, _HOPELESS)), 2 if last.is_warned else 1)
    is_cheap = wanted * last.seconds < _SECONDS_TO_BE_GENEROUS
    if not is_cheap and last.is_warned:
        wanted = max(math.ceil(2 * last.enough_ess / max(last.ess, _HOPELESS)), 2)
    factor, accept = int(min(wanted, seconds / last.seconds, _MOST_THINNING / last.thin)), last.target_accept
    if last.diverged or (is_cheap and last.ess < last.enough_ess):
        accept = max(accept or 0, _CAUTIOUS_ACCEPTANCE)
    if factor < 1 or (factor == 1 and accept == last.target_accept):
        return None
    reason = f"NUTS runs again with thin={factor * last.thin} and target_accept={accept}, as its chains had {trouble}."
    return Remedy(reason, thinning=factor, tuning=min(factor, 3) if is_cheap else 1, target_accept=accept)
