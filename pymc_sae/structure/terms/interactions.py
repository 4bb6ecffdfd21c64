"""Products of pairs of design columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.blocks import Block, Dense, Rows, Term
from pymc_sae.structure.term_context import Setting

_MOST_PAIRS = 60
_FACTOR_LIMIT, _PRODUCT_LIMIT = 2.5, 4.0  # SDs; a product of two extremes would have huge leverage


def _products(own: Mapping[str, Any], x: Floats) -> Floats:
    factors = np.clip((x - own["centre"]) / own["sd"], -_FACTOR_LIMIT, _FACTOR_LIMIT)
    products = factors.take(own["pairs"][:, 0], axis=1)
    products *= factors.take(own["pairs"][:, 1], axis=1)
    return products


@dataclass(frozen=True, repr=False)
class Interactions(Term):
    """Products of pairs of standardised design columns, shrunk together toward 0.

    Of more than 60 pairs, those of the columns with the largest effects are kept. It needs a
    census.
    """

    needs_census = "the mean of a product does not follow from the means of its columns"

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, unless no two columns can be multiplied."""
        x, sources = setting.rows.x, setting.sources
        sd = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
        strength = np.abs(setting.pilot * sd)
        pairs = [
            (a, b)
            for a, b in combinations(setting.varying, 2)
            if sources[a] != sources[b]  # two dummies of one category never meet
        ]
        pairs = sorted(sorted(pairs, key=lambda pair: -strength[[*pair]].prod())[:_MOST_PAIRS])
        own = {"centre": x.mean(axis=0), "sd": sd, "pairs": np.array(pairs, int).reshape(-1, 2)}
        own["pairs"] = own["pairs"][_products(own, x).std(axis=0) > 1e-6]
        if not len(own["pairs"]):
            return []
        products = _products(own, x)
        block = Dense(
            name="interactions",
            term=self,
            labels=tuple(":".join(map(setting.name_of, pair)) for pair in own["pairs"]),
            scale=0.2 * setting.scale,
            constants={
                **own,
                "product_centre": products.mean(axis=0),
                "product_sd": products.std(axis=0),
            },
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Multiply, standardise and clip."""
        own = block.constants
        products, root = _products(own, rows.x), np.sqrt(block.size)
        products -= own["product_centre"]
        products *= 1 / (root * own["product_sd"])
        return products.clip(-_PRODUCT_LIMIT / root, _PRODUCT_LIMIT / root, out=products)
