"""A response that counts events, and each unit's exposure to them."""

import numpy as np

from pymc_sae._runtime.arrays import Bools
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError


def _refuse_values(survey: Survey, is_wrong: Bools, fault: str, advice: str) -> None:
    if not is_wrong.any():
        return
    units = survey.observations
    values = (f"{value:.10g}" for value in units.raw[is_wrong])
    raise DataError(
        f"The response {quoted(survey.response.column)} is a count, but is {fault} in "
        f"{counted(int(is_wrong.sum()), 'row')} ({listing(units.row_names[is_wrong])}), where it "
        f"is {listing(values, quote=False)}. {advice}"
    )


def check_counts(survey: Survey) -> None:
    """Refuse a response that cannot be a count of events in the units' exposures."""
    response = survey.response
    units = survey.observations
    if survey.is_categorical:
        raise DataError(f"The response {quoted(response.column)} holds categories, not counts.")
    if response.kind != "identity" or response.chosen:
        raise DataError(
            f"A count is modelled as it stands. Write {response.as_written} alone on the left of "
            "the formula."
        )
    _refuse_values(
        survey,
        units.raw < 0,
        "negative",
        'Correct that. If it is a code for no answer, blank it and pass missing="drop".',
    )
    _refuse_values(
        survey,
        units.raw != np.round(units.raw),
        "not a whole number",
        "Give the number of events, and not a rate or an imputed average.",
    )
    if units.exposure is not None:
        _refuse_values(
            survey,
            (units.raw > 0) & (units.exposure == 0),
            f"above 0 with an exposure ({quoted(survey.exposure)}) of 0",
            "No event can happen without exposure, so correct one or the other.",
        )


def check_exposures(survey: Survey) -> None:
    """Refuse exposures that leave a rate undefined."""
    areas = survey.areas
    units = survey.observations
    assert areas.exposure is not None and units.exposure is not None
    if not units.exposure.any():
        raise DataError(f"The exposure {quoted(survey.exposure)} is 0 in every row of the sample.")
    if not areas.exposure.all():
        raise DataError(
            f"The exposure {quoted(survey.exposure)} is 0 in every census row of "
            f"{listing(areas.labels[areas.exposure == 0])}, so there is no rate to estimate. "
            "Correct that, or leave the area out of both tables."
        )
