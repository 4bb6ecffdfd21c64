"""Errors that widen or narrow over the periods."""

from dataclasses import dataclass

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.priors import DRIFTING_SPREAD_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Dense, ReportWords, Rows, Term
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class DriftingSpread(Term):
    """A random walk in the errors' log SD. Without it, inequality could barely change."""

    _report_words = ReportWords(
        summary="A random walk in the log SD of the errors, shrunk toward a constant",
        variance_of="the drift in the log SD of the errors",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block."""
        walk = setting.walk_basis()
        block = Dense(
            name="drifting_spread",
            term=self,
            labels=tuple(map(str, range(walk.shape[1]))),
            prior=Independent(DRIFTING_SPREAD_PRIOR_SCALE),
            to_spread=True,
            constants={"walk": walk, "period": setting.periods.of_area},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give each row its period's row of the walk's basis."""
        return block.constants["walk"][block.constants["period"][rows.area]]
