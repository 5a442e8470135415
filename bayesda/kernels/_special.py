"""The functions of scipy.special that compiled loops call, through SciPy's Cython interface."""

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
