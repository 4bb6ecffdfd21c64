"""The paper's Gibbs sampler, for its three models with no terms."""
