"""What a term may learn from: the sample, and the population's means by area."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.population.added_columns import AddedColumn, population_levels, sample_values
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.population import Population, sample_rows
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.tables.labels import label_text, loose_name


def _mentions(coef: str, column: str) -> bool:
    """Tell whether a design column's name has a table column as a variable."""
    without_levels = re.sub(r"\[.*?\]", "", coef)
    # A whole word, and neither an attribute nor a function that is called.
    return bool(re.search(rf"(?<![\w.]){re.escape(column)}(?![\w.(])", without_levels))


def _comparable(name: str) -> str:
    """Drop a name's backticks, and its differences of case and spacing."""
    return loose_name(name.replace("`", ""))


class AddedColumns:
    """The columns that terms have asked for beyond the design, with the sample's values."""

    def __init__(self, survey: Survey, reshaping: Reshaping | None) -> None:
        self.survey = survey
        self.reshaping = reshaping
        self.columns: list[AddedColumn] = []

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

    @property
    def survey(self) -> Survey:
        """The data."""
        return self._added.survey

    @property
    def rows(self) -> Rows:
        """The part's units, in an order that does not depend on the table's."""
        return sample_rows(self.survey).take(self._chosen)

    @property
    def area_labels(self) -> tuple[str, ...]:
        """The areas, as text."""
        return tuple(map(label_text, self.survey.areas.labels))

    @cached_property
    def sources(self) -> list[list[str]]:
        """The table columns behind each design column."""
        columns = parse_formula(self.survey.formula, of_areas=self.survey.is_area_level).columns
        return [
            [column for column in columns if _mentions(coef, column)] for coef in self.survey.coefs
        ]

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
