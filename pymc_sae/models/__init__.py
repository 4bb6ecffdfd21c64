"""The PyMC models. ``spec`` and ``whitening`` load no PyMC, so a cached fit need not either."""
