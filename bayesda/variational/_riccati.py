"""The Hessian in a run's model errors, factorised by the Riccati recursion at a cost linear in the record.

The errors and the states are ordered in time, and eliminated one at a time from the last. An error gives way to its
best value given all that is earlier, and a state to its linearised run. So the noise may enter any of the equations.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from bayesda._heuristics import MOST_IN_A_SPARSE_ROW
from bayesda.density._density import Density, Objective
from bayesda.density._pattern import STATE, Pattern, dependence, pattern_of
from bayesda.density._shooting import Shooting
from bayesda.forward._jacobian import colour_columns
from bayesda.kernels._drivers import compiled
from bayesda.variational._sparse_factor import SHIFTS, SparsePrecision, solve_in_place

_AGREEMENT = 1e-2  # between the true gradient and that of the cut run, whose adaptive steps may differ
_NARROW = 0.2  # the quantile of a state's widths, over time, that sets its step
_STEP, _LEAST_STEP = 1e-4, 1e-11  # of differences: as a share of an unknown's width, and at least of its value


@compiled
def _eliminate(starts: Any, is_state: Any, below: Any, diagonal: Any, entries: Any) -> int:
    """Substitute each unknown by -entries · (those after it). Return 0 at a pivot that is not positive.

    Columns hold consecutive rows, from just under the diagonal. A state's `entries` are given, and the rest are found.
    """
    for j in range(len(diagonal)):
        first, count, pivot = starts[j], starts[j + 1] - starts[j], diagonal[j]
        if not is_state[j]:
            if not pivot > 0:
                return 0
            for a in range(first, first + count):
                entries[a] = below[a] / pivot
        for a in range(count):
            entry, left = entries[first + a], below[first + a] - entries[first + a] * pivot
            diagonal[j + 1 + a] -= entry * (below[first + a] + left)
            column = starts[j + 1 + a] - a - 1
            for b in range(a + 1, count):
                below[column + b] -= entry * below[first + b] + left * entries[first + b]
    return 1


@dataclass(frozen=True)
class Stages:
    """Where the Lagrangian's derivatives have entries. Unknowns are numbered in the order of elimination."""

    pattern: Pattern  # of the Hessian, on places in the vector of `Shooting`
    states: np.ndarray  # with `causes`, the entries of the runs' Jacobian
    causes: np.ndarray
    state_groups: np.ndarray  # for each unknown; the states of one group share no cause
    starts: np.ndarray  # of the factor's columns

    @classmethod
    def of(cls, shooting: Shooting, is_lower: np.ndarray) -> "Stages | None":
        """Return None unless all that is coupled is near in time."""
        size, count = is_lower.size, shooting.state_count
        places = np.append(np.flatnonzero(is_lower), size + np.arange(count))
        multipliers, free = size + count + np.arange(count), int(is_lower.sum())
        if (found := dependence(shooting.lowered().procedure, np.append(places, multipliers))) is None:
            return None
        hessian, jacobian = found[places][:, places], sparse.csr_array(found[places][:, multipliers].T)
        stage_of_states = np.arange(count) // shooting.shape[1]
        stages, (rows, columns) = np.full(places.size, count), jacobian.tocoo().coords
        np.minimum.at(stages, columns, stage_of_states[rows])
        stages[free:] = stage_of_states
        coupled, neighbours = hessian.tocoo().coords
        is_loose = stages[coupled] == count  # it moves no state, so it goes with what it is coupled to
        np.minimum.at(stages, coupled[is_loose], stages[neighbours[is_loose]])
        order = np.argsort(stages, kind="stable")[::-1]
        if (pattern := pattern_of(hessian[order][:, order], places[order])) is None:
            return None
        ranks, own = np.argsort(order), np.arange(places.size)
        states, causes, last = ranks[free + rows], ranks[columns], own.copy()
        np.maximum.at(last, np.append(pattern.columns, states), np.append(pattern.rows, causes))
        lengths = np.maximum.accumulate(last) - own
        if lengths.max() > MOST_IN_A_SPARSE_ROW or (causes <= states).any():
            return None
        groups = np.append(np.full(free, -1), colour_columns(sparse.csr_array(jacobian.T)))[order]
        return cls(replace(pattern, members=0 * own), states, causes, groups, np.append(0, lengths.cumsum()))

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where the factor holds entries below its diagonal."""
        return self.starts[columns] + rows - columns - 1


class RiccatiHessian:
    """One thread uses it."""

    def __init__(self, density: Density, scale: np.ndarray, is_lower: np.ndarray, stages: Stages) -> None:
        shooting = Shooting.of(density, is_lower)
        assert shooting is not None
        self._density, self._scale, self._stages, self._shape = density, scale, stages, shooting.shape
        self._states_kernel, self._kernel = shooting.states_kernel(), shooting.gradient_kernel()
        self.places, self._is_state = stages.pattern.places, stages.pattern.places >= density.size
        self._multipliers = self.places[self._is_state] + shooting.state_count
        self.pattern = replace(stages.pattern, places=np.where(self._is_state, STATE, self.places))
        lengths = np.diff(stages.starts)
        self._rows = np.arange(stages.starts[-1]) + np.repeat(np.arange(lengths.size) + 1 - stages.starts[:-1], lengths)
        self._widths = np.zeros(0)

    @property
    def description(self) -> str:
        return f"by the Riccati recursion, through {self._shape[0]:,} output times"

    def _gradient(self, vector: np.ndarray) -> np.ndarray:
        return self._density.run(self._kernel, vector)[0]

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Lagrangian's vector, with its multipliers; and the factor's entries, with those of the states."""
        stages, (states,) = self._stages, self._density.run(self._states_kernel, x)
        vector, entries = np.concatenate([x, states, 0 * states, [0]]), np.zeros(self._rows.size)
        for group in range(stages.state_groups.max() + 1):
            vector[self._multipliers] = stages.state_groups[self._is_state] == group
            own = stages.state_groups[stages.states] == group
            slopes = self._gradient(vector)[self.places[stages.causes[own]]]
            entries[stages.slots(stages.causes[own], stages.states[own])] = -slopes
        vector[self._multipliers], vector[-1] = 0, 1
        adjoint = self._gradient(vector)[self.places]
        solve_in_place((stages.starts, self._rows, entries), adjoint, False)
        vector[self._multipliers] = adjoint[self._is_state]
        return vector, entries

    def agrees(self, x: np.ndarray) -> bool:
        """Say whether the cut run has the true gradient."""
        true, cut = Objective(self._density)(x)[1], self._gradient(self._linearised(x)[0])[: x.size]
        return bool(np.linalg.norm((cut - true) * self._scale) <= _AGREEMENT * np.linalg.norm(true * self._scale))

    def _first_widths(self, vector: np.ndarray) -> np.ndarray:
        states = vector[self._density.size : self._density.size + self._multipliers.size].reshape(self._shape)
        changes = np.abs(np.diff(states, axis=0, prepend=0.9 * states[:1])).mean(axis=0)
        return 0.1 * np.append(self._scale, np.tile(np.where(changes > 0, changes, 1), len(states)))[self.places]

    def _second_derivatives(self, vector: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the Hessian below its diagonal, laid out as the factor is, and the diagonal.

        An element of the state has one step at all times, a power of two, which it takes exactly. So where the data see
        the changes of a running total, its entries cancel as they should.
        """
        pattern, below = self._stages.pattern, np.zeros(self._rows.size)
        steps, by_element = _STEP * reach * self._widths, (-1, self._shape[1])
        narrow = np.quantile(steps[self._is_state].reshape(by_element), _NARROW, axis=0)
        largest = np.abs(vector[self.places[self._is_state]]).reshape(by_element).max(axis=0)
        steps[self._is_state] = np.tile(np.maximum(narrow, _LEAST_STEP * largest), self._shape[0])
        steps = 2 ** np.round(np.log2(steps + 1e-30))
        values = (
            pattern.entries(
                lambda move: self._gradient(vector + move) - self._gradient(vector - move), steps, vector.size
            )
            / 2
        )
        is_below = pattern.rows > pattern.columns
        below[self._stages.slots(pattern.rows[is_below], pattern.columns[is_below])] = values[is_below]
        return below, values[pattern.rows == pattern.columns]

    @np.errstate(all="ignore")
    def _factorised(self, vector: np.ndarray, entries: np.ndarray, reach: float) -> SparsePrecision:
        """If the Hessian is not positive definite, leave out the run's curvature, and raise the diagonal."""
        starts, is_state, precisions = (
            self._stages.starts,
            self._is_state * 1,
            1 / self._scale[self.pattern.places] ** 2,
        )
        below, pivots = self._second_derivatives(vector, reach)
        widest = np.fmin(np.abs(pivots) ** -0.5, 100 * self._widths)
        if not (is_definite := bool(_eliminate(starts, is_state, below, pivots, entries))):
            vector[self._multipliers] = 0
            below, diagonal = self._second_derivatives(vector, reach)
            sizes = np.where(self._is_state, np.abs(diagonal), np.maximum(np.abs(diagonal), precisions))
            for shift in [0, *SHIFTS[SHIFTS > 0.01]]:
                if _eliminate(starts, is_state, below.copy(), pivots := diagonal + shift * sizes, entries):
                    break
            else:
                pivots[:], entries[:] = precisions, 0
        pivots, order = np.where(self._is_state, np.inf, pivots), np.arange(pivots.size)
        precision = SparsePrecision(self.pattern, order, (starts, self._rows, entries), pivots, widest, is_definite)
        self._widths = np.fmin(np.sqrt(precision.diagonal_of_inverse), widest)
        return precision

    def __call__(self, x: np.ndarray, reach: float = 1.0) -> SparsePrecision:
        """Its differences are on the scale of the last Hessian's widths, times `reach`."""
        vector, entries = self._linearised(x)
        if not self._widths.size:
            self._widths = self._first_widths(vector)
            self._factorised(vector.copy(), entries.copy(), reach)
        return self._factorised(vector, entries, reach)
