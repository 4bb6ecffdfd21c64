"""Whether the largest responses were replaced by one value."""

import numpy as np

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.data_checks import (
    TOP_CODE_COUNT_RATIO,
    TOP_CODE_FEWEST_UNITS,
    TOP_CODE_LEAST_SHARE,
    TOP_CODE_MOST_SCORE_VALUES,
    TOP_CODE_NEIGHBOURS,
)
from pymc_sae.data.survey import Survey


def notice_top_code(survey: Survey) -> None:
    """Warn if the largest response is shared by far more units than the values just under it."""
    values, counts = np.unique(survey.units.raw, return_counts=True)
    if len(values) <= TOP_CODE_MOST_SCORE_VALUES:
        return
    areas_at_top = np.unique(survey.units.area[survey.units.raw == values[-1]])
    counts_below_top = counts[:-1][-TOP_CODE_NEIGHBOURS:]
    least_count = max(
        TOP_CODE_FEWEST_UNITS,
        TOP_CODE_LEAST_SHARE * counts.sum(),
        TOP_CODE_COUNT_RATIO * np.mean(counts_below_top),
    )
    if len(areas_at_top) > 1 and counts[-1] >= least_count:
        notify(
            f"{quoted(survey.response.column)} looks top-coded: {counts[-1]:,} of the "
            f"{counts.sum():,} sampled units have its largest value, {values[-1]:.10g}. If their "
            "true values are higher, then means, totals and Ginis will be too low. Use the uncoded "
            "values, or publish rates and quantiles below the code."
        )
