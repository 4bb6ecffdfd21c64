"""What the report shows of the model: unusual units, parameters and the method."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_sae import plots
from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.convergence import MAX_RHAT, MIN_ESS
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.describing import decimals_for, provenance
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.checks.part_runs import part_subjects
from pymc_sae.diagnostics.summaries.calibration import higher_value
from pymc_sae.diagnostics.summaries.variance_shares import variance_shares
from pymc_sae.fitting import Fit
from pymc_sae.report.area_sections import area_method, residual_pictures
from pymc_sae.report.numbers import number, picture
from pymc_sae.sampling.convergence import worst_measures
from pymc_sae.sampling.run import Run, require_fit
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


def unusual_units(fit: Fit) -> dict[str, Any] | None:
    """List the largest residuals, if the model has errors."""
    run = require_fit(fit)
    if not (run.family.has_errors and run.data.has_units):
        return None
    table = outlier_table(run).set_axis(run.data.units.row_names).dropna(subset="residual")
    is_mixture = run.family.is_mixture
    has_key = run.data.units.key is not None
    largest_first = np.argsort(-table["standardised"].abs().to_numpy(), kind="stable")
    rows = _outlier_rows(table.iloc[largest_first[:_SHOWN_OUTLIERS]], has_key, is_mixture)
    return {
        "labels": [table.columns[0], table.columns[-1] if has_key else "Row"],
        "count": len(table),
        "resists_outliers": run.family.resists_outliers,
        "is_mixture": is_mixture,
        "rows": rows,
    }


def fit_pictures(fit: Fit) -> list[dict[str, Any]]:
    """Return the plots of the model against the sample that suit its family."""
    run = require_fit(fit)
    if run.data.is_area_level:
        return residual_pictures(fit)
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


def _part_phrases(run: Run) -> list[str]:
    """Say which part of the model a parameter is in, in words that follow its meaning."""
    structure = run.structure
    if structure.categories:
        return [f", for {subject}" for subject in part_subjects(run)]
    if structure.hurdle is None:
        return [""]
    of_main = ", for the events beyond the first" if run.family.is_count else ""
    return [of_main, ", in the model of whether the response is above 0"]


def _meanings(run: Run) -> dict[str, str]:
    """Return what each parameter stands for, by its name."""
    meanings = dict(run.family.meanings)
    for part, which_part in zip(run.structure.parts, _part_phrases(run), strict=True):
        for block in part:
            subject = report_words(block.term).variance_of
            meanings[block.name] = f"Coefficient{which_part}"
            meanings[block.variance] = f"Variance of {subject}{which_part}"
        if part.spatial_share is not None:
            name, *_ = part.spatial_share
            meanings[name] = f"Share of the area effect's variance that is spatial{which_part}"
    labels = [quoted(run.data.labels[code]) for code in run.structure.categories[1:]]
    for name, (j, k) in run.structure.correlations.items():
        meanings[name] = f"Correlation of the areas' effects on {labels[j]} and on {labels[k]}"
    return meanings


def _parameters(fit: Fit) -> list[list[str]]:
    """Return the table of parameters: name, meaning, median and interval."""
    meanings = _meanings(require_fit(fit))
    rows = []
    for name, row in fit.summary().iterrows():
        decimals = decimals_for(row["upper"] - row["lower"])
        median = number(row["median"], decimals)
        lower = number(row["lower"], decimals)
        upper = number(row["upper"], decimals)
        variable = str(name).partition("[")[0]
        meaning = meanings.get(variable, "Added by the analyst")
        rows.append([str(name), meaning, median, f"{lower} to {upper}"])
    return rows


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


def _scale_words(run: Run) -> str:
    """Name the scale on which the model is linear."""
    structure = run.structure
    column = run.data.response.column
    if structure.categories:
        reference = quoted(run.data.labels[structure.categories[0]])
        return f"log odds of a category against {reference}. Each category has its own equation"
    if structure.is_binary:
        return f"log odds of {higher_value(run)}"
    if run.family.is_count:
        beyond = " beyond the first" if structure.hurdle else ""
        return f"expected {column}{beyond}, on the log scale"
    return run.data.response.written


def _term_pictures(fit: Fit) -> list[Any]:
    """Return the plot of the terms' effects, unless the model is one of the paper's."""
    if require_fit(fit).structure.is_nested_error:
        return []
    caption = "What each part of the model contributes, with 90% intervals."
    return [picture(plots.term_effects(fit), caption)]


def method(fit: Fit) -> dict[str, Any]:
    """Gather what the method section says."""
    run = require_fit(fit)
    structure = run.structure
    r_hat, effective_size = worst_measures(fit.diagnostics)
    further_terms = [block.term for block in structure.blocks if block.term in structure.terms]
    return {
        "area_level": area_method(run) if run.data.is_area_level else None,
        "scale": _scale_words(run),
        "family": run.family.method,
        "has_errors": run.family.has_errors,
        "has_categories": bool(structure.categories),
        "exposure": run.data.exposure,
        "has_cells": run.data.n_cells is not None,
        "has_periods": run.data.periods is not None,
        "has_clusters": structure.main.clusters is not None,
        "has_spread": bool(structure.main.spread.blocks),
        "has_zeros": structure.hurdle is not None,
        "terms": {repr(term): report_words(term).summary for term in further_terms},
        "weighted": structure.weighted,
        "choices": words_of(fit.choices)[1] if run.spec.choices else [],
        "converged": fit.diagnostics.ok,
        "r_hat": number(r_hat, 3),
        "most_r_hat": MAX_RHAT,
        "least_effective": MIN_ESS,
        "effective": number(effective_size, 0),
        "shares": _shares(run),
        "parameters": _parameters(fit),
        "pictures": _term_pictures(fit),
        "facts": provenance(run),
    }
