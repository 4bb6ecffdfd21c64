"""Kernels for the log densities of counts and of categories, on the blockwise coordinates."""
