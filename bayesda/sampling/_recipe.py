"""The settings of a run, and the blocks into which they cut each chain."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from bayesda.density._density import Density
from bayesda.sampling._chain import Sampler

TEMPERING_STAGES = 40  # that are stored one by one; any further ones are taken with the draws


class Block(NamedTuple):
    """Steps of one chain that are run, sent and stored together; and the rows of the result that they fill."""

    steps: int
    rows: range

    @property
    def tuning(self) -> bool:
        return not self.rows


@dataclass(frozen=True)
class Recipe:
    """All the settings on which the draws depend, and which a checkpoint must therefore match."""

    method: str
    draws: int
    tune: int
    chains: int
    thin: int
    var_names: list[str]
    seed: int
    target_accept: float | None
    delayed_rejection: bool
    keep_adapting: bool
    whiten: bool
    block: int
    tuning_block: int
    first_chain: int = 0  # the chains of a later round are numbered on from those that they replace
    has_pymcs_lp: bool = False  # older checkpoints hold the density of the standardised coordinates, and go on so

    def for_tempering(self) -> "Recipe":
        return replace(self, method="smc", tune=TEMPERING_STAGES, tuning_block=1, thin=1, block=self.draws)

    def blocks(self) -> list[Block]:
        """A block of draws holds whole thinning intervals."""
        tuning = _cut(self.tune, self.tuning_block)
        drawing = _cut(self.draws, self.block // self.thin)
        return [Block(len(steps), range(0)) for steps in tuning] + [Block(len(r) * self.thin, r) for r in drawing]


def _cut(total: int, length: int) -> list[range]:
    length = max(1, length)
    return [range(total)[start : start + length] for start in range(0, total, length)]


def default_block(sampler: Sampler, density: Density) -> int:
    """It cannot go by timing, as the draws depend on it."""
    steps = sampler.block(density)
    return max(1, steps // 20) if any(solver.external for solver in density.graph.solvers) else steps
