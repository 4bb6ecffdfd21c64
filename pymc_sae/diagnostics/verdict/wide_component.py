"""Whether a few wild units drive a target, through a mixture's wide component or a long tail."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import counted, figure
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.constants.verdict import (
    MATERIAL_SHIFT,
    MOST_CHANGE_BY_TAIL,
    MOST_CHANGE_BY_WILD_ERRORS,
)
from pymc_sae.data.regression.robust import robust_range, robust_sd
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.diagnostics.verdict.wild_errors import typical_errors, wild_rows
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.summaries import ONE_SD
from pymc_sae.estimation.targets.target import MEAN, Target

_CHECK = "wide_component"


def _shift_of_the_mean(case: Case, capped_errors: SampleErrors) -> tuple[float, float]:
    """Give how far capping the errors moves the table's overall mean, and a typical area's SD."""
    mean_draws = case.answers.companions[0]
    mass = case.answers.companion_groups.mass
    overall = np.median(mean_draws @ mass) / mass.sum()
    shift = abs(overall - case.replicates(capped_errors).in_a_population(MEAN))
    lower, upper = np.quantile(mean_draws, ONE_SD, axis=0)
    return float(shift), float(np.median(upper - lower) / 2)


def _allowed_change(case: Case, target: Target, with_cap: float, has_wild_errors: bool) -> float:
    """Give how far the largest errors may move a target's overall figure from ``with_cap``."""
    scale = abs(with_cap)
    if target.kind in ("mean", "total"):  # which may be near 0
        scale = max(scale, robust_sd(case.run.data.units.raw))
    share = MOST_CHANGE_BY_WILD_ERRORS if has_wild_errors else MOST_CHANGE_BY_TAIL
    if target is case.target:
        return max(share * scale, MATERIAL_SHIFT * case.sd)
    return share * scale


def _failure(
    case: Case, target: Target, suspects: Ints, with_cap: float, without_cap: float
) -> Finding:
    tail = "The mixture's wide component" if case.run.family.is_mixture else "The errors' long tail"
    subject = "mean" if target.kind in ("mean", "total") else "figure"
    change = abs(without_cap - with_cap)
    return Finding(
        _CHECK,
        f"{tail} rests on {counted(len(suspects), 'sampled unit')}, and it "
        "drives this target, since census units are predicted with errors as wild.",
        f"It takes the overall {subject} from about {figure(with_cap, change)} to about "
        f"{figure(without_cap, change)}.",
        'Correct any mistake. Then pass errors="sample" to estimates, which predicts no error '
        "beyond the sample's own.",
        case.rows_to_check(suspects),
    )


def _wide_finding(case: Case) -> Finding:
    """Compare the overall figure under the family's errors with that under capped sample errors."""
    run = case.run
    errors = typical_errors(run)
    sizes = np.abs(errors - np.median(errors)) / (robust_sd(errors) or 1)
    if sizes.max() <= USUAL_CUT:
        return Finding.passed(_CHECK, "largest error, in robust SDs", sizes.max(), USUAL_CUT)
    rows = run.samples[0].rows
    wild = wild_rows(rows, sizes)
    has_wild_errors = len(wild) > 0

    # The mean stands in for a target that has no value on the sample.
    target = case.target if case.gap is not None else MEAN
    without_cap = case.replicates(None).in_a_population(target)
    # The cap serves this comparison alone, and changes no estimate.
    capped_errors = SampleErrors(run, np.empty(0, int), robust_range(errors, USUAL_CUT))
    with_cap = case.replicates(capped_errors).in_a_population(target)
    change = abs(without_cap - with_cap)
    limit = _allowed_change(case, target, with_cap, has_wild_errors)

    if change > limit and run.data.response.kind != "identity" and case.answers.companions:
        # Pooled replicates count a few extreme draws in full, and the table's medians do not.
        shift, sd = _shift_of_the_mean(case, capped_errors)
        if shift <= MATERIAL_SHIFT * sd:
            return Finding.passed(_CHECK, "change in the overall mean", shift, MATERIAL_SHIFT * sd)
    measure = "change in the overall figure"
    if change <= limit:
        return Finding.passed(_CHECK, measure, change, limit)
    suspects = wild if has_wild_errors else np.sort(rows[sizes > USUAL_CUT])
    return _failure(case, target, suspects, with_cap, without_cap).measured(measure, change, limit)


def wide_findings(case: Case) -> Iterator[Finding]:
    """Check a target that is predicted with a long-tailed family's errors, and is moved by them."""
    run = case.run
    if case.errors or not run.family.has_errors:
        return
    if run.family.resists_outliers and case.target.has_tail and run.data.has_census:
        yield _wide_finding(case)
