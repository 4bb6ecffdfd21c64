"""Products of pairs of design columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.constants.automatic import (
    INTERACTION_FACTOR_LIMIT,
    INTERACTION_PRODUCT_LIMIT,
    MOST_INTERACTION_PAIRS,
    NEGLIGIBLE_SD_SHARE,
)
from pymc_sae.constants.priors import INTERACTIONS_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Dense, ReportWords, Rows, Term
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


def _strongest_pairs(context: TermContext, sd: Floats) -> Ints:
    """Return the pairs of design columns whose effects have the largest products, as (pair, 2)."""
    effect_sizes = np.abs(context.pilot * sd)
    sources = context.sources
    pairs = [
        (first, second)
        for first, second in combinations(context.varying, 2)
        if sources[first] != sources[second]  # two dummies of one category never meet
    ]
    pairs.sort(key=lambda pair: -effect_sizes[pair[0]] * effect_sizes[pair[1]])
    chosen = sorted(pairs[:MOST_INTERACTION_PAIRS])
    return np.array(chosen, int).reshape(-1, 2)


def _products(x: Floats, centre: Floats, sd: Floats, pairs: Ints) -> Floats:
    """Return the products of pairs of standardised, clipped columns, as (row, pair)."""
    factors = np.clip((x - centre) / sd, -INTERACTION_FACTOR_LIMIT, INTERACTION_FACTOR_LIMIT)
    products = factors.take(pairs[:, 0], axis=1)
    products *= factors.take(pairs[:, 1], axis=1)
    return products


@dataclass(frozen=True, repr=False)
class Interactions(Term):
    """Products of pairs of standardised design columns, shrunk together toward 0.

    Of more than 60 pairs, those of the columns with the largest effects are kept. It needs a
    census.
    """

    needs_census = "the mean of a product does not follow from the means of its columns"

    _report_words = ReportWords(
        summary="Products of pairs of standardised design columns, shrunk together toward 0",
        variance_of="products of pairs of standardised design columns",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, unless no two columns can be multiplied."""
        x = setting.rows.x
        centre = x.mean(axis=0)
        sd = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
        pairs = _strongest_pairs(setting, sd)
        varies = _products(x, centre, sd, pairs).std(axis=0) > NEGLIGIBLE_SD_SHARE
        pairs = pairs[varies]
        if not len(pairs):
            return []
        products = _products(x, centre, sd, pairs)
        block = Dense(
            name="interactions",
            term=self,
            labels=tuple(":".join(map(setting.name_of, pair)) for pair in pairs),
            prior=Independent(INTERACTIONS_PRIOR_SCALE * setting.scale),
            constants={
                "centre": centre,
                "sd": sd,
                "pairs": pairs,
                "product_centre": products.mean(axis=0),
                "product_sd": products.std(axis=0),
            },
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Multiply, standardise and clip."""
        constants = block.constants
        products = _products(rows.x, constants["centre"], constants["sd"], constants["pairs"])
        divisor = np.sqrt(block.size)  # leaves the columns a total variance of 1
        products -= constants["product_centre"]
        products *= 1 / (divisor * constants["product_sd"])
        limit = INTERACTION_PRODUCT_LIMIT / divisor
        return products.clip(-limit, limit, out=products)

    def columns_behind(self, block: Block, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Give each product's two factors."""
        return [(names[first], names[second]) for first, second in block.constants["pairs"]]
