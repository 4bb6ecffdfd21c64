"""Estimates with their verdict, as a `Fit` gives them."""

from dataclasses import asdict, replace
from typing import Any

import pandas as pd
import xarray as xr

from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.constants.publication import FALLBACK_CI_PROB
from pymc_sae.diagnostics.verdict.extrapolation import companions
from pymc_sae.diagnostics.verdict.rules import judge, judge_changes
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Answers, Request, answer
from pymc_sae.estimation.calls import written_call
from pymc_sae.estimation.changes import Span, changes_table, typical_change_sd
from pymc_sae.estimation.estimates import as_draws, as_table
from pymc_sae.estimation.prediction.from_means import can_predict_from_means
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.recognition import remembered
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.results.set_aside_note import note_set_aside
from pymc_sae.estimation.targets.for_data import check_suits_response
from pymc_sae.estimation.targets.for_model import share_of_codes, two_levels
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.sampling.convergence import Diagnostics


def _answers(predictor: Predictor, request: Request, ci_prob: float) -> Answers:
    request = request.for_model(predictor.run)
    return answer(predictor, request, ci_prob, companions(predictor, request.targets))


def _changes_of(
    predictor: Predictor,
    answers: Answers,
    span: Span,
    levels: pd.DataFrame,
    of_levels: TableRecord,
    calls: list[str] | None = None,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Make the table of changes from the judged levels, and leave its verdict on it."""
    table, record = changes_table(answers, span, levels, of_levels)
    sds = {}
    for each in answers.each:
        rows = table.loc[each.target.name] if answers.several else table
        sds[each.target.name] = typical_change_sd(rows, each.target, answers.groups, span)
    findings = judge_changes(predictor, answers, list(of_levels.findings or ()), span, sds)
    record = replace(record, findings=tuple(findings), calls=calls)
    return remembered(predictor.run, table, _with_errors(record, predictor, answers)), findings


def _latest_changes(
    predictor: Predictor, answers: Answers, levels: pd.DataFrame, of_levels: TableRecord
) -> pd.DataFrame | None:
    """Make the changes that a report shows beside a table, while its draws are at hand."""
    data = predictor.run.data
    if data.periods is None:
        return None
    try:
        with without_notices():
            span = Span.checked(data, None, None, False)
            return _changes_of(predictor, answers, span, levels, of_levels)[0]
    except DataError:  # no group is in both periods
        return None


def judged_table(
    predictor: Predictor,
    request: Request,
    ci_prob: float,
    diagnostics: Diagnostics,
    standings: Standings | None = None,
) -> tuple[pd.DataFrame, list[Finding]]:
    """Make the table of estimates, and leave its verdict and overall figures on it."""
    answers = _answers(predictor, request, ci_prob)
    table, record = as_table(predictor.run, answers, standings)
    findings, overall = judge(predictor, answers, diagnostics)
    record = replace(record, findings=tuple(findings), overall=overall)
    changes = _latest_changes(predictor, answers, table, record)
    further = asdict(standings or Standings())
    further["ranks"] = further["ranks"] or None
    call = written_call("estimates", predictor, request, ci_prob=ci_prob, **further)
    record = _with_errors(replace(record, calls=[call]), predictor, answers)
    return remembered(predictor.run, table, record, changes), findings


def judged_changes(
    predictor: Predictor, request: Request, span: Span, ci_prob: float, diagnostics: Diagnostics
) -> tuple[pd.DataFrame, list[Finding]]:
    """Make the table of changes, and leave its verdict on it."""
    answers = _answers(predictor, request, ci_prob)
    levels, record = as_table(predictor.run, answers)
    findings, _ = judge(predictor, answers, diagnostics)
    record = replace(record, findings=tuple(findings))
    start, end = span.texts
    call = written_call(
        "changes", predictor, request, start=start, end=end, relative=span.relative, ci_prob=ci_prob
    )
    return _changes_of(predictor, answers, span, levels, record, [call])


def _with_errors(record: TableRecord, predictor: Predictor, answers: Answers) -> TableRecord:
    """Record how the sample's own errors were used, and any values that were set aside."""
    predicted = [each.target for each in answers.each if each.target.predicts_units]
    if predicted and predictor.errors and predictor.run.family.is_discrete:
        record = replace(record, survey_level=True)
    # The automatic model's tables have the same attrs, whichever family it chose.
    lists_mistakes = predictor.reports_mistakes or predictor.run.spec.automatic
    if predicted and predictor.errors and lists_mistakes:
        benchmarked_to_survey = any(
            each.figures and each.figures.same_survey for each in answers.each
        )
        record = replace(record, error_cut=predictor.cut)
        record = note_set_aside(record, predictor.errors, predicted, benchmarked_to_survey)
    return record


def judged_draws(
    predictor: Predictor, request: Request, diagnostics: Diagnostics
) -> tuple[xr.DataArray, list[Finding]]:
    """Make one target's labelled draws, and give the findings on them."""
    if request.several:
        raise DataError("draws takes one target at a time.")
    # The mean of categories is several targets.
    check_suits_response(predictor.run.data, request.targets[0])
    answers = _answers(predictor, request, FALLBACK_CI_PROB)
    draws = as_draws(predictor.run, answers)
    findings, _ = judge(predictor, answers, diagnostics)
    return draws, findings


def findings_to_save(
    predictor: Predictor, diagnostics: Diagnostics
) -> dict[str, list[dict[str, Any]]]:
    """Check the targets that a file without microdata can give, while the units are at hand."""
    run = predictor.run
    if run.data.observed is None:
        return run.saved_findings
    if run.family.is_categorical:  # it has no theta, and its shares need the census
        return {}
    kinds = ["theta"]
    if run.data.response.kind == "log" and not run.data.is_area_level:
        kinds.append("geometric_mean")
    if can_predict_from_means(run):
        kinds.append("mean")
        kinds += [share_of_codes((level,)).name for level in two_levels(run) or ()]
    answers = answer(predictor, Request(*as_targets(kinds)), FALLBACK_CI_PROB)
    findings, _ = judge(predictor, answers, diagnostics)
    without_microdata = [replace(finding, units="") for finding in findings]
    return {
        kind: [asdict(finding) for finding in without_microdata if finding.target == kind]
        for kind in kinds
    }
