"""The reference Gibbs sampler. It shares no density code with the PyMC models."""
