"""A block of memory cut into named parts. One object both sizes it, in Python, and addresses it, in compiled code."""

import itertools

import numpy as np


class Layout:
    """The names of the parts. `dtype` has a field for each, which holds its offset, and `end` for the total size.

    Examples
    --------
    >>> WORK = Layout("error", "inner")
    >>> work = WORK.place(error=3, inner=100)
    >>> int(work["inner"]), int(work["end"])
    (3, 103)

    With `work` in its record `s`, a driver finds a part as ``at(memory, s.work.inner)``.
    """

    def __init__(self, *names: str) -> None:
        self._names = names
        self.dtype = np.dtype([(name, np.int64) for name in (*names, "end")])

    def place(self, **sizes: int) -> np.ndarray:
        assert set(sizes) == set(self._names)
        return np.array(tuple(itertools.accumulate((sizes[name] for name in self._names), initial=0)), self.dtype)


def numbers_in(record: np.dtype) -> int:
    """The room that a record takes in memory that is counted in float64."""
    return -(-record.itemsize // 8)
