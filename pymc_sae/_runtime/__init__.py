"""Machinery with no statistics in it: compiling, caching, progress, workers and text."""

from pymc_sae._runtime.compile.caches import redirect_unwritable_caches

redirect_unwritable_caches()  # here, since it must come before any import of PyTensor or ArviZ
