"""Adding starts until the best minimum recurs and new ones have become rare."""

import functools
from collections.abc import Callable, MutableMapping
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from bayesda._heuristics import Budget
from bayesda.variational._result import SAME_COST, Minimum, Status

# The finished runs by their start's number, each with that start. A checkpoint keeps them.
Journal = MutableMapping[int, tuple[np.ndarray, Minimum]]


@dataclass
class Scouting:
    """The runs so far, in groups that have reached the same minimum, each led by its lowest."""

    cost_at: Callable[[np.ndarray], float]
    margin: float  # a minimum this far above the best is told from others by its cost alone
    runs: list[Minimum] = field(default_factory=list)
    leaders: list[Minimum] = field(default_factory=list)
    ran_out: bool = False

    @property
    def best_cost(self) -> float:
        return self.leaders[0].cost if self.leaders else np.inf

    @property
    def recurrences(self) -> int:
        return sum(leader.starts for leader in self.leaders if leader.cost < self.best_cost + 5 * SAME_COST)

    def no_barrier(self, first: Minimum, second: Minimum) -> bool:
        """The posterior's own measure of nearness, in any number of unknowns."""
        between = first.x + 0.38 * (second.x - first.x)  # not the middle, where a third of like modes might lie
        return self.cost_at(between) <= max(first.cost, second.cost) + SAME_COST

    def add(self, run: Minimum) -> None:
        self.runs.append(run)
        if run.status is Status.ABANDONED and self.leaders:
            return
        slack = SAME_COST + 1e-6 * abs(run.cost)
        level = [leader for leader in self.leaders if abs(leader.cost - run.cost) < slack]
        matters = run.cost < self.best_cost + self.margin
        twin = next((leader for leader in level[:12] if not matters or self.no_barrier(leader, run)), None)
        if twin is not None and twin.cost <= run.cost:
            twin.starts += 1
            return
        run.starts += twin.starts if twin else 0
        self.leaders = sorted([run, *(other for other in self.leaders if other is not twin)], key=lambda m: m.cost)

    def is_enough(self, budget: Budget) -> bool:
        reached_once = sum(leader.starts == 1 for leader in self.leaders)
        return budget.is_enough(len(self.runs), len(self.leaders), reached_once, self.recurrences)


def scout(
    scouting: Scouting,
    descend: Callable[..., Minimum],
    next_points: Callable[[int], list[np.ndarray]],
    budget: Budget,
    pool: Executor,
    journal: Journal,
    advance: Callable[[int], None],
) -> Scouting:
    """``descend(start, hopeless=)`` is sent to the pool, for batches of `next_points`."""
    while len(scouting.runs) < budget.most and not scouting.is_enough(budget):
        done = len(scouting.runs)
        count = min(max(8, done // 2), (budget.least if done < budget.least else budget.most) - done)
        points = dict(enumerate(next_points(count), done))
        if not points:
            break
        known = {i: journal[i][1] for i in points if i in journal and np.array_equal(journal[i][0], points[i])}
        task = functools.partial(descend, hopeless=scouting.best_cost + scouting.margin)
        fresh = pool.map(task, [point for i, point in points.items() if i not in known])
        for number, point in points.items():
            run = known[number] if number in known else next(fresh)
            journal[number] = point, run
            scouting.add(run)
            advance(1)
    scouting.ran_out = budget.leaves_doubt(scouting.recurrences) and not scouting.is_enough(budget)
    return scouting
