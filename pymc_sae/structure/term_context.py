"""What a term may learn from: the sample, and the population's means by area."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.automatic import MOST_WALK_WAVES
from pymc_sae.constants.space import SHARED_TREND_WAVES
from pymc_sae.data.periods.panel import Periods
from pymc_sae.data.population.added_columns import AddedColumn, population_levels, sample_values
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.mentions import mentioned_columns
from pymc_sae.structure.blocks import Rows, unit_variance
from pymc_sae.structure.population import Population, sample_rows
from pymc_sae.structure.priors import Autoregression
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.tables.labels import label_text, loose_name


def _comparable(name: str) -> str:
    """Drop a name's backticks, and its differences of case and spacing."""
    return loose_name(name.replace("`", ""))


def _leading_waves(centred_root: Floats, most: int) -> Floats:
    """Give a centred walk's principal components, each times its SD. The last has none."""
    waves, sds, _ = np.linalg.svd(centred_root)
    kept = slice(min(len(sds) - 1, most))
    return waves[:, kept] * sds[kept]


class AddedColumns:
    """The columns that terms have asked for beyond the design, with the sample's values."""

    def __init__(self, survey: Survey, reshaping: Reshaping | None) -> None:
        self.survey = survey
        self.reshaping = reshaping
        self.columns: list[AddedColumn] = []
        self.by_term: dict[Any, Any] = {}  # what terms have worked out for an earlier part

    def position(self, column: AddedColumn) -> int:
        """Read a column if it is new, and give its position among those of `Rows`."""
        if column not in self.columns:
            units = self.survey.observations
            values = sample_values(self.survey, column)[:, None]
            added = values if units.added is None else np.hstack([units.added, values])
            self.survey = replace(self.survey, observed=replace(units, added=added))
            self.columns.append(column)
        return len(self.survey.coefs) + self.columns.index(column)

    @property
    def population(self) -> Population:
        """The population, with these columns."""
        return Population(self.survey, self.reshaping, tuple(self.columns))


class TermContext:
    """The rows and the response of one part of a model.

    Attributes
    ----------
    y : numpy.ndarray
        The response on the model's scale, winsorised.
    scale : float
        Its SD, in which the priors of blocks that go to the mean are stated.
    change_unit : float
        That in which the priors of the areas' changes over time are stated. By default, the same.
    proper : bool
        Whether the regression and the area effects must have proper priors.
    """

    def __init__(
        self, added: AddedColumns, chosen: Ints, y: Floats, scale: float | None, proper: bool
    ) -> None:
        self._added = added
        self._chosen = chosen
        self.proper = proper
        self.y = winsorised(y)
        self.scale = scale or float(self.y.std()) or float(np.abs(y).max()) or 1.0
        self.change_unit = self.scale

    @property
    def survey(self) -> Survey:
        """The data."""
        return self._added.survey

    @property
    def rows(self) -> Rows:
        """The part's units, in an order that does not depend on the table's."""
        return sample_rows(self.survey).take(self._chosen)

    @property
    def lasting_areas(self) -> dict[str, Any]:
        """The fields of a block that has a coefficient for each area, the same in every period."""
        if self.survey.periods is None:
            return {"labels": self.area_labels, "shared_dim": "area", "constants": {}}
        labels, place = self.survey.sorted_places
        return {"labels": labels, "constants": {"place": place}}

    @property
    def area_labels(self) -> tuple[str, ...]:
        """The areas, as text."""
        return tuple(map(label_text, self.survey.areas.labels))

    @property
    def periods(self) -> Periods:
        """The periods, for a term that only such data get."""
        assert self.survey.periods is not None
        return self.survey.periods

    def lasting(self, by_area: Floats) -> Floats:
        """Average over any periods. What describes an area would else make its changes noisy."""
        periods = self.survey.periods
        return by_area if periods is None else periods.lasting(by_area)

    def walks(self, scale: float, count: int = 1) -> Autoregression:
        """Give the prior of random walks over the periods."""
        times = self.periods.times
        return Autoregression.walks(scale, times, times[self.periods.is_surveyed], count)

    def walk_basis(self) -> Floats:
        """Give (period, wave) columns that make a walk of variance 1, about its surveyed mean."""
        root = self.walks(1.0).root()
        root -= root[self.periods.is_surveyed].mean(axis=0)
        basis = _leading_waves(root, MOST_WALK_WAVES)
        return basis / unit_variance(basis[self.periods.is_surveyed])[1]

    def slowest_waves(self) -> Floats:
        """Give, by area, the slowest waves of a walk on the surveys, with a total variance of 1.

        A period with no survey lies between its two neighbours, or repeats the nearest.
        """
        periods = self.periods
        root = self.walks(1.0).root()[periods.is_surveyed]
        basis = _leading_waves(root - root.mean(axis=0), SHARED_TREND_WAVES)
        times = periods.times[periods.of_area]
        by_area = [np.interp(times, periods.times[periods.is_surveyed], wave) for wave in basis.T]
        return np.column_stack(by_area) / unit_variance(basis)[1]

    def once(self, term: Any, work_out: Callable[[], Any]) -> Any:
        """Work something out for a term, unless an earlier part of the model has."""
        if term not in self._added.by_term:
            self._added.by_term[term] = work_out()
        return self._added.by_term[term]

    @cached_property
    def sources(self) -> list[list[str]]:
        """The table columns behind each design column."""
        columns = self.survey.parsed_formula.columns
        return [mentioned_columns(coef, columns) for coef in self.survey.coefs]

    @cached_property
    def varying(self) -> list[int]:
        """The design columns that are not constant."""
        return np.flatnonzero(np.ptp(self.rows.x, axis=0) > 0).tolist()

    @cached_property
    def pilot(self) -> Floats:
        """Coefficients of the design columns, from a quick ridge regression."""
        return ridge(self.rows.x, self.y)

    def name_of(self, position: int) -> str:
        """Name a column of `Rows`."""
        return (*self.survey.coefs, *(column.name for column in self._added.columns))[position]

    def numbers(self, name: str) -> list[int]:
        """Find the design columns that a name stands for, or else read it from the tables."""
        self._refuse_response(name)
        wanted = _comparable(name)
        named = [k for k, coef in enumerate(self.survey.coefs) if _comparable(coef) == wanted]
        derived = [
            k for k, names in enumerate(self.sources) if list(map(loose_name, names)) == [wanted]
        ]
        return named or derived or [self._added.position(AddedColumn(name))]

    def number(self, name: str) -> int:
        """Find the one design column that a name stands for, or else read it from the tables."""
        positions = self.numbers(name)
        return positions[0] if len(positions) == 1 else self._added.position(AddedColumn(name))

    def plain_number(self, name: str) -> int:
        """Read a column as it stands in the tables, whatever the formula does with it."""
        self._refuse_response(name)
        return self._added.position(AddedColumn(name))

    def population_moments(self, names: list[str]) -> tuple[Floats, Floats]:
        """Give some columns' (area, column) means and SDs, from the population table alone."""
        for name in names:
            self._refuse_response(name)
        population = Population(self.survey, added=[AddedColumn(name) for name in names])

        def values(rows: Rows) -> Floats:
            assert rows.added is not None
            return rows.added

        means = population.area_means(values)
        variances = population.area_means(lambda rows: (values(rows) - means[rows.area]) ** 2)
        return means, np.sqrt(variances)

    def positive_number(self, name: str) -> int:
        """Read a column as it stands in the tables, where it must be positive."""
        self._refuse_response(name)
        return self._added.position(AddedColumn(name, positive=True))

    def labels(self, name: str) -> tuple[int, tuple[str, ...]]:
        """Read a column of labels; give its position, and the population's labels."""
        self._refuse_response(name)
        levels = population_levels(self.survey, name)
        return self._added.position(AddedColumn(name, levels)), levels

    def area_means(self, position: int) -> Floats:
        """Give a column's population mean in each area."""
        if position < len(self.survey.coefs):
            return self.survey.areas.means[:, position]
        return self._added.population.area_means(lambda rows: rows.column(position)[:, None])[:, 0]

    def _refuse_response(self, name: str) -> None:
        if loose_name(name) == loose_name(self.survey.response.column):
            raise DataError(f"{quoted(name)} is the response, so it cannot explain itself.")
