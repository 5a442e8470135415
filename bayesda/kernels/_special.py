"""The functions of scipy.special that compiled loops call, through SciPy's Cython interface."""

import ctypes

from scipy.special import cython_special

# By the class name of PyTensor's or PyMC's scalar op: the function's name in SciPy, and how many numbers it takes.
SPECIAL_FUNCTIONS = {
    "Psi": ("psi", 1),
    "Erfcx": ("erfcx", 1),
    "Erfinv": ("erfinv", 1),
    "Erfcinv": ("erfcinv", 1),
    "NdtriExp": ("ndtri_exp", 1),
    "Owens_t": ("owens_t", 2),
    "GammaInc": ("gammainc", 2),
    "GammaIncC": ("gammaincc", 2),
    "GammaIncInv": ("gammaincinv", 2),
    "GammaIncCInv": ("gammainccinv", 2),
    "BetaInc": ("betainc", 3),
    "BetaIncInv": ("betaincinv", 3),
    "Hyp2F1": ("hyp2f1", 4),
    "I0": ("i0", 1),
    "I1": ("i1", 1),
    "I0e": ("i0e", 1),
    "I1e": ("i1e", 1),
    "J0": ("j0", 1),
    "J1": ("j1", 1),
    "Iv": ("iv", 2),
    "Ive": ("ive", 2),
    "Jv": ("jv", 2),
    "Kve": ("kve", 2),
}

_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def special_address(name: str, count: int) -> int:
    """Of the version for float64. Its last argument is Cython's flag to skip dispatch.

    Cython numbers the versions of a function in an order that differs from one to the next, so the signature decides.
    """
    wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
    for exported, capsule in cython_special.__pyx_capi__.items():
        if exported.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and _signature_of(capsule) == wanted:
            return _address_of(capsule, wanted)
    raise ImportError(f"This release of SciPy does not export {name} as {wanted.decode()}. Install an earlier one.")
