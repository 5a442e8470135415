"""From a PyTensor graph to compiled loops that allocate nothing."""

from bayesda._compat import with_numba_backend

# Here none of this package's modules is half imported, which matters if the backend is already there.
with_numba_backend("bayesda.kernels._in_numba")
