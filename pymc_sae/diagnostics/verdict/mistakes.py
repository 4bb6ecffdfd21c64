"""What the values that were set aside would do to a target, if they are real."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import sum_by
from pymc_sae._runtime.present.text import counted, figure, quoted
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.estimates import comparable, target_weights
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.set_aside_note import Effect, effect_on
from pymc_sae.estimation.targets.poverty_lines import sample_lines
from pymc_sae.estimation.targets.target import MEAN

_MEASURE = "shift from values set aside, in standard errors"
_LIMIT = 1.0


def _worst_group(case: Case) -> tuple[float, int]:
    """Give the most that one estimate would move if its mistakes kept their values, and which."""
    assert case.errors is not None
    data, groups, target = comparable(case.run.data), case.answers.groups, case.target
    if not target.adds_up:
        return 0.0, 0
    rows = case.errors.set_aside
    try:
        group = groups.of_units(data)[rows]
        lines = sample_lines(data, target)
    except DataError:  # the sample does not say which groups its units are in
        return 0.0, 0
    values = target.values(data.units.raw[None], target_weights(data), lines)[0, rows]
    means, sds = case.column("estimate"), case.column("sd")
    masses = 1.0 if data.units.mass is None else data.units.mass[rows]
    shifts = np.abs(sum_by(group, masses * (values - means[group]), len(means))) / groups.mass
    in_errors = np.divide(shifts, sds, out=np.zeros(len(sds)), where=sds > 0)
    return float(in_errors.max()), int(in_errors.argmax())


def _overall_shift(effect: Effect, model_sd: float) -> tuple[float, float]:
    """Give the overall figure's shift in standard errors, and that error."""
    sd = min((error for error in (effect.sd, model_sd) if error > 0), default=0.0)
    if not sd:
        return np.inf if effect.size else 0.0, sd
    return abs(effect.size) / sd, sd


def mistake_findings(case: Case, overall: dict[str, float]) -> Iterator[Finding]:
    """Hold the target against the survey as it was given."""
    errors, subject = case.errors, "overall figure"
    if errors is None:
        return
    rows = errors.set_aside
    if not len(rows):
        yield Finding.passed("mistakes", _MEASURE, 0, _LIMIT)
        return
    effect, model_sd = effect_on(errors, case.target), overall.get("sd", np.nan)
    if effect is None:  # the target has no value on the sample, so the mean stands in
        effect, model_sd, subject = effect_on(errors, MEAN), np.nan, "overall mean"
    assert effect is not None
    shift, sd = _overall_shift(effect, model_sd)
    step, them = abs(effect.size), "it" if len(rows) == 1 else "them"
    consequence = (
        f"The survey's {subject} is {figure(effect.as_given, step)} as it was given, and "
        f"{figure(effect.without, step)} without {them}, against a standard error of "
        f"{figure(sd)}."
    )
    in_one_group, group = _worst_group(case)
    if in_one_group > _LIMIT >= shift:
        consequence = (
            f"With {them}, the estimate for {quoted(case.answers.groups.labels[group])} would "
            f"move by about {in_one_group:.1f} of its standard errors."
        )
    figures = case.answer.figures
    if figures is not None and figures.same_survey:
        consequence += f" The direct benchmark includes {them}, and so puts {them} back."
    finding = Finding(
        "mistakes",
        f"The model set aside {counted(len(rows), 'sampled value')} as far apart from all others.",
        consequence,
        "Correct or remove each mistake, and fit again. If the values are real, pass "
        "error_cut=None to estimates.",
        case.rows_to_check(rows),
    )
    yield weighed(finding, _MEASURE, max(shift, in_one_group), _LIMIT)
