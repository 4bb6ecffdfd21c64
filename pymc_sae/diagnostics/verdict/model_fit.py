"""How much the tests of `check_model`, and a mixture's wide component, bear on one target."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_sae._runtime.present.text import counted, figure
from pymc_sae.data.regression.robust import robust_range, robust_sd
from pymc_sae.data.response.mistakes import USUAL_CUT
from pymc_sae.diagnostics.checks.model_checks import LEVEL, Check, every_check
from pymc_sae.diagnostics.verdict import effect_sizes as consequences
from pymc_sae.diagnostics.verdict.case import MATERIAL, Case, weighed
from pymc_sae.diagnostics.verdict.wild_errors import typical_errors, wild_rows
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.summaries import ONE_SD
from pymc_sae.estimation.targets.target import MEAN

_WRONG_WIDTH = 0.25  # in the log of an interval's length
_WILD_SHARE = 0.03  # of the overall figure: what a few wild units may add. Others may double it
_SCORE = "test's normal score"
_SHIFT = "shift, in standard errors"


def _contradiction(name: str, check: Check, effect: str, advice: str) -> Finding:
    seen = f"The data contradict the model: {check.seen[0].lower()}{check.seen[1:]}"
    return Finding(name, seen, effect, advice, check.units)


def _level_finding(case: Case, name: str, check: Check, advice: str) -> Finding:
    if (gap := case.gap) is None:
        finding = _contradiction(name, check, "That may bias the estimates.", advice)
        return finding.measured(_SCORE, _score(check.p_value), _score(LEVEL))
    finding = _contradiction(name, check, case.bias(gap.size), advice)
    return weighed(finding, "bias", abs(gap.size), case.material_bias(gap.sd))


def _moved(name: str, check: Check, errors: float, what: str) -> Finding:
    effect = f"That moves {what} by about {errors:.1f} of its standard errors."
    return weighed(_contradiction(name, check, effect, check.advice), _SHIFT, errors, MATERIAL)


def _spread_finding(case: Case, check: Check) -> Finding:
    width, errors = consequences.spread_misfit(case.run)
    if width > _WRONG_WIDTH:
        effect = f"A typical area's interval is too short or too long by about {width:.0%}."
        finding = _contradiction("spread", check, effect, check.advice)
        return finding.measured("error in an interval's log length", width, _WRONG_WIDTH)
    is_linear = case.target.kind in ("mean", "total") and case.run.data.response.kind == "identity"
    if case.target.predicts_units and not is_linear and errors > MATERIAL:
        return _moved("spread", check, errors, "a typical area")
    return _level_finding(case, "spread", check, check.advice)


def _score(p_value: float) -> float:
    """Give the normal score of a p-value, which allows for a test of many areas or units."""
    return abs(float(special.ndtri(p_value / 2)))


def _applies(case: Case, name: str) -> bool:
    """Tell whether a test bears on the target, or its estimates allow for that fault."""
    level_is_free = case.errors is None and not case.answers.benchmarked
    if name == "skewness":
        return level_is_free
    if name == "weights":
        return level_is_free and not case.run.structure.weighted
    if name == "spread":
        return not (case.errors and case.run.structure.local_errors)
    if name == "outliers":  # the automatic model takes normal errors only if there is no mistake
        return not case.run.spec.automatic
    return True


def model_findings(case: Case) -> Iterator[Finding]:
    """Give each test that bears on the target, and weigh those that are significant."""
    run = case.run
    for name, check in every_check(run).items():
        if not _applies(case, name):
            continue
        if np.isnan(check.p_value):
            seen = f"The test of {name.replace('_', ' ')} could not be computed."
            yield Finding(name, seen, "", ran=False)
        elif check.p_value >= LEVEL:
            yield Finding.passed(name, _SCORE, _score(check.p_value), _score(LEVEL))
        elif name == "skewness":
            yield _level_finding(case, name, check, case.advice())
        elif name == "weights":
            yield _level_finding(case, name, check, check.advice)
        elif name == "spread":
            yield _spread_finding(case, check)
        elif name == "trend":
            yield _moved(name, check, consequences.trend_shift(run, check), "a typical area")
        elif name == "area_effects":
            yield _moved(name, check, consequences.area_pull(run, check), "its estimate")
        else:
            yield _moved(name, check, consequences.unit_pull(run, check), "its area")


def _shift_of_the_mean(case: Case, tamed: SampleErrors) -> tuple[float, float]:
    """Give how far the predicted overall mean is from the tamed one, and a typical area's error."""
    means, groups = case.answers.companions[0], case.answers.companion_groups
    below, above = np.quantile(means, ONE_SD, axis=0)
    overall = np.median(means @ groups.mass) / groups.mass.sum()
    shift = abs(overall - case.replicates(tamed).in_a_population(MEAN))
    return float(shift), float(np.median(above - below) / 2)


def wide_findings(case: Case) -> Iterator[Finding]:
    """Find a target that a mixture's wide component drives, on the word of a few units."""
    run, target, units = case.run, case.target, case.run.data.units
    if case.errors or not (run.law.is_mixture and target.has_tail and run.data.has_census):
        return
    rows, errors = run.samples[0].rows, typical_errors(run)
    sizes = np.abs(errors - np.median(errors)) / (robust_sd(errors) or 1)
    if sizes.max() <= USUAL_CUT:
        yield Finding.passed(
            "wide_component", "largest error, in robust SDs", sizes.max(), USUAL_CUT
        )
        return
    wild = wild_rows(rows, sizes)
    suspects = wild if len(wild) else np.sort(rows[sizes > USUAL_CUT])
    measured = target if case.gap is not None else MEAN
    by_law = case.replicates(None).in_a_population(measured)
    # Cutting these errors changes no estimate. It shows what the target would be if they were tame.
    tamed = SampleErrors(run, np.empty(0, int), robust_range(errors, USUAL_CUT))
    without = case.replicates(tamed).in_a_population(measured)
    unit_sd = robust_sd(units.raw) if measured.kind in ("mean", "total") else 0.0
    limit = (_WILD_SHARE if len(wild) else 1) * max(abs(without), unit_sd)
    if measured is target:
        limit = max(limit, MATERIAL * case.sd)
    measure, change = "change in the overall figure", abs(by_law - without)
    if change > limit and run.data.response.kind != "identity" and case.answers.companions:
        # Pooled replicates count a few extreme draws in full, and the table's medians do not.
        shown, sd = _shift_of_the_mean(case, tamed)
        if shown <= MATERIAL * sd:
            yield Finding.passed(
                "wide_component", "change in the overall mean", shown, MATERIAL * sd
            )
            return
    if change <= limit:
        yield Finding.passed("wide_component", measure, change, limit)
        return
    what = "mean" if measured.kind in ("mean", "total") else "figure"
    yield Finding(
        "wide_component",
        f"The mixture's wide component rests on {counted(len(suspects), 'sampled unit')}, and it "
        "drives this target, since census units are predicted with errors as wild.",
        f"It takes the overall {what} from about {figure(without, change)} to about "
        f"{figure(by_law, change)}.",
        'Correct any mistake. Then pass errors="sample" to estimates, which predicts no error '
        "beyond the sample's own.",
        case.rows_to_check(suspects),
    ).measured(measure, change, limit)
