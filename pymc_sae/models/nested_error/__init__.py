"""The paper's three models with no terms, whitened, with compiled kernels of their own."""
