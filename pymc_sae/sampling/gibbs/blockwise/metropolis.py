"""Random-walk proposals, and the rule that accepts them.

A run of steps starts from a log density of minus infinity, and its turn 0 proposes the present
value. That is always accepted, and so the density needs writing only once.

The moves' counts and step sizes change how fast a chain mixes, but not the posterior. Each is a
judgment of mixing against time.
"""

from pymc_sae.sampling.gibbs.blockwise.state import Generator, helper


@helper
def accepts(rng: Generator, log_ratio: float) -> bool:
    """Accept with probability min(1, exp(``log_ratio``))."""
    return log_ratio > -rng.standard_exponential()


@helper
def random_step(rng: Generator, smallest: float, largest: float) -> float:
    """Draw a normal step whose SD is log-uniform in a range, so that nothing needs tuning."""
    return largest * (smallest / largest) ** rng.random() * rng.standard_normal()
