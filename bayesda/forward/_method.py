"""What a user asks of the stepping."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Method:
    """Without `dt`, steps adapt."""

    memory: float
    dt: float | None = None
    discrete: bool = False
    scheme: str | None = None  # None or "stiff" for the best of that kind, or the name of one
    rtol: float = 0.0
    atol: np.ndarray | None = None
    follows_sizes: bool = True  # whether each element's absolute tolerance follows its size, up to any `atol`
    max_steps: int = 100_000
    max_step: float | None = None
    least_steps: int = 0  # in the whole run
    settles: bool = False  # whether the run ends once the state has come to rest

    def refined(self, least_steps: int) -> "Method":
        """With about a sixteenth of the discretisation error, and with at least so many steps."""
        return replace(
            self,
            dt=self.dt and self.dt / 2,
            rtol=self.rtol / 32,
            atol=None if self.atol is None else self.atol / 32,
            follows_sizes=True,
            max_steps=4 * self.max_steps,
            max_step=self.max_step and self.max_step / 2,
            least_steps=least_steps,
        )
