"""The formula's right side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.blocks import Block, Dense, ReportWords, Rows, Term
from pymc_sae.structure.priors import BlockPrior, Fixed, Flat
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class Regression(Term):
    """The design columns. A proper prior applies to the coefficients of standardised columns."""

    _report_words = ReportWords(
        summary="The design columns",
        variance_of="the design columns",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build the block ``beta``."""
        prior = Fixed(setting.scale) if setting.proper else None
        return [self.block(setting.survey.coefs, prior)]

    def block(self, coefs: tuple[str, ...], prior: BlockPrior | None = None) -> Dense:
        """Build the block from its labels alone."""
        return Dense(name="beta", term=self, labels=coefs, prior=prior or Flat(), shared_dim="coef")

    def with_normal_prior(self, coefs: tuple[str, ...], mean: Floats, root: Floats) -> Dense:
        """Build the block whose coefficients are ``mean + root @ normals`` beforehand."""
        constants = {"prior_mean": mean, "prior_root": root}
        return replace(self.block(coefs, Fixed(1.0)), constants=constants)

    @staticmethod
    def normal_prior(block: Block) -> tuple[Floats, Floats] | None:
        """Give that mean and root, if the block has them."""
        if not block.constants:
            return None
        return block.constants["prior_mean"], block.constants["prior_root"]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give the design itself."""
        return rows.x

    def columns_behind(self, block: Block, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Give each design column itself."""
        return [(name,) for name in names[: block.size]]
