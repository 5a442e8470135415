"""NUTS, run by nutpie on the compiled density, a block at a time."""

import contextlib
import functools
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
import nutpie
import pyarrow
from numba import carray, types

from bayesda._compat import nutpie_model, nutpie_variances
from bayesda._interrupts import stopping_other_threads
from bayesda.density._singularities import singularity
from bayesda.errors import NumericalError
from bayesda.kernels._abi import RAISED, at, copy, invoke, record_type, take_exception
from bayesda.sampling._chain import Block, Chain, State
from bayesda.sampling._target import whitened

_RECORD = record_type(target=int, work=int, first_gradient=int, raised=int)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "lp": "logp",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}


def _logp(size: int, z: Any, gradient: Any, logp: Any, record: Any) -> int:
    s = carray(record, 1, _RECORD)[0]
    status = RAISED if s.raised else invoke(s.target, (s.work, z, logp, gradient))
    if s.first_gradient:
        # nutpie takes no mass matrix, but starts from the inverse of the first gradient that it sees, and
        # then evaluates that point again. So the first answer carries the mass matrix that is wanted.
        copy(gradient, at(s.first_gradient, 0), np.int64(size))
        s.first_gradient = 0
    for i in range(size):
        if gradient[i] == 0:  # nutpie refuses to start at such a point
            gradient[i] = 1e-100
    # To nutpie a positive code is a divergence, and a negative one can make it panic. So after an exception
    # every call diverges at once, and the block ends in moments.
    s.raised = status & RAISED
    return status


def _expand(size: int, _expanded: int, z: Any, draw: Any, _record: Any) -> int:
    copy(draw, z, np.int64(size))
    return 0


@functools.cache
def _callbacks() -> tuple[Any, Any]:
    pointer = types.CPointer(types.float64)
    logp = types.int64(types.uint64, pointer, pointer, pointer, types.voidptr)
    expand = types.int64(types.uint64, types.uint64, pointer, pointer, types.voidptr)
    return numba.cfunc(logp, cache=True)(_logp), numba.cfunc(expand, cache=True)(_expand)


def _run(chain: Chain, z: np.ndarray, variances: np.ndarray, **settings: Any) -> tuple[np.ndarray, Any]:
    target, size = whitened(chain.density, chain.frame, gradient=True), z.size
    work, mass = np.empty(target.work_size), 1 / variances
    record = np.array((0, target.handle, work.ctypes.data, mass.ctypes.data, 0), _RECORD)
    logp, expand = _callbacks()
    model = nutpie_model(
        compiled_logp_func=logp,
        compiled_expand_func=expand,
        initial_point_func=lambda _seed: z,
        user_data=record,
        n_expanded=size,
        shape_info=(["z"], [slice(0, size)], [(size,)]),
        logp_func=SimpleNamespace(alive=(target, work, mass)),
        _n_dim=size,
    )
    sampler = nutpie.sample(model, chains=1, progress_bar=False, blocking=False, return_raw_trace=True, **settings)
    try:
        trace = _wait(sampler, chain)
    except RuntimeError as error:
        if not record["raised"]:
            cause = singularity(chain.density, [chain.frame.colour(z)]) or (
                f"The gradient is not finite there ({str(error).splitlines()[0]}). "
                'check_adjoint tests the gradient; method="am" needs none.'
            )
            raise NumericalError(f"NUTS could not start. {cause}") from error
    if record["raised"]:
        raise take_exception()
    draws, statistics = (pyarrow.record_batch(batches[0]) for batches in trace)
    return np.asarray(draws.column("z").flatten()).reshape(-1, size), statistics


def _wait(sampler: Any, chain: Chain) -> Any:
    try:
        while not (chain.interrupted and chain.interrupted.is_set()):
            with contextlib.suppress(TimeoutError):
                return sampler.wait(timeout=0.2).get_arrow_trace()
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with stopping_other_threads():
            sampler.cancel()
        raise


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Block:
    seed, z = int(rng.integers(2**62)), state["z"]
    variances = state.get("variances", np.ones(z.size))
    if tuning:
        options = {"target_accept": chain.target_accept or 0.8, "store_mass_matrix": True}
        positions, statistics = _run(chain, z, variances, tune=count, draws=1, seed=seed, **options)
        step_size = np.array(statistics.column("step_size_bar")[-1].as_py())
        tuned = {"z": positions[-1].copy(), "variances": nutpie_variances(statistics), "step_size": step_size}
        return Block(tuned, positions[:0], {})
    # nutpie insists on one tuning step. With the step size fixed it changes nothing, so it is a draw too.
    fixed = repr(float(state.get("step_size", z.size**-0.25)))
    positions, statistics = _run(chain, z, variances, tune=1, draws=count - 1, seed=seed, step_size_adapt_method=fixed)
    columns = {name: statistics.column(source).to_numpy(zero_copy_only=False) for name, source in _STATISTICS.items()}
    return Block(state | {"z": positions[-1].copy()}, positions, columns)
