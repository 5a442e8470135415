"""Factors that are kept between calls, so that a matrix that has not changed is not factorised again.

Each slot holds the numbers on which a matrix depended, and its factors. Kernels run on many threads, so a slot is used
under its own lock, and a thread that finds none free uses its work space.
"""

import os
from typing import Any

import numpy as np

from bayesda.kernels._abi import OK, Kernel, record_type
from bayesda.kernels._drivers import at, copy, driver, driver_kernel, exchange, invoke, record_at, records_at
from bayesda.kernels._layout import Layout

_MOST_NUMBERS = 1e8
_SLOT = Layout("lock", "last_use", "key", "factors")  # `last_use` is 0 while the slot holds nothing
CACHE = record_type(memory=int, slots=int, key_places=int, key_size=int, slot=_SLOT.dtype)
_REMEMBERING = record_type(factorise=int, size=int, cache=CACHE)


def factor_cache(key_places: np.ndarray, factor_size: int) -> dict[str, Any]:
    """The fields of a `CACHE`, for a matrix that depends on the parameters at `key_places`."""
    slot = _SLOT.place(lock=1, last_use=1, key=key_places.size, factors=factor_size)
    slots = int(np.clip(_MOST_NUMBERS / slot["end"], 2, 2 + (os.cpu_count() or 1)))
    memory = np.zeros(slots * int(slot["end"]))
    return {"memory": memory, "slots": slots, "key_places": key_places, "key_size": key_places.size, "slot": slot}


@driver
def _holds(cache: Any, slot: Any, p: Any) -> bool:
    for i, place in enumerate(records_at(cache.key_places, cache.key_size, np.int64)):
        if slot[cache.slot.key + i] != p[place]:
            return False
    return slot[cache.slot.last_use] > 0


@driver
def slot_at(cache: Any, number: int) -> Any:
    return at(cache.memory, number * cache.slot.end)


@driver
def claim(cache: Any, p: Any) -> tuple[int, bool]:
    """Lock a slot. Returns its number, or -1 if all are in use; and whether its factors are those for `p`."""
    oldest, oldest_use = -1, np.inf
    for number in range(cache.slots):
        slot = slot_at(cache, number)
        # The first look is without the lock, so it is only a hint.
        if _holds(cache, slot, p) and exchange(at(slot, cache.slot.lock), 1) == 0:
            return number, _holds(cache, slot, p)
        if slot[cache.slot.last_use] < oldest_use and records_at(at(slot, cache.slot.lock), 1, np.int64)[0] == 0:
            oldest, oldest_use = number, slot[cache.slot.last_use]
    if oldest < 0 or exchange(at(slot_at(cache, oldest), cache.slot.lock), 1):
        return -1, False
    return oldest, False


@driver
def release(cache: Any, number: int, p: Any, usable: bool) -> None:
    """`usable` says whether the slot now holds the factors for `p`."""
    slot, latest = slot_at(cache, number), 0.0
    for other in range(cache.slots):
        latest = max(latest, slot_at(cache, other)[cache.slot.last_use])
    for i, place in enumerate(records_at(cache.key_places, cache.key_size, np.int64)):
        slot[cache.slot.key + i] = p[place]
    slot[cache.slot.last_use] = latest + 1 if usable else 0.0
    exchange(at(slot, cache.slot.lock), 0)


@driver
def _recall(self: Any, work: Any, key: Any, factors: Any) -> int:
    s = record_at(self, _REMEMBERING)
    number, known = claim(s.cache, key)
    if number < 0:
        return invoke(s.factorise, (work, key, factors))
    kept = at(slot_at(s.cache, number), s.cache.slot.factors)
    status = OK if known else invoke(s.factorise, (work, key, kept))
    copy(factors, kept, s.size)
    release(s.cache, number, key, status == OK)
    return status


def remembering(factorise: Kernel, key_size: int, size: int) -> Kernel:
    """Wrap the kernel ``(key, factors)``, so that it is run only for a new key."""
    cache = factor_cache(np.arange(key_size, dtype=np.int64), size)
    return driver_kernel(_recall, _REMEMBERING, factorise.work_size, factorise=factorise, size=size, cache=cache)
