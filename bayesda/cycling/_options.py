"""How each window is analysed: the options that `assimilate` and `cycle` share."""

from dataclasses import dataclass
from typing import Any

from bayesda._checks import require_choice, require_count, require_feasible, require_positive, require_repeats
from bayesda.cov._balance import Balance
from bayesda.cov._base import Covariance, as_covariance
from bayesda.cov._explicit import covariance_for
from bayesda.cycling._state import State
from bayesda.errors import InputError, warn

_USUAL_MEMBERS = 40


@dataclass
class Options:
    method: str = "4dvar"
    members: int = 0
    ensemble_weight: float = 0.8
    localization: Any = None
    balance: Balance | None = None
    inflation: float | str = 1.0
    max_iterations: int = 30
    inner_iterations: int = 100
    tolerance: float = 0.03
    model_error_cov: Covariance | None = None
    max_departure: float | None = None
    outliers: str = "reject"

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.inflation, str)

    @property
    def factor(self) -> float:
        """The fixed inflation."""
        return 1.0 if isinstance(self.inflation, str) else self.inflation

    def check(self, state: State) -> None:
        """Refuse bad values, and fill in those that depend on others."""
        require_choice("method", self.method, ("4dvar", "ensemble"))
        require_choice("outliers", self.outliers, ("reject", "downweight"))
        if self.is_adaptive and self.inflation != "adaptive":
            raise InputError(f'inflation is a positive number or "adaptive", not {self.inflation!r}.')
        for name in ("tolerance", *["inflation"] * (not self.is_adaptive), *["max_departure"] * self.screens):
            require_positive(name, getattr(self, name))
        for name in ("max_iterations", "inner_iterations"):
            require_count(name, getattr(self, name))
        is_ensemble = self.method == "ensemble"
        if is_ensemble and self.balance is not None:
            raise InputError('balance is for the hybrid covariance of 4D-Var. Leave it out with method="ensemble".')
        if self.model_error_cov is not None:
            given = as_covariance(self.model_error_cov, "model_error_cov")
            self.model_error_cov = covariance_for(given, state.shape, "The state")
        self.members = self.members or 0
        if self.members or is_ensemble:
            require_count("members", self.members or _USUAL_MEMBERS, 2)
            self.members = count = int(self.members or _USUAL_MEMBERS)
            matrices = int(getattr(self.localization, "shape", (1,))[0]) + 4 if is_ensemble else 0  # one at each place
            floats = 3 * count * state.size + matrices * count**2
            require_feasible(f"An ensemble of {count:,} members", "Use fewer.", floats=floats)
            if not is_ensemble:
                require_repeats("members", count)

    @property
    def screens(self) -> bool:
        return self.max_departure is not None

    def warn_of_idle(self, carries: bool, has_executor: bool) -> None:
        """Name each option that is set and can change nothing."""
        reasons: dict[str, str] = {}
        if not self.members:
            names = ["localization", "balance", "ensemble_weight", *["inflation"] * (self.is_adaptive or not carries)]
            reasons |= dict.fromkeys([*names, *["executor"] * has_executor], "without members")
        elif self.method == "ensemble":
            reasons |= dict.fromkeys(["ensemble_weight", "inner_iterations"], 'with method="ensemble"')
        elif self.ensemble_weight == 0:
            reasons |= dict.fromkeys(["localization", "balance"], "while ensemble_weight is 0")
        if not self.screens:
            reasons["outliers"] = "without max_departure"
        for name, reason in reasons.items():
            usual, given = getattr(Options, name, None), getattr(self, name, True)
            if given is not None if usual is None else given != usual:
                warn(f"{name} has no effect {reason}. Leave it out, or change that.")

    def settings(self) -> dict[str, float | str | None]:
        """Return those that a checkpoint stores as they are."""
        own = {name: v for name, v in vars(self).items() if name not in ("localization", "balance", "model_error_cov")}
        return {name: v if v is None or isinstance(v, str) else float(v) for name, v in own.items()}
