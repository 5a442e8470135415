"""A population that takes one dose by mouth into two compartments, each member sampled at its own times."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd
from benchmarks.measure import value_and_gradient

NAMES, TYPICAL = ("absorption", "clearance", "central", "exchange", "peripheral"), np.array([1.2, 4, 20, 6, 40])
SCHEDULE, X0, NOISE = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), np.array([100.0, 0, 0]), 0.1


def rates(own: Any) -> list[Any]:
    absorption, clearance, central, exchange, peripheral = own
    return [absorption, clearance / central, exchange / central, exchange / peripheral]


def kinetics(t: Any, x: Any, p: Any) -> list[Any]:
    (gut, blood, tissue), (uptake, loss, outward, inward) = x, p
    return [-uptake * gut, uptake * gut - (loss + outward) * blood + inward * tissue, outward * blood - inward * tissue]


class Population:
    def __init__(self, count: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.count, self.times = count, SCHEDULE * rng.uniform(0.9, 1.1, (count, SCHEDULE.size))
        self.log_own = np.log(TYPICAL)[:, None] + rng.normal(0, 0.25, (len(NAMES), count))
        self.log_observed = self.log_concentration(self.log_own, 1e-10).eval() + rng.normal(0, NOISE, self.times.shape)

    def log_concentration(self, log_own: Any, rtol: float = 1e-6, scheme: str | None = None) -> Any:
        own, member = pt.exp(log_own), np.arange(self.count).repeat(SCHEDULE.size)
        system = bd.ODE(lambda t, x, p: kinetics(t, x, p["rates"]), rtol=rtol, scheme=scheme)
        x0 = np.tile(X0, (self.count, 1))
        by_member = {"rates": pt.stack(rates([own[i] for i in range(len(NAMES))]), axis=1)}
        blood = system.each(x0, self.times.ravel(), t0=0, member=member, own=by_member)[:, 1]
        return pt.log(blood.reshape(self.times.shape)) - log_own[2][:, None]

    def gradient(self, rtol: float, scheme: str | None = None) -> Any:
        def cost(log_own: Any) -> Any:
            return 0.5 * ((self.log_concentration(log_own, rtol, scheme) - self.log_observed) ** 2).sum()

        return value_and_gradient(cost, self.log_own)

    def model(self, centred: bool) -> pm.Model:
        with pm.Model(coords={"rate": NAMES, "member": range(self.count)}) as model:
            centre = pt.log(pm.LogNormal("typical", np.log([1, 5, 25, 5, 30]), 0.5, dims="rate"))[:, None]
            spread = pm.Gamma("spread", 2, 5, dims="rate")[:, None]
            if centred:
                log_own = pm.Normal("log_own", centre, spread, dims=("rate", "member"))
            else:
                log_own = centre + spread * pm.Normal("departure", dims=("rate", "member"))
            pm.Normal("y", self.log_concentration(log_own), pm.HalfNormal("noise", 0.3), observed=self.log_observed)
        return model

    def with_heyoka(self, tolerance: float, lanes: int = 8) -> Any:
        """The variational equations, in batches that fill the vector registers."""
        import heyoka

        x, p = heyoka.make_vars("gut", "blood", "tissue"), [heyoka.par[i] for i in range(4)]
        equations = heyoka.var_ode_sys(list(zip(x, kinetics(None, x, p), strict=True)), p)
        solver = heyoka.taylor_adaptive_batch(equations, np.tile(X0[:, None], lanes), tol=tolerance)
        start, states = solver.state.copy(), np.empty((self.count // lanes, SCHEDULE.size + 1, *solver.state.shape))
        grids = np.pad(self.times, ((0, 0), (1, 0))).reshape(-1, lanes, SCHEDULE.size + 1).swapaxes(1, 2).copy()
        log_rates = np.array([[1, 0, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, -1, 1, 0], [0, 0, 0, 1, -1.0]])

        def run() -> tuple[float, np.ndarray]:
            own_rates = np.exp(log_rates @ self.log_own)
            for batch, grid in enumerate(grids):
                solver.set_time(0.0)
                solver.state[:], solver.pars[:] = start, own_rates[:, batch * lanes : (batch + 1) * lanes]
                states[batch] = solver.propagate_grid(grid)[-1]
            blood, sensitivities = states[:, 1:, 1], states[:, 1:, 7:11]
            misses = np.log(blood) - (self.log_own[2][:, None] + self.log_observed).reshape(
                -1, lanes, SCHEDULE.size
            ).swapaxes(1, 2)
            gradient = log_rates.T @ (
                own_rates * np.einsum("btl,btpl->pbl", misses / blood, sensitivities).reshape(4, -1)
            )
            gradient[2] -= misses.sum(axis=1).ravel()
            return 0.5 * (misses**2).sum(), gradient.ravel()

        return run
