"""The changes of large groups, against the survey's own.

Each area's change is shrunk toward the common one. In a region that changed together those errors
add up, while the region's direct estimate may be precise.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import figure, listing
from pymc_sae.constants.verdict import MATERIAL_SHIFT, OVERALL_TEST_COVERAGE
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.diagnostics.verdict.model_fit import SHIFT
from pymc_sae.errors import DataError
from pymc_sae.estimation.changes import Span, paired_groups
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.results.finding import Finding

_CHECK = "group_changes"
_Z_OF_THE_INTERVALS = float(special.ndtri(0.5 + OVERALL_TEST_COVERAGE / 2))


def _applies(case: Case, span: Span) -> bool:
    groups = case.answers.groups
    is_of_large_groups = groups.labels.nlevels > 1 and len(groups.labels) < len(
        case.run.data.areas.n
    )
    has_direct = case.run.data.observed is not None and case.is_comparable_with_direct
    adds_up = case.target.adds_up or case.target.is_ratio
    return is_of_large_groups and has_direct and adds_up and not span.has_forecast


def group_change_findings(case: Case, span: Span, sd: float) -> Iterator[Finding]:
    """Test the group whose change is furthest from its direct one. ``sd`` is a typical change's."""
    if not _applies(case, span):
        return
    groups = case.answers.groups
    try:
        with without_notices():
            direct = direct_table(case.trusted, case.target, groups, OVERALL_TEST_COVERAGE)
            labels, at_start, at_end = paired_groups(groups, span)
    except DataError:  # the sample does not say which group a unit is in
        return
    estimate, lower, upper = direct[["estimate", "lower", "upper"]].to_numpy(float).T
    # Widened for its degrees of freedom, and for a rate of 0.
    test_sd = np.maximum(upper - estimate, estimate - lower) / _Z_OF_THE_INTERVALS
    levels = case.answer.summary["estimate"]
    model = levels[at_end] - levels[at_start]
    survey = estimate[at_end] - estimate[at_start]
    gap_sd = np.hypot(test_sd[at_start], test_sd[at_end])
    is_tested = (gap_sd > 0) & np.isfinite(model - survey)
    if not is_tested.any():
        return
    z = np.divide(np.abs(model - survey), gap_sd, out=np.zeros(len(labels)), where=is_tested)
    z_limit = float(-special.ndtri((1 - OVERALL_TEST_COVERAGE) / (2 * is_tested.sum())))
    worst = int(np.argmax(z))
    if z[worst] <= z_limit:
        measure = "largest gap from a group's direct change, in standard errors"
        yield Finding.passed(_CHECK, measure, z[worst], z_limit)
        return
    finding = Finding(
        _CHECK,
        f"The model and the survey disagree on the change in {listing(labels[z > z_limit])}. At "
        f"worst the model gives {figure(model[worst], gap_sd[worst])}, and the survey "
        f"{figure(survey[worst], gap_sd[worst])}.",
        "Areas that changed together have been shrunk toward the common change.",
        "Add Neighbours or Surface as a term, or benchmark to these groups' direct estimates.",
    )
    for_each_unit = groups.mass[at_start[worst]] if case.target.is_total else 1.0
    bias = abs(model[worst] - survey[worst]) / for_each_unit
    yield weighed(finding, SHIFT, bias / sd if sd > 0 else np.inf, MATERIAL_SHIFT)
