"""`SAEData`: the public front of a `Survey`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.text import counted, printable
from pymc_sae.data.area_level.kinds import kind_words
from pymc_sae.data.sample.replicate_columns import describe_replicates
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError


@dataclass(frozen=True, eq=False, repr=False)
class SAEData:
    """Checked data, which are immutable. Made by `prepare` or `prepare_areas`."""

    _survey: Survey

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._survey.formula

    @property
    def coefs(self) -> tuple[str, ...]:
        """The names of the design columns."""
        return self._survey.coefs

    @property
    def areas(self) -> pd.Index:
        """The area labels, in the population table's order."""
        return self._survey.places.copy()

    @property
    def periods(self) -> pd.Index | None:
        """The periods in their order, if the data have any."""
        periods = self._survey.periods
        return None if periods is None else periods.labels.copy()

    def __repr__(self) -> str:
        survey = self._survey
        counts = survey.information
        areas = f"{survey.sampled_areas_words} ({survey.places.name})"
        periods = "" if survey.periods is None else f"\n{survey.periods.words}"
        if survey.area_table is not None:
            estimates = kind_words(survey.area_table.kind, survey.bounds)
            return printable(
                f"SAEData: {self.formula}\nDirect estimates of {estimates} in {areas}{periods}"
            )
        design = []
        if survey.clusters is not None:
            design.append(counted(len(survey.clusters), "cluster"))
        if survey.has_units and survey.units.stratum is not None and survey.design.get("strata"):
            strata = len(set(survey.units.stratum.tolist()))
            design.append("1 stratum" if strata == 1 else f"{strata:,} strata")
        text = (
            f"SAEData: {self.formula}\n{counted(counts.n, 'sampled unit')} in {areas}, "
            f"with {survey.population_words}{periods}"
        )
        if design:
            text += f"\nThe design has {' and '.join(design)}"
        replicates = describe_replicates(survey.design)
        if replicates:
            text += f"\nDirect standard errors come from {replicates}"
        return printable(text)


def survey_of(data: Any) -> Survey:
    """Return what is behind prepared data, or refuse what did not come from `prepare`."""
    if not isinstance(data, SAEData):
        raise DataError(
            "data must come from sae.prepare(formula, sample, ...) or sae.prepare_areas, not be a "
            f"{type(data).__name__}."
        )
    return data._survey  # noqa: SLF001
