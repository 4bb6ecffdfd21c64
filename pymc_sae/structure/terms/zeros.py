"""A response that is often exactly 0."""

from dataclasses import dataclass

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.blocks import Block, Rows, Term
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class Zeros(Term):
    """A logistic model for whether the response is above 0, and the usual one for how far above.

    The logistic part has the same covariates and terms of the mean, with coefficients of its own,
    whose names start with ``nonzero_``. For a response of only two values it is the whole model.
    The response must not be negative, and the term needs a census.
    """

    needs_census = "a mean chance of 0 does not follow from the means of the covariates"
    splits_zeros = True

    def learn(self, setting: TermContext) -> list[Block]:
        """Build nothing: the second part is built from the other terms."""
        return []

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Refuse, since there are no blocks."""
        raise NotImplementedError
