"""Bayesian data assimilation: 4D-Var and the full posterior from one PyMC model."""

import lazy_loader
import wrapt

__version__ = "0.1.0"

# The stub lists the public names. Each is imported on first use, so the command line answers without loading PyMC.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# A model may multiply by a sparse matrix before it uses any of those names.
wrapt.register_post_import_hook("bayesda._sparse:allow_products", "pytensor")
