"""`write_report`: one self-contained page."""

import base64
import hashlib
from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2

from pymc_sae._runtime.output import PathLike, check_writable, replacing
from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.python_text import given
from pymc_sae.estimation.results.flags import USUAL_CAUTION, USUAL_SUPPRESS, FlagRule
from pymc_sae.estimation.results.record import record_of, tables_by_target
from pymc_sae.estimation.results.summaries import holds_changes, require_estimates
from pymc_sae.fitting import Fit
from pymc_sae.plots.level_outlines import outlines_by_level
from pymc_sae.publishing.release import Policy, Release, Tables
from pymc_sae.publishing.repeating import Repetition, in_python, versions_used
from pymc_sae.publishing.tables import indexed_again
from pymc_sae.report.area_sections import unusual_areas
from pymc_sae.report.change_sections import change_sections
from pymc_sae.report.check_sections import checks_of_changes, checks_of_estimates
from pymc_sae.report.model_sections import fit_pictures, method, unusual_units
from pymc_sae.report.summary import gain_rows, overall_rows
from pymc_sae.report.target_sections import Section
from pymc_sae.tables.inputs import as_argument
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers
from pymc_sae.tables.shapes.shape_inputs import shape_inputs


def _resource(name: str) -> str:
    return (resources.files("pymc_sae.report") / name).read_text(encoding="utf-8")


def _template() -> jinja2.Template:
    """Load the page's template, which escapes every value."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_resource),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja")


def _script() -> dict[str, str]:
    """Give the page's one script, with the digest by which the page allows it and no other."""
    text = _resource("controls.js")
    digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
    return {"text": text, "digest": digest}


def _usual_title(release: Release, sections: list[Section]) -> str:
    run = release.run
    subject = release.policy.naming.label(run.data.response.column)
    if run.family.has_errors and all(section.scale for section in sections):
        subject = sections[0].scale
    # The column of a table from `direct` is named "estimate", which says nothing.
    return "Small area estimates" if subject == "estimate" else f"Small area estimates of {subject}"


def _sections(release: Release, outlines: Mapping[str, Outlines]) -> list[Section]:
    """Make a section for each target at each level, with a target's levels together."""
    sections = [
        Section(rows, name, rows.shown, outlines.get(level.name))
        for level in release.levels
        for name, rows in level.by_target.items()
    ]
    names = [section.name for section in sections]
    return sorted(sections, key=lambda section: names.index(section.name))


def _outlines_of_levels(release: Release, outlines: Outlines | None) -> dict[str, Outlines]:
    if outlines is None:
        return {}
    groups = {}
    for level in release.levels:
        first, *others = (rows.index for rows in tables_by_target(level.table).values())
        groups[level.name] = first.append(others).unique()
    return outlines_by_level(release.run.data, outlines, groups)


def write_page(
    release: Release, path: PathLike, outlines: Outlines | None, repetition: Repetition
) -> None:
    """Write a release's report."""
    run, policy = release.run, release.policy
    by_level = _outlines_of_levels(release, outlines)
    sections = _sections(release, by_level)
    of_changes = change_sections(release, by_level)
    records = [record_of(level.table) for level in release.levels]
    intervals = {section.interval for section in sections}
    page = _template().render(
        title=policy.naming.title or _usual_title(release, sections),
        who_is_counted=policy.naming.who_is_counted,
        passed=release.verdict.ok,
        n_failed_levels=sum(not record.may_publish for record in records),
        n_levels=len(records),
        verdict=words_of(release.verdict)[0],
        checks=checks_of_estimates(release, sections),
        sections=sections,
        overall=overall_rows(sections),
        gains=gain_rows(sections),
        disagreements=release.disagreements,
        changes=checks_of_changes(release, of_changes),
        change_sections=of_changes,
        interval=intervals.pop() if len(intervals) == 1 else "interval",
        units=unusual_units(release) if policy.microdata else None,
        areas=unusual_areas(release) if policy.microdata and run.data.is_area_level else None,
        fit_pictures=fit_pictures(release) if policy.microdata else [],
        method=method(release),
        sample_errors=run.family.has_errors and any(each.error_cut is not None for each in records),
        survey_level=any(record.survey_level for record in records),
        repetition=repetition,
        versions=versions_used(run),
        script=_script(),
    )
    with replacing(path) as draft:
        draft.write_bytes(page.encode(errors="backslashreplace"))


def write_report(
    fit: Fit,
    path: PathLike,
    estimates: Tables | None = None,
    *,
    title: str | None = None,
    microdata: bool | None = None,
    caution: float = USUAL_CAUTION,
    suppress: float = USUAL_SUPPRESS,
    shapes: Any = None,
    shapes_on: str | None = None,
    shapes_layer: str | None = None,
    changes: Tables | None = None,
    rule: str = "cv",
    withhold: bool = False,
    labels: Mapping[str, str] | None = None,
    population_name: str | None = None,
) -> None:
    """Write a page for readers: the verdict, a summary, every estimate, the checks and the method.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load`.
    path : str or path-like
        The HTML file. It needs no other file and no network.
    estimates : pandas.DataFrame or dict of them, optional
        A table from ``fit.estimates(...)``, of one target or several. By default, the fit's
        default target. The fit knows its own tables after a join or a merge. Any other is reported
        as not checked. A dict has a table for each level, such as districts and provinces.
    title : str, optional
        The page's heading.
    microdata : bool, optional
        Whether to show outliers, plots of the sample and direct estimates, which reveal units.
        By default it does, unless the fit was loaded from a file that was saved without them.
    caution, suppress, rule
        As in `publication_flags`.
    shapes : geopandas.GeoDataFrame, str or path-like, optional
        The areas' outlines, for maps, as in `plots.choropleth`. They are joined for larger groups.
    shapes_on : str, optional
        The column of ``shapes`` with the labels, if it is not named as the areas are.
    shapes_layer : str, optional
        Which layer of a file that has several. By default, the one that has exactly these areas.
    changes : pandas.DataFrame or dict of them, optional
        From ``fit.changes(...)``. By default, with periods, the page has the estimates' changes
        between the last two surveys.
    withhold : bool
        Whether to leave the suppressed estimates out of every table, map and plot, with their
        direct estimates and their changes.
    labels : dict, optional
        Words to show in place of columns' names. By default, the variable labels of a Stata, SPSS
        or SAS file that `prepare` read.
    population_name : str, optional
        What the figures count, such as ``"persons"``.
    """
    flag_rule = FlagRule.checked(rule, caution, suppress)
    policy = Policy.checked(fit, flag_rule, microdata, withhold, title, labels, population_name)
    check_writable(path)
    options = policy.as_arguments(labels)
    outlines = None
    inputs = []
    if shapes is not None:
        outlines = Outlines(read_layers(shapes), shapes_on, shapes_layer, prefix="shapes_")
        inputs = shape_inputs("shapes", shapes, outlines)
        shapes = as_argument("shapes", shapes)
        options |= given(shapes=shapes, shapes_on=shapes_on, shapes_layer=shapes_layer)
    if not (estimates is None or isinstance(estimates, Mapping) or holds_changes(estimates)):
        estimates = indexed_again(fit, require_estimates(estimates))
    release = Release.of(fit, policy, estimates, changes)
    tables = release.given_tables(changes is not None)
    repetition = in_python(release.run, "write_report", ".html", tables, options, inputs)
    write_page(release, path, outlines, repetition)
