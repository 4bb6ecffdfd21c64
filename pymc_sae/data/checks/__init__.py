"""Whether the sample and the population can support a model."""
