"""Simulating cells of many units, for a yes or no, a count or categories.

A cell's units have the same chances, so the number at each value is binomial, and the total of
their counts is negative binomial. The work does not grow with their number.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.prediction import EFFECT_NODES, MOST_JOINT_EFFECT_NODES
from pymc_sae.estimation.prediction.census.discrete_loop import DiscreteLoop
from pymc_sae.estimation.prediction.census.hashing import HashedNoise, scrambled, unit_keys
from pymc_sae.estimation.prediction.census.plain_loop import Measure, PartRows
from pymc_sae.estimation.prediction.census.posterior import (
    KNOWN_CLUSTER,
    UNNAMED_CLUSTER,
    CensusUnits,
)
from pymc_sae.estimation.targets.measures import EQUAL, POVERTY, unit_values
from pymc_sae.sampling.contract import some_draws
from pymc_sae.structure.families import Multinomial, NegativeBinomial
from pymc_sae.structure.families.base import FittedRows, Values
from pymc_sae.structure.families.count_quantiles import binomial_quantiles

_FEWEST_NODES_EACH = 3  # of several effects' product rule, which has their kurtosis from here on
_TOTALS = ("mean", "total")
# Each gives a cell further random numbers, which no other use of the cell's key shares.
_FRACTION_SALT = np.uint64(0xE7037ED1A0B428DB)
_TOTAL_SALT = np.uint64(0x589965CC75374CC3)


@functools.cache
def effect_nodes(n_effects: int) -> tuple[Floats, Floats]:
    """Return (node, effect) values and their weights, for averaging over independent normals."""
    n_each = min(int(MOST_JOINT_EFFECT_NODES ** (1 / n_effects)), EFFECT_NODES)
    if n_each >= _FEWEST_NODES_EACH:
        nodes, weights = special.roots_hermitenorm(n_each)
        places = np.array(list(itertools.product(range(n_each), repeat=n_effects)))
        return nodes[places], (weights / weights.sum())[places].prod(axis=1)
    # Each effect takes the same normal scores in another order, with their mirror images.
    n_pairs = MOST_JOINT_EFFECT_NODES // 2
    lattice = stats.qmc.LatinHypercube(n_effects, scramble=False, rng=0).random(n_pairs)
    scores = special.ndtri(np.concatenate([lattice, 1 - lattice]))
    return scores / scores.std(axis=0), np.full(2 * n_pairs, 1 / (2 * n_pairs))


class _CellPredictor(NamedTuple):
    """One part's (draw, cell) linear predictor."""

    fitted: Floats
    unit_sd: Floats | None  # by draw: of a cluster effect that each unit draws for itself


def _averaged(function: Callable[[list[Floats]], Any], predictors: list[_CellPredictor]) -> Floats:
    """Average a function of linear predictors over the effects that units draw for themselves."""
    if predictors[0].unit_sd is None:
        return np.asarray(function([predictor.fitted for predictor in predictors]))
    average: Any = 0.0
    for scores, weight in zip(*effect_nodes(len(predictors)), strict=True):
        shifted = [
            fitted + unit_sd * score
            for (fitted, unit_sd), score in zip(predictors, scores, strict=True)
        ]
        average = average + weight * np.asarray(function(shifted))
    return np.asarray(average)


def _tallies(noise: HashedNoise, n_units: Floats, chances: Iterable[Floats]) -> Iterator[Floats]:
    """Yield how many units take each of some values: a binomial share of those that are left."""
    units_left = n_units
    chance_left: Any = 1.0
    for chance in chances:
        share = chance / np.maximum(chance_left, chance + 1e-300)
        tally = binomial_quantiles(noise.uniform(), units_left, share)
        yield tally
        units_left = units_left - tally
        chance_left = chance_left - chance
        if not units_left.any():
            return


def _sums_over_values(
    values: Iterable[float], tallies: Iterable[Floats], measures: list[Measure]
) -> list[Any]:
    """Sum each measure over the units, given how many take each value."""
    sums: list[Any] = [0.0 for _ in measures]
    for value, tally in zip(values, tallies, strict=False):  # the tallies may end early
        for k, (kind, argument) in enumerate(measures):
            sums[k] = sums[k] + tally * unit_values(kind, argument, np.array(value))
    return sums


@dataclass(frozen=True)
class _Cells:
    """A few cells in a few draws, each with a whole number of units."""

    predictors: list[_CellPredictor]  # by part
    n_units: Floats
    draw_keys: Any
    keys: Any

    def noise(self, salt: Any = np.uint64(0)) -> HashedNoise:  # noqa: B008
        return HashedNoise(self.draw_keys, scrambled(self.keys + salt))


@dataclass(frozen=True)
class DiscreteCells(DiscreteLoop):
    """The `Simulator` for a table of cells. It gives only sums."""

    def _predictor(self, rows: PartRows, keys: Any, draws: slice) -> _CellPredictor:
        clusters = rows.part.clusters
        if clusters is None or not (rows.new_cluster == UNNAMED_CLUSTER).any():
            return _CellPredictor(self.linear_predictor(rows, keys, draws), None)
        # The census has no column of clusters, so a cell's units lie in many.
        without_effects = rows._replace(new_cluster=np.full_like(rows.new_cluster, KNOWN_CLUSTER))
        unit_sd = np.sqrt(self.posterior.draws[clusters.variance][draws, None])
        return _CellPredictor(self.linear_predictor(without_effects, keys, draws), unit_sd)

    def _chance_of_yes(self, cells: _Cells) -> Floats:
        """Return the chance of the higher of two values, or of passing a hurdle."""
        expected = self.posterior.structure.parts[-1].family.expected
        return _averaged(lambda log_odds: expected(log_odds[0]), cells.predictors[-1:])

    def _sums_of_few_values(self, cells: _Cells, measures: list[Measure]) -> list[Floats]:
        structure = self.posterior.structure
        family = structure.main.family
        if isinstance(family, Multinomial):
            values = structure.categories
            chances = list(_averaged(family.chances, cells.predictors)[:-1])
        else:
            values = structure.levels[::-1]
            chances = [self._chance_of_yes(cells)]
        tallies = list(_tallies(cells.noise(), cells.n_units, chances))
        tallies.append(cells.n_units - sum(tallies))
        return _sums_over_values(values, tallies, measures)

    def _chances_of_counts(self, cells: _Cells, parameters: Values) -> Iterator[Floats]:
        """Yield the chances of 0, 1, 2 and so on."""
        structure = self.posterior.structure
        family = structure.main.family
        chance_of_main: Any = 1.0
        if structure.hurdle is not None:
            chance_of_main = self._chance_of_yes(cells)
            yield 1 - chance_of_main

        def chance(count: int, log_means: list[Floats]) -> Floats:
            rows = FittedRows(np.array(float(count)), log_means[0], np.zeros(1), np.zeros(1))
            return np.exp(family.log_likelihood(rows, parameters))

        for count in itertools.count():
            yield chance_of_main * _averaged(functools.partial(chance, count), cells.predictors[:1])

    def _total_counts(self, cells: _Cells, parameters: Values) -> Floats:
        structure = self.posterior.structure
        family = structure.main.family
        assert isinstance(family, NegativeBinomial)
        noise = cells.noise(_TOTAL_SALT)
        n_main = cells.n_units
        if structure.hurdle is not None:
            n_main = binomial_quantiles(noise.uniform(), n_main, self._chance_of_yes(cells))
        fitted, unit_sd = cells.predictors[0]
        effect_variance = 0.0 if unit_sd is None else unit_sd**2
        totals = family.simulate_totals(noise, fitted, n_main, effect_variance, parameters)
        return totals + n_main * structure.least_main_count

    def _sums_of_counts(self, cells: _Cells, measures: list[Measure], draws: slice) -> list[Floats]:
        """Sum the counts themselves, or a measure that is 0 for every count above its argument."""
        family = self.posterior.structure.main.family
        parameters = family.values(some_draws(self.posterior.draws, draws))
        of_small_counts = [measure for measure in measures if measure.kind not in _TOTALS]
        if any(measure.kind not in (EQUAL, *POVERTY) for measure in of_small_counts):
            raise ValueError("this measure of a count cannot be summed over a cell")

        sums: Iterator[Floats] = iter(())
        if of_small_counts:
            largest = max(measure.argument.max() for measure in of_small_counts)
            values = range(max(int(largest), 0) + 1)
            chances = self._chances_of_counts(cells, parameters)
            tallies = _tallies(cells.noise(), cells.n_units, chances)
            sums = iter(_sums_over_values(values, tallies, of_small_counts))
        return [
            self._total_counts(cells, parameters) if measure.kind in _TOTALS else next(sums)
            for measure in measures
        ]

    def _sums(self, cells: _Cells, measures: list[Measure], draws: slice) -> list[Floats]:
        if self.posterior.structure.main.family.is_count:
            return self._sums_of_counts(cells, measures, draws)
        return self._sums_of_few_values(cells, measures)

    def row_sums(
        self,
        units: CensusUnits,
        replayed: list[PartRows],
        rows: slice,
        draws: slice,
        measures: list[Measure],
    ) -> list[Floats]:
        """Return, for each measure, its (draw, cell) sums over the units of a few cells."""
        keys = unit_keys(units.position[rows])
        draw_keys = self.posterior.keys[draws]
        predictors = [self._predictor(part.take(rows), keys, draws) for part in replayed]
        fractions, whole_numbers = np.modf(units.n_units[rows])
        sums = self._sums(_Cells(predictors, whole_numbers, draw_keys, keys), measures, draws)
        if not fractions.any():
            return sums

        # What is left of a fractional count is one more unit, which weighs that much.
        one_more = _Cells(predictors, np.ones(len(keys)), draw_keys, keys + _FRACTION_SALT)
        of_one_more = self._sums(one_more, measures, draws)
        return [whole + fractions * more for whole, more in zip(sums, of_one_more, strict=True)]
