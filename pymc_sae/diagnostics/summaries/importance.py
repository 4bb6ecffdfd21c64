"""How much each of the formula's covariates matters, with all its terms taken together."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.formulas.mentions import mentioned_columns
from pymc_sae.sampling.run import Run
from pymc_sae.structure.blocks import Block, Indexed
from pymc_sae.structure.model import PartSample


class _Piece(NamedTuple):
    """Some columns of one block, on the sample, with the draws of their coefficients."""

    columns: Floats | sparse.csr_array
    coefficients: Floats


def _side_by_side(matrices: list[Any]) -> Any:
    """Join matrices by column. The result is sparse only if one is, since that is far slower."""
    if not any(map(sparse.issparse, matrices)):
        return np.hstack(matrices)
    return sparse.hstack(list(map(sparse.csr_array, matrices)), format="csr")


class _Attribution:
    """One part of a model, with the covariates behind each of its coefficients."""

    def __init__(self, run: Run, sample: PartSample, covariates: list[str]) -> None:
        self._run = run
        self._sample = sample
        names = (*run.data.coefs, *(column.name for column in run.structure.added))
        self._behind = {
            block: [
                {found for name in of_coefficient for found in mentioned_columns(name, covariates)}
                for of_coefficient in block.term.columns_behind(block, names)
            ]
            for block in sample.part.mean
        }
        weights = run.data.units.weight if run.data.has_units else None
        weights = np.ones(len(sample.rows)) if weights is None else weights[sample.rows]
        self._shares = weights / weights.sum()

    def _columns(self, block: Block, positions: Ints) -> Floats | sparse.csr_array:
        mean, design = self._sample.part.mean, self._sample.mean
        if isinstance(block, Indexed):
            k = mean.indexed.index(block)
            cells = np.arange(len(self._shares)), design.codes[:, k]
            shape = len(self._shares), block.size
            return sparse.csr_array((design.multipliers[:, k], cells), shape)[:, positions]
        earlier = mean.dense[: mean.dense.index(block)]  # type: ignore[arg-type]
        return design.x[:, sum(each.size for each in earlier) + positions]

    def _apart_from_partners(self, covariate: str, factors: set[str], product: Floats) -> Floats:
        """Take from a product the lines in its other factors, which an origin would decide."""
        behind = self._behind[self._sample.part.regression]
        of_partners = [k for k, found in enumerate(behind) if found <= factors - {covariate}]
        of_covariate = [k for k, found in enumerate(behind) if found == {covariate}]
        x = self._sample.mean.x[:, of_partners + of_covariate]
        x = np.column_stack([x, np.ones(len(x))])
        root = np.sqrt(self._shares)
        slopes = np.linalg.lstsq(root[:, None] * x, root * product)[0]
        return product - x[:, : len(of_partners)] @ slopes[: len(of_partners)]

    def _pieces(self, covariate: str) -> list[_Piece]:
        pieces = []
        for block, behind in self._behind.items():
            positions = np.flatnonzero([covariate in found for found in behind])
            if not positions.size:
                continue
            columns = self._columns(block, positions)
            for k, position in enumerate(positions):
                factors = behind[position]
                if len(factors) > 1:
                    columns[:, k] = self._apart_from_partners(covariate, factors, columns[:, k])
            if not isinstance(block, Indexed):
                columns = columns - self._shares @ columns  # a large mean would cost digits
            pieces.append(_Piece(columns, self._run.draws.flat(block.name)[:, positions]))
        return pieces

    def variance_from(self, covariate: str) -> Floats:
        """Give, by draw, the variance over the sample of all that a covariate adds to the mean."""
        pieces = self._pieces(covariate)
        if not pieces:
            return np.zeros(np.prod(self._run.draws.shape))
        columns = _side_by_side([piece.columns for piece in pieces])
        coefficients = np.hstack([piece.coefficients for piece in pieces])
        second_moments = columns.T @ (sparse.diags_array(self._shares) @ columns)
        mean_square = ((coefficients @ second_moments) * coefficients).sum(axis=1)
        mean = coefficients @ (self._shares @ columns)
        return np.maximum(mean_square - mean**2, 0)

    def _variance(self, values: Floats) -> float:
        return float(self._shares @ (values - self._shares @ values) ** 2)

    def total_variance(self) -> float:
        """Give the response's variance on the model's scale, or that of the areas' own values."""
        run, sample = self._run, self._sample
        if run.data.is_area_level:  # whose responses also have their sampling errors
            theta = run.draws.theta(run.data.observations.area)
            return float(theta.var(axis=1).mean())
        family = sample.part.family
        if family.has_errors:
            return self._variance(sample.y)
        rows = sample.fitted_rows(run.draws.mean_of)
        latent = family.latent_variance(rows, family.values(run.draws.mean_of))
        return self._variance(rows.fitted[0] - sample.mean.offset) + float(latent[0])


def importance_table(run: Run, ci_prob: float) -> pd.DataFrame:
    """Make the table that `Fit.importance` returns."""
    covariates = run.data.parsed_formula.columns
    shares = np.zeros((len(covariates), np.prod(run.draws.shape)))
    with single_threaded_blas:
        for sample in run.samples:
            attribution = _Attribution(run, sample, covariates)
            total = attribution.total_variance() * len(run.samples)
            for k, covariate in enumerate(covariates):
                shares[k] += attribution.variance_from(covariate) / total
    tail = (1 - ci_prob) / 2
    quantiles = np.quantile(np.sqrt(shares), [0.5, tail, 1 - tail], axis=1)
    index = pd.Index(covariates, name="covariate")
    table = pd.DataFrame(quantiles.T, index, ["importance", "lower", "upper"])
    return table.sort_values("importance", ascending=False, kind="stable")
