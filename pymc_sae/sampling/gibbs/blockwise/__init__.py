"""The Gibbs sampler of any model with terms. docs/samplers.md describes one sweep."""
