"""What the values that were set aside would do to a target, if they are real."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import sum_by
from pymc_sae._runtime.present.text import counted, figure, quoted
from pymc_sae.constants.verdict import MISTAKE_SHIFT_LIMIT
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.weights import comparable, target_weights
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.set_aside_note import MistakeEffect, effect_on
from pymc_sae.estimation.targets.poverty_lines import sample_lines
from pymc_sae.estimation.targets.target import MEAN

_MEASURE = "shift from values set aside, in standard errors"


def _worst_group(case: Case) -> tuple[float, int]:
    """Find the estimate that would move most if its mistakes kept their values.

    Return the shift in its standard errors, and its group's position.
    """
    assert case.errors is not None
    data = comparable(case.run.data)
    groups = case.answers.groups
    target = case.target
    if not target.adds_up:
        return 0.0, 0
    rows = case.errors.set_aside
    try:
        group = groups.of_units(data)[rows]
        lines = sample_lines(data, target)
    except DataError:  # the sample does not say which groups its units are in
        return 0.0, 0
    values = target.values(data.units.raw[None], target_weights(data), lines)[0, rows]
    estimates = case.column("estimate")
    sds = case.column("sd")
    masses = 1.0 if data.units.mass is None else data.units.mass[rows]
    excess = sum_by(group, masses * (values - estimates[group]), len(estimates))
    shifts = np.abs(excess) / groups.mass
    standardised = np.divide(shifts, sds, out=np.zeros(len(sds)), where=sds > 0)
    return float(standardised.max()), int(standardised.argmax())


def _overall_shift(effect: MistakeEffect, model_sd: float) -> tuple[float, float]:
    """Give the overall figure's shift in standard errors, and that standard error.

    It is the smaller of the survey's and the model's.
    """
    sd = min((error for error in (effect.sd, model_sd) if error > 0), default=0.0)
    if sd > 0:
        return abs(effect.size) / sd, sd
    shift = np.inf if effect.size else 0.0
    return shift, sd


def mistake_findings(case: Case, overall: dict[str, float]) -> Iterator[Finding]:
    """Hold the target against the survey as it was given."""
    errors = case.errors
    if errors is None or not case.predictor.reports_mistakes:
        return
    rows = errors.set_aside
    if not len(rows):
        yield Finding.passed("mistakes", _MEASURE, 0, MISTAKE_SHIFT_LIMIT)
        return

    effect = effect_on(errors, case.target)
    model_sd = overall.get("sd", np.nan)
    subject = "overall figure"
    if effect is None:  # the target has no value on the sample, so the mean stands in
        effect = effect_on(errors, MEAN)
        model_sd = np.nan
        subject = "overall mean"
    assert effect is not None
    overall_shift, sd = _overall_shift(effect, model_sd)
    group_shift, group = _worst_group(case)

    them = "it" if len(rows) == 1 else "them"
    if overall_shift <= MISTAKE_SHIFT_LIMIT < group_shift:
        consequence = (
            f"With {them}, the estimate for {quoted(case.answers.groups.labels[group])} would "
            f"move by about {group_shift:.1f} of its standard errors."
        )
    else:
        change = abs(effect.size)
        consequence = (
            f"The survey's {subject} is {figure(effect.as_given, change)} as it was given, and "
            f"{figure(effect.without, change)} without {them}, against a standard error of "
            f"{figure(sd)}."
        )
    benchmark = case.answer.figures
    if benchmark is not None and benchmark.same_survey:
        consequence += f" The direct benchmark includes {them}, and so puts {them} back."
    finding = Finding(
        "mistakes",
        f"The model set aside {counted(len(rows), 'sampled value')} as far apart from all others.",
        consequence,
        "Correct or remove each mistake, and fit again. If the values are real, pass "
        "error_cut=None to estimates.",
        case.rows_to_check(rows),
    )
    yield weighed(finding, _MEASURE, max(overall_shift, group_shift), MISTAKE_SHIFT_LIMIT)
