"""Errors that are wider for some units than for others."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.matmul import row_products
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.automatic import SPREAD_COLUMN_LIMIT
from pymc_sae.constants.priors import (
    DESIGN_SPREAD_PRIOR_SCALE,
    FITTED_SPREAD_PRIOR_SD,
    NAMED_SPREAD_PRIOR_SCALE,
)
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import (
    Block,
    Constants,
    Dense,
    ReportWords,
    Rows,
    Term,
    block_name,
    column_name,
)
from pymc_sae.structure.priors import BlockPrior, Fixed, Independent
from pymc_sae.structure.term_context import TermContext


def _covariates(constants: Constants, rows: Rows) -> Floats:
    """Return what the spread depends on: the pilot regression's fitted value, or some columns."""
    is_of_fitted_value = "pilot" in constants
    if is_of_fitted_value:
        return row_products(rows.x, constants["pilot"])[:, None]
    return np.column_stack([rows.column(position) for position in constants["positions"]])


def _standardised(constants: Constants, rows: Rows) -> Floats:
    """Return those covariates, standardised and clipped."""
    standardised = (_covariates(constants, rows) - constants["centre"]) / constants["sd"]
    return np.clip(standardised, -SPREAD_COLUMN_LIMIT, SPREAD_COLUMN_LIMIT)


@dataclass(frozen=True, repr=False, init=False)
class Spread(Term):
    """A regression for the log of the errors' SD.

    Its coefficients are those of standardised columns, clipped at 3 SDs, and are shrunk toward 0.

    Parameters
    ----------
    *columns : str
        What the spread depends on. By default, the fitted value of a quick regression and every
        design column.
    known : str, optional
        A positive column, to which a unit's error variance on the model's scale is proportional.
        Given alone, it is the whole term.
    """

    columns: tuple[str, ...]
    known: str | None

    _report_words = ReportWords(
        summary="A regression for the log of the errors' SD",
        variance_of="a regression for the log of the errors' SD",
    )

    def __init__(self, *columns: str, known: str | None = None) -> None:
        object.__setattr__(self, "columns", tuple(column_name(self, name) for name in columns))
        object.__setattr__(self, "known", known if known is None else column_name(self, known))

    def __repr__(self) -> str:
        arguments = [repr(column) for column in self.columns]
        if self.known:
            arguments.append(f"known={self.known!r}")
        return f"Spread({', '.join(arguments)})"

    def learn(self, setting: TermContext) -> list[Block]:
        """Build an offset for known variances, and blocks for the rest."""
        if self.known is None and not self.columns:
            return self._default_blocks(setting)
        blocks = []
        if self.known is not None:
            blocks.append(self._offset(setting, self.known))
        if self.columns:
            positions = [position for name in self.columns for position in setting.numbers(name)]
            distinct = list(dict.fromkeys(positions))
            blocks.append(self._columns_block(setting, distinct, NAMED_SPREAD_PRIOR_SCALE))
        return blocks

    def _default_blocks(self, context: TermContext) -> list[Block]:
        """Build a block for the fitted value, and one for the design if that says more."""
        fitted = row_products(context.rows.x, context.pilot)
        blocks = []
        if np.ptp(fitted) > 0:
            blocks.append(self._fitted_value_block(context))
            if len(context.varying) > 1:
                blocks.append(
                    self._columns_block(context, context.varying, DESIGN_SPREAD_PRIOR_SCALE)
                )
        return blocks

    def _offset(self, context: TermContext, column: str) -> Block:
        return Dense(
            name=block_name("known_spread", column),
            term=self,
            labels=(),
            prior=Fixed(0.0),
            to_spread=True,
            constants={"known": np.array(context.positive_number(column))},
        )

    def _fitted_value_block(self, context: TermContext) -> Block:
        source = {"pilot": context.pilot}
        prior = Fixed(FITTED_SPREAD_PRIOR_SD)
        return self._block(context, "spread_fitted", ["fitted value"], source, prior)

    def _columns_block(
        self, context: TermContext, positions: list[int], prior_scale: float
    ) -> Block:
        labels = [context.name_of(position) for position in positions]
        for label, position in zip(labels, positions, strict=True):
            if np.ptp(context.rows.column(position)) == 0:
                raise DataError(f"{quoted(label)} is constant in the sample.")
        name = block_name("spread", *self.columns)
        source = {"positions": np.array(positions)}
        return self._block(context, name, labels, source, Independent(prior_scale))

    def _block(
        self,
        context: TermContext,
        name: str,
        labels: list[str],
        source: Constants,
        prior: BlockPrior,
    ) -> Block:
        """Build a block of the covariates that ``source`` names, standardised on the sample."""
        values = _covariates(source, context.rows)
        constants = {**source, "centre": values.mean(axis=0), "sd": values.std(axis=0)}
        constants["clipped_centre"] = _standardised(constants, context.rows).mean(axis=0)
        return Dense(
            name=name,
            term=self,
            labels=tuple(labels),
            prior=prior,
            to_spread=True,
            constants=constants,
        )

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give half the log of known variances, or the standardised columns."""
        constants = block.constants
        is_offset = "known" in constants
        if is_offset:
            known_variances = rows.column(constants["known"])
            return 0.5 * np.log(known_variances)
        return _standardised(constants, rows) - constants["clipped_centre"]

    def subject(self, block: Block) -> str:
        """Say what the spread depends on."""
        on_what = ", ".join(map(repr, self.columns)) or "the covariates"
        if "pilot" in block.constants:
            on_what = "the fitted value"
        return f"a regression for the log of the errors' SD on {on_what}"
