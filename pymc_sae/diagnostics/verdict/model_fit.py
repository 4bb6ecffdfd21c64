"""How much the tests of `check_model` bear on one target."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymc_sae.constants.verdict import CHECK_LEVEL, MATERIAL_LOG_WIDTH, MATERIAL_SHIFT
from pymc_sae.diagnostics.checks.check import Check
from pymc_sae.diagnostics.checks.model_checks import every_check
from pymc_sae.diagnostics.checks.part_runs import part_runs
from pymc_sae.diagnostics.verdict import effect_sizes
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.estimation.results.finding import Finding

_SCORE = "test's normal score"
LOG_WIDTH = "error in an interval's log length"
SHIFT = "shift, in standard errors"


def _contradiction(name: str, check: Check, effect: str, advice: str) -> Finding:
    seen = f"The data contradict the model: {check.seen[0].lower()}{check.seen[1:]}"
    return Finding(name, seen, effect, advice, check.units)


def _normal_score(p_value: float) -> float:
    """Give the normal score of a p-value, which allows for a test of many areas or units."""
    return abs(float(special.ndtri(p_value / 2)))


def _bias_finding(case: Case, name: str, check: Check, advice: str) -> Finding:
    """Weigh a fault by the bias that it leaves in every estimate, if that can be measured."""
    gap = case.gap
    if gap is None:
        finding = _contradiction(name, check, "That may bias the estimates.", advice)
        return finding.measured(_SCORE, _normal_score(check.p_value), _normal_score(CHECK_LEVEL))
    finding = _contradiction(name, check, case.describe_bias(gap.size), advice)
    return weighed(finding, "bias", abs(gap.size), case.material_bias(gap.sd))


def _shift_finding(name: str, check: Check, shift: float, what_moves: str) -> Finding:
    """Weigh a fault by how many standard errors it moves an estimate."""
    effect = f"That moves {what_moves} by about {shift:.1f} of its standard errors."
    finding = _contradiction(name, check, effect, check.advice)
    return weighed(finding, SHIFT, shift, MATERIAL_SHIFT)


def _spread_finding(case: Case, check: Check) -> Finding:
    """Weigh a changing spread by intervals' lengths, then by areas' shifts, then by the bias."""
    width_error, shift = effect_sizes.spread_misfit(case.run)
    if width_error > MATERIAL_LOG_WIDTH:
        effect = f"A typical area's interval is too short or too long by about {width_error:.0%}."
        finding = _contradiction("spread", check, effect, check.advice)
        return finding.measured(LOG_WIDTH, width_error, MATERIAL_LOG_WIDTH)
    is_linear = case.target.kind in ("mean", "total") and case.run.data.response.kind == "identity"
    if case.target.predicts_units and not is_linear and shift > MATERIAL_SHIFT:
        return _shift_finding("spread", check, shift, "a typical area")
    return _bias_finding(case, "spread", check, check.advice)


def _dispersion_finding(case: Case, check: Check) -> Finding:
    """Weigh a wrong dispersion by intervals' lengths, and then by the bias."""
    if check.log_width_error <= MATERIAL_LOG_WIDTH:
        return _bias_finding(case, "dispersion", check, check.advice)
    finding = _contradiction("dispersion", check, check.effect, check.advice)
    return finding.measured(LOG_WIDTH, check.log_width_error, MATERIAL_LOG_WIDTH)


def _applies(case: Case, name: str) -> bool:
    """Tell whether a test bears on the target, which it does not if the estimates allow for it."""
    level_is_from_model = case.errors is None and not case.is_benchmarked
    if name == "skewness":
        return level_is_from_model
    if name == "weights":
        return level_is_from_model and not case.run.structure.weighted
    if name == "spread":
        return not (case.errors and case.run.structure.local_errors)
    if name == "outliers":  # the automatic model takes normal errors only if there is no mistake
        return case.run.family.is_count or not case.run.spec.automatic
    return True


def _significant_finding(case: Case, name: str, check: Check) -> Finding:
    """Weigh a significant test by what its fault does to the estimates."""
    if name == "skewness":
        return _bias_finding(case, name, check, case.advice())
    if name in ("weights", "zeros"):
        return _bias_finding(case, name, check, check.advice)
    if name == "spread":
        return _spread_finding(case, check)
    if name == "dispersion":
        return _dispersion_finding(case, check)

    run = part_runs(case.run)[check.part].run
    if name in ("trend", "calibration"):
        shift = effect_sizes.trend_shift(run, check)
        return _shift_finding(name, check, shift, "a typical area")
    if name == "area_effects":
        shift = effect_sizes.area_shrinkage(run, check)
        return _shift_finding(name, check, shift, "its estimate")
    shift = effect_sizes.unit_influence(run, check)
    return _shift_finding(name, check, shift, "its area")


def passed_or_not_run(name: str, check: Check) -> Finding:
    """Record a test that is not significant. One that could not be computed is no pass."""
    if np.isnan(check.p_value):
        seen = f"The test of {name.replace('_', ' ')} could not be computed."
        return Finding(name, seen, "", ran=False)
    return Finding.passed(name, _SCORE, _normal_score(check.p_value), _normal_score(CHECK_LEVEL))


def model_findings(case: Case) -> Iterator[Finding]:
    """Give each test that bears on the target, and weigh those that are significant."""
    for name, check in every_check(case.run).items():
        if not _applies(case, name):
            continue
        if check.p_value < CHECK_LEVEL:
            yield _significant_finding(case, name, check)
        else:
            yield passed_or_not_run(name, check)
