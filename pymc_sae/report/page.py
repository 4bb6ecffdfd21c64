"""`write_report`: one self-contained page, with no scripts."""

import base64
import io
from importlib import resources
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_sae import plots
from pymc_sae._runtime.display import words_of
from pymc_sae._runtime.output import PathLike, check_writable, replacing
from pymc_sae.describing import decimals_for, provenance
from pymc_sae.diagnostics.checks import check_model
from pymc_sae.diagnostics.judged import verdict_to_publish
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct_estimates import direct
from pymc_sae.estimation.grouping import OVERALL, By
from pymc_sae.estimation.publication import (
    CAUTION,
    FLAGS,
    SUPPRESS,
    check_thresholds,
    compare_tables,
    publication_flags,
)
from pymc_sae.estimation.summaries import require_estimates
from pymc_sae.fitting import Fit
from pymc_sae.plots.areas import draw_cvs, draw_model_vs_direct
from pymc_sae.sampling.run import require_fit

_SHOWN_OUTLIERS = 10
_MEANINGS = {
    "theta": "The model's mean of each area (theta), on the scale of the formula's left side.",
    "geometric_mean": "The geometric mean of each area.",
    "mean": "The mean over each area's whole population.",
    "total": "The total over each area's whole population.",
    "poverty_rate": "The share of each area's population below the line.",
    "poverty_gap": "The mean shortfall from the line, as a share of it.",
    "gini": "The Gini coefficient of each area's population.",
    "quantile": "A quantile of each area's population.",
}


def _picture(figure: Figure, caption: str) -> dict[str, Any]:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    plt.close(figure)
    return {
        "png": base64.b64encode(image.getvalue()).decode(),
        "caption": caption,
        "width": round(100 * figure.get_figwidth()),
    }


def _number(value: float, decimals: int) -> str:
    if np.isnan(value):
        return "–"
    return f"{value:.3e}" if decimals > 8 else f"{value:,.{decimals}f}"


def _direct_table(fit: Fit, target: str, table: pd.DataFrame) -> pd.DataFrame | None:
    """Give the matching direct estimates, where the fit and the target's name allow."""
    by: By = OVERALL if list(table.index) == ["overall"] else str(table.index.name)
    if target not in table.attrs.get("definitions", {}):
        return None
    try:
        return direct(fit.data, table.attrs["definitions"][target], by=by).reindex(table.index)
    except DataError:
        return None


def _section(
    fit: Fit, target: str, table: pd.DataFrame, microdata: bool, caution: float, suppress: float
) -> dict[str, Any]:
    table = table.copy()
    table.attrs["target"] = target
    # The direct estimate of an area with one unit is that unit's response.
    survey = _direct_table(fit, target, table) if microdata else None
    flags = publication_flags(table, caution=caution, suppress=suppress)
    span = (table["upper"] - table["lower"]).median()
    decimals = decimals_for(
        span
        if span > 1e-12 * table["estimate"].abs().max()
        else table["estimate"].abs().max() / 100
    )
    columns = ["estimate", "sd", "lower", "upper"]
    rows = [
        {
            "label": label,
            "counts": [_number(row["n"], 0), _number(row["N"], 0)],
            "numbers": [_number(row[name], decimals) for name in columns],
            "cv": f"{row['cv']:.1%}" if np.isfinite(row["cv"]) else "–",
            "flag": flag,
            "direct": None
            if survey is None
            else _number(survey["estimate"].iloc[position], decimals),
        }
        for position, ((label, row), flag) in enumerate(zip(table.iterrows(), flags, strict=True))
    ]
    pictures = [_picture(plots.intervals(table), "Estimates and their intervals.")]
    if len(table) > 1:
        pictures.append(
            _picture(
                draw_cvs(table, survey, caution, suppress),
                "Coefficients of variation: lower is more precise.",
            )
        )
        if survey is not None and survey["estimate"].notna().any():
            pictures.append(
                _picture(
                    draw_model_vs_direct(table, survey),
                    "Model estimates against those from each area's own units.",
                )
            )
    return {
        "target": target,
        "meaning": _MEANINGS.get(
            table.attrs.get("definitions", {}).get(target, "").partition("(")[0], ""
        ),
        "group": table.index.name,
        "rows": rows,
        "flags": {flag: int((flags == flag).sum()) for flag in FLAGS},
        "pictures": pictures,
        "comparison": None
        if survey is None
        else words_of(compare_tables(table, survey, caution, suppress)),
    }


def _units(fit: Fit) -> dict[str, Any]:
    table, mixture, check = (
        fit.outliers().dropna(),
        require_fit(fit).law.is_mixture,
        check_model(fit),
    )
    top = table.iloc[
        np.argsort(-table["residual"].abs().to_numpy(), kind="stable")[:_SHOWN_OUTLIERS]
    ]
    decimals = decimals_for(top["residual"].abs().median())
    pictures = (
        [_picture(plots.outlier_probabilities(fit), "Each unit's probability of being an outlier.")]
        if mixture
        else []
    )
    return {
        "group": table.columns[0],
        "count": len(table),
        "likely": int((table["p_wide"] > 0.5).sum()) if mixture else None,
        "rows": [
            {
                "row": row,
                "area": area,
                "residual": _number(residual, decimals),
                "p": f"{rest[-1]:.2f}" if mixture else None,
            }
            for row, area, residual, *rest in top.itertuples(name=None)
        ],
        "pictures": pictures,
        "check": words_of(check),
        "check_ok": check.ok,
        "check_pictures": [
            _picture(plots.error_density(fit), "The fitted error law over the residuals."),
            _picture(plots.qq(fit), "Points outside the bands contradict the model."),
        ]
        if require_fit(fit).structure.amount
        else [],
    }


def _parameters(fit: Fit) -> list[list[str]]:
    rows = []
    for name, row in fit.summary().iterrows():
        decimals = decimals_for(row["upper"] - row["lower"])
        numbers = [_number(row[column], decimals) for column in ("median", "lower", "upper")]
        rows.append([name, *numbers, _number(row["r_hat"], 3), _number(row["ess_bulk"], 0)])
    return rows


def write_report(
    fit: Fit,
    path: PathLike,
    estimates: pd.DataFrame | None = None,
    *,
    title: str | None = None,
    microdata: bool = True,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
) -> None:
    """Write a page with the estimates and their flags, plots, outliers, diagnostics and method.

    Parameters
    ----------
    fit : Fit
        From `fit` or `load`.
    path : str or path-like
        The HTML file. It needs no other file and no network.
    estimates : pandas.DataFrame, optional
        A table from ``fit.estimates(...)``, of one target or several. By default, theta.
    title : str, optional
        The page's heading.
    microdata : bool
        Whether to show outliers, residuals and direct estimates, which reveal single units.
    caution, suppress : float
        As in `publication_flags`.
    """
    run = require_fit(fit)
    check_thresholds(caution, suppress)
    check_writable(path)
    table = fit.estimates() if estimates is None else require_estimates(estimates)
    microdata = microdata and run.data.microdata is not None
    if table.index.nlevels > 1:
        tables = {str(name): table.loc[name] for name in table.index.unique(0)}
    else:
        name = table.attrs.get("target")
        tables = {name if isinstance(name, str) else "estimate": table}

    verdict = verdict_to_publish(fit, table, microdata)
    source = (resources.files("pymc_sae.report") / "page.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(source).render(
        title=title or f"Small area estimates of {run.data.response.column}",
        sections=[
            _section(fit, name, own, microdata, caution, suppress) for name, own in tables.items()
        ],
        note=table.attrs.get("note", ""),
        level=f"{100 * table.attrs['ci_prob']:g}% " if "ci_prob" in table.attrs else "",
        thresholds=(f"{caution:.1%}", f"{suppress:.1%}"),
        passed=verdict.ok,
        verdict=words_of(verdict),
        convergence=words_of(fit.diagnostics),
        units=_units(fit) if microdata else None,
        parameters=_parameters(fit),
        law=run.law.method,
        choices=words_of(fit.choices) if run.spec.choices else None,
        weighted=run.structure.weighted,
        sample_errors="set_aside" in table.attrs,
        terms=[]
        if run.structure.is_plain
        else [_picture(plots.term_effects(fit), "The fitted effect of each part of the model.")],
        facts=provenance(run),
    )
    with replacing(path) as draft:
        draft.write_bytes(page.encode())
