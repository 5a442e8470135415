"""A PyMC model as compiled functions of one flat vector."""
