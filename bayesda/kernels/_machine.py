"""A kernel from a procedure."""

import functools

import numpy as np

from bayesda._compat import special_address
from bayesda.kernels._abi import Kernel
from bayesda.kernels._assembly import Module
from bayesda.kernels._loading import OWN_SYMBOLS, load_function
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._special import SPECIAL_FUNCTIONS

OWN_SYMBOLS.update({f"bayesda_{n}": functools.partial(special_address, n, c) for n, c in SPECIAL_FUNCTIONS.values()})


def compile_procedure(procedure: Procedure, lanes: int = 1) -> Kernel:
    """With several `lanes`, each number of every argument is that many, side by side; see `fits_lanes`."""
    module = Module(procedure, lanes)
    address, engine = load_function(module.text)
    addresses = [address]
    for item in module.closure:
        addresses.append(item.handle if isinstance(item, Kernel) else np.asarray(item.data).ctypes.data)
    return Kernel(np.array(addresses, np.int64), procedure.work_size * lanes, (engine, module.closure))
