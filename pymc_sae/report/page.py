"""`write_report`: one self-contained page, with no scripts."""

from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from pymc_sae._runtime.output import PathLike, check_writable, replacing
from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import figure
from pymc_sae.constants.publication import CAUTION, SUPPRESS
from pymc_sae.diagnostics.verdict.reading import Verdict, verdict_of
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.flags import check_thresholds
from pymc_sae.estimation.results.record import (
    TableRecord,
    record_of,
    tables_by_target,
)
from pymc_sae.estimation.results.summaries import holds_changes, require_estimates
from pymc_sae.fitting import Fit
from pymc_sae.publishing.tables import (
    changes_to_publish,
    check_title,
    indexed_again,
    table_to_publish,
)
from pymc_sae.report.area_sections import unusual_areas
from pymc_sae.report.change_sections import ChangeSection
from pymc_sae.report.model_sections import fit_pictures, method, unusual_units
from pymc_sae.report.numbers import MISSING
from pymc_sae.report.target_sections import Section
from pymc_sae.sampling.run import Run, require_fit
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers


def _points(verdict: Verdict, titles: dict[str, str], *, fails: bool) -> list[dict[str, str]]:
    """Word the findings for a reader, who needs the target's title and not the analyst's advice."""
    prefixes = {name: f"{title}: " for name, title in titles.items() if len(titles) > 1}
    points = []
    for row in verdict.table.itertuples():
        if row.fails == fails and row.seen:
            text = " ".join(filter(None, [row.seen, row.units, row.effect]))
            points.append({"text": prefixes.get(row.target, "") + text, "advice": row.advice})
    return points


def _check_rows(run: Run, verdict: Verdict, titles: dict[str, str]) -> list[dict[str, Any]]:
    """List every check, with its figure and its limit."""
    return [
        {
            "words": [titles.get(row.target, row.target) or "All", check_title(run, row.check)],
            "measure": row.measure,
            "numbers": [
                MISSING if pd.isna(value) else figure(value, beside=row.figure - row.limit)
                for value in (row.figure, row.limit)
            ],
            "result": row.result,
        }
        for row in verdict.table.itertuples()
    ]


def _changes(
    run: Run, table: pd.DataFrame, outlines: Outlines | None, of_levels: TableRecord
) -> dict[str, Any]:
    """Gather what the page shows of the changes. It repeats no finding on the levels."""
    record = record_of(table)
    verdict = verdict_of(record)
    sections = [ChangeSection(run, *each, outlines) for each in tables_by_target(table).items()]
    titles = {section.name: section.title for section in sections}
    further = Verdict(
        tuple(each for each in record.findings or () if each not in (of_levels.findings or ()))
    )
    return {
        "sections": sections,
        "passed": verdict.ok,
        "verdict": words_of(verdict)[0],
        "failures": _points(further, titles, fails=True),
        "remarks": _points(further, titles, fails=False),
        "checks": _check_rows(run, further, titles),
    }


def _template() -> jinja2.Template:
    """Load the page's template, which escapes every value."""
    source = (resources.files("pymc_sae.report") / "page.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(source)


def write_report(
    fit: Fit,
    path: PathLike,
    estimates: pd.DataFrame | None = None,
    *,
    title: str | None = None,
    microdata: bool | None = None,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
    shapes: Any = None,
    shapes_on: str | None = None,
    shapes_layer: str | None = None,
    changes: pd.DataFrame | None = None,
) -> None:
    """Write a page for readers: the verdict, a summary, every estimate, the checks and the method.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load`.
    path : str or path-like
        The HTML file. It needs no other file and no network.
    estimates : pandas.DataFrame, optional
        A table from ``fit.estimates(...)``, of one target or several. By default, the fit's
        default target. The fit knows its own tables after a join or a merge. Any other is reported
        as not checked.
    title : str, optional
        The page's heading.
    microdata : bool, optional
        Whether to show outliers, plots of the sample and direct estimates, which reveal units.
        By default it does, unless the fit was loaded from a file that was saved without them.
    caution, suppress : float
        As in `publication_flags`.
    shapes : geopandas.GeoDataFrame, str or path-like, optional
        The areas' outlines, for maps, as in `plots.choropleth`.
    shapes_on : str, optional
        The column of ``shapes`` with the labels, if it is not named as the areas are.
    shapes_layer : str, optional
        Which layer of a file that has several. By default, the one that has exactly these areas.
    changes : pandas.DataFrame, optional
        A table from ``fit.changes(...)``. By default, with periods, the page has the estimates'
        changes between the last two surveys.
    """
    run = require_fit(fit)
    check_thresholds(caution, suppress)
    check_writable(path)
    outlines = None
    if shapes is not None:
        outlines = Outlines(read_layers(shapes), shapes_on, shapes_layer, prefix="shapes_")
    microdata = run.shows_microdata(microdata)
    if holds_changes(estimates):
        raise DataError("Give the changes as changes=, and a table from Fit.estimates or none.")
    if holds_changes(changes):
        changes = indexed_again(fit, changes)
    if estimates is not None:
        estimates = indexed_again(fit, require_estimates(estimates))
    table = table_to_publish(fit, estimates, microdata)
    record = record_of(table)
    sections = [
        Section(run, name, target_table, microdata, (caution, suppress), outlines)
        for name, target_table in tables_by_target(table).items()
    ]
    titles = {section.name: section.words[0] for section in sections}
    changes = changes_to_publish(fit, changes, table, microdata)
    verdict = verdict_of(record)
    if run.family.has_errors and all(section.scale for section in sections):
        subject = sections[0].scale
    else:
        subject = run.data.response.column
    # The column of a table from `direct` is named "estimate", which says nothing.
    of_subject = "" if subject == "estimate" else f" of {subject}"
    page = _template().render(
        title=title or f"Small area estimates{of_subject}",
        passed=verdict.ok,
        withheld=not record.may_publish,
        verdict=words_of(verdict)[0],
        failures=_points(verdict, titles, fails=True),
        checks=_check_rows(run, verdict, titles),
        remarks=_points(verdict, titles, fails=False),
        sections=sections,
        changes=None if changes is None else _changes(run, changes, outlines, record),
        level=f"{100 * record.ci_prob:g}% " if record.ci_prob else "",
        thresholds=(f"{caution:.1%}", f"{suppress:.1%}"),
        units=unusual_units(fit) if microdata else None,
        areas=unusual_areas(run) if microdata and run.data.is_area_level else None,
        fit_pictures=fit_pictures(fit) if microdata else [],
        method=method(fit),
        sample_errors=record.error_cut is not None and run.family.has_errors,
        survey_level=bool(record.survey_level),
    )
    with replacing(path) as draft:
        draft.write_bytes(page.encode())
