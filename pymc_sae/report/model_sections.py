"""What the report shows of the model: unusual units, parameters and the method."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sae import plots
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.convergence import MAX_RHAT, MIN_ESS
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.describing import DISPLAY_CI_PROB, decimals_for, provenance
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.checks.part_runs import part_subjects
from pymc_sae.diagnostics.summaries.calibration import higher_value
from pymc_sae.diagnostics.summaries.variance_shares import variance_shares
from pymc_sae.plots.effects import draw_term_effects
from pymc_sae.publishing.naming import Naming
from pymc_sae.publishing.parameters import (
    block_subjects,
    parameter_meanings,
    without_internal_names,
)
from pymc_sae.publishing.release import Release
from pymc_sae.report.area_sections import area_method, residual_pictures
from pymc_sae.report.numbers import number, picture
from pymc_sae.sampling.convergence import worst_measures
from pymc_sae.sampling.run import Run
from pymc_sae.structure.blocks import report_words
from pymc_sae.tables.labels import label_text

_SHOWN_OUTLIERS = 10
_SHARES = {
    "covariates": "Explained by the covariates (R²)",
    "areas": "Between areas",
    "clusters": "Between clusters of one area",
    "units": "Between single units",
}


def _outlier_rows(largest: pd.DataFrame, has_key: bool, is_mixture: bool) -> list[dict[str, Any]]:
    """Format rows of the outlier table, whose first column is the area and last any key."""
    decimals = decimals_for((largest["value"] - largest["expected"]).abs().median())
    names = largest.iloc[:, -1].tolist() if has_key else largest.index.tolist()
    rows = []
    for position, name in enumerate(names):
        area = largest.iloc[position, 0]
        numbers = [
            number(largest["value"].iloc[position], decimals),
            number(largest["expected"].iloc[position], decimals),
            number(largest["standardised"].iloc[position], 1),
        ]
        if is_mixture:
            numbers.append(f"{largest['p_wide'].iloc[position]:.0%}")
        rows.append({"labels": [period_text(area), label_text(name)], "numbers": numbers})
    return rows


def unusual_units(release: Release) -> dict[str, Any] | None:
    """List the largest residuals, if the model has errors."""
    run, label = release.run, release.policy.naming.label
    if not (run.family.has_errors and run.data.has_units):
        return None
    table = outlier_table(run).set_axis(run.data.units.row_names).dropna(subset="residual")
    is_mixture = run.family.is_mixture
    has_key = run.data.units.key is not None
    largest_first = np.argsort(-table["standardised"].abs().to_numpy(), kind="stable")
    rows = _outlier_rows(table.iloc[largest_first[:_SHOWN_OUTLIERS]], has_key, is_mixture)
    return {
        "labels": [label(table.columns[0]), label(table.columns[-1]) if has_key else "Row"],
        "count": len(table),
        "resists_outliers": run.family.resists_outliers,
        "is_mixture": is_mixture,
        "rows": rows,
    }


def fit_pictures(release: Release) -> list[dict[str, Any]]:
    """Return the plots of the model against the sample that suit its family."""
    fit, run = release.fit, release.run
    if run.data.is_area_level:  # whose plot places each area by what is predicted for it
        return [] if release.policy.withholds else residual_pictures(fit)
    if not run.data.has_units:
        return []
    pictures = []
    if run.family.has_errors:
        caption = "The errors, with the distribution that was fitted."
        pictures.append(picture(plots.error_density(fit), caption))
        caption = "If the model's distributions are right, points stay in the bands."
        pictures.append(picture(plots.qq(fit), caption))
    if run.family.is_count:
        caption = "How many units have each count. If the model is right, most bars end in range."
        pictures.append(picture(plots.count_frequencies(fit), caption))
    if run.family.is_categorical or run.structure.binary_part:
        caption = (
            "The sample in bands of fitted chance. If those are right, points stay in the bars."
        )
        pictures.append(picture(plots.calibration(fit), caption))
    return pictures


def _with_interval(row: pd.Series, centre: str, decimals: int) -> list[str]:
    lower, upper = number(row["lower"], decimals), number(row["upper"], decimals)
    return [number(row[centre], decimals), f"{lower} to {upper}"]


def _parameters(release: Release) -> list[list[str]]:
    """Return the table of parameters: meaning, median and interval."""
    table = release.fit.summary()
    meanings = parameter_meanings(release.run, release.policy.naming, table.index)
    return [
        [meaning, *_with_interval(row, "median", decimals_for(row["upper"] - row["lower"]))]
        for meaning, (_, row) in zip(meanings, table.iterrows(), strict=True)
    ]


def _importance(release: Release) -> list[list[str]]:
    """Return the table of the covariates' importance, which needs the sample."""
    if release.run.data.observed is None or not release.run.is_finite:
        return []
    return [
        [release.policy.naming.label(name), *_with_interval(row, "importance", 2)]
        for name, row in release.fit.importance().iterrows()
    ]


def _share_table(run: Run, part_number: int, caption: str) -> dict[str, Any]:
    """Return the table of each source's share of the variance, and of what is unexplained."""
    shares = variance_shares(run, part_number)
    unexplained = shares / (1 - shares["covariates"])
    rows = [
        [
            _SHARES[str(name)],
            f"{share:.1%}",
            "" if name == "covariates" else f"{unexplained[name]:.1%}",
        ]
        for name, share in shares.items()
    ]
    return {"caption": caption, "rows": rows, "conditional": f"{1 - shares['units']:.1%}"}


def _shares(run: Run) -> list[dict[str, Any]]:
    """Return that table for the model, or for each category or each part of a count."""
    if run.data.observed is None or run.data.is_area_level:
        return []
    if run.family.has_errors or len(run.structure.parts) == 1:
        return [_share_table(run, 0, "")]
    return [
        _share_table(run, part_number, f"For {subject}")
        for part_number, subject in enumerate(part_subjects(run))
    ]


def _scale_words(run: Run, naming: Naming) -> str:
    """Name the scale on which the model is linear."""
    structure = run.structure
    column = naming.label(run.data.response.column)
    if structure.categories:
        reference = quoted(run.data.labels[structure.categories[0]])
        return f"log odds of a category against {reference}. Each category has its own equation"
    if structure.is_binary:
        return f"log odds of {higher_value(run)}"
    if run.family.is_count:
        beyond = " beyond the first" if structure.hurdle else ""
        return f"expected {column}{beyond}, on the log scale"
    return naming.expression(run.data.response.written)


def _term_pictures(run: Run, naming: Naming) -> list[Any]:
    """Return the plot of the terms' effects, unless the model is one of the paper's."""
    if run.structure.is_nested_error:
        return []
    titles = {block: _capitalised(text) for block, text in block_subjects(run, naming).items()}
    figure = draw_term_effects(run, DISPLAY_CI_PROB, titles, naming.expression)
    return [picture(figure, "What each part of the model contributes, with 90% intervals.")]


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _further_terms(run: Run, naming: Naming) -> list[str]:
    """Describe each kind of term once, with any columns that it is for."""
    columns_by_summary: dict[str, dict[str, None]] = {}
    for block in run.structure.blocks:
        if block.term in run.structure.terms:
            columns = columns_by_summary.setdefault(report_words(block.term).summary, {})
            if column := getattr(block.term, "column", None):
                columns[naming.column_or_expression(column)] = None
    return [
        f"{summary} ({'; '.join(columns)})." if columns else f"{summary}."
        for summary, columns in columns_by_summary.items()
    ]


def _choices(run: Run, naming: Naming) -> list[str]:
    """Word what was chosen from the data. Some choices name columns, and one names terms."""
    points = []
    for choice in run.spec.choices:
        chosen = choice.chosen
        if choice.topic == "terms":
            chosen = "the further terms below"
        elif choice.topic in ("scale", "logs"):
            chosen = naming.expression(chosen)
        points.append(naming.reworded(f"{choice.topic.capitalize()}: {chosen}. {choice.reason}"))
    return points


def _facts(run: Run, naming: Naming) -> dict[str, str]:
    """List how the fit was made. The terms are in words elsewhere, and in its call."""
    facts = provenance(run)
    if run.call:
        facts.pop("Terms", None)
    if "Priors" in facts:
        facts["Priors"] = without_internal_names(run, naming, facts["Priors"])
    return facts


def method(release: Release) -> dict[str, Any]:
    """Gather what the appendix says of the method."""
    fit, run, naming = release.fit, release.run, release.policy.naming
    structure = run.structure
    r_hat, effective_size = worst_measures(fit.diagnostics)
    return {
        "area_level": area_method(run, naming) if run.data.is_area_level else None,
        "scale": _scale_words(run, naming),
        "family": run.family.method,
        "has_errors": run.family.has_errors,
        "has_categories": bool(structure.categories),
        "exposure": run.data.exposure and naming.label(run.data.exposure),
        "has_cells": run.data.n_cells is not None,
        "has_periods": run.data.periods is not None,
        "has_clusters": structure.main.clusters is not None,
        "has_spread": bool(structure.main.spread.blocks),
        "has_zeros": structure.hurdle is not None,
        "terms": _further_terms(run, naming),
        "weighted": structure.weighted,
        "choices": _choices(run, naming),
        "converged": fit.diagnostics.ok,
        "r_hat": number(r_hat, 3),
        "most_r_hat": MAX_RHAT,
        "least_effective": MIN_ESS,
        "effective": number(effective_size, 0),
        "shares": _shares(run),
        "parameters": _parameters(release),
        "importance": _importance(release),
        "variables": naming.variables,
        "pictures": _term_pictures(run, naming),
        "facts": _facts(run, naming),
    }
