"""What the report shows of the model: unusual units, parameters and the method."""

from typing import Any

import numpy as np

from pymc_sae import plots
from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import quoted
from pymc_sae.describing import decimals_for, provenance
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.summaries.variance_shares import variance_shares
from pymc_sae.fitting import Fit
from pymc_sae.report.numbers import number, picture
from pymc_sae.sampling.convergence import worst_measures
from pymc_sae.sampling.run import Run, require_fit
from pymc_sae.structure.blocks import Block
from pymc_sae.tables.labels import label_text

_SHOWN_OUTLIERS = 10
_SHARES = {
    "covariates": "Explained by the covariates (R²)",
    "areas": "Between areas",
    "clusters": "Between clusters of one area",
    "units": "Between single units",
}


def unusual_units(fit: Fit) -> dict[str, Any] | None:
    """List the largest residuals, with the plots of the errors."""
    run = require_fit(fit)
    if run.structure.amount is None:
        return None
    table, mixture = (
        outlier_table(run).set_axis(run.data.units.row_names).dropna(subset="residual"),
        run.law.is_mixture,
    )
    top = table.iloc[
        np.argsort(-table["standardised"].abs().to_numpy(), kind="stable")[:_SHOWN_OUTLIERS]
    ]
    decimals = decimals_for((top["value"] - top["expected"]).abs().median())
    has_key = run.data.units.key is not None
    names = top.iloc[:, -1].tolist() if has_key else top.index.tolist()
    rows = [
        {
            "labels": [label_text(top.iloc[at, 0]), label_text(names[at])],
            "numbers": [
                *(number(top[name].iloc[at], decimals) for name in ("value", "expected")),
                number(top["standardised"].iloc[at], 1),
                *([f"{top['p_wide'].iloc[at]:.0%}"] if mixture else []),
            ],
        }
        for at in range(len(top))
    ]
    pictures = [
        picture(plots.error_density(fit), "The errors, with the distribution that was fitted."),
        picture(plots.qq(fit), "If the model's distributions are right, points stay in the bands."),
    ]
    return {
        "labels": [table.columns[0], table.columns[-1] if has_key else "Row"],
        "count": len(table),
        "likely": int((table["p_wide"] > 0.5).sum()) if mixture else None,
        "rows": rows,
        "pictures": pictures,
    }


def _block_words(block: Block) -> str:
    return (type(block.term).__doc__ or repr(block.term)).split(".")[0].splitlines()[0]


def _meanings(run: Run) -> dict[str, str]:
    meanings = dict(run.law.meanings)
    for part in run.structure.parts:
        of_zeros = ", in the model of whether the response is above 0" * (
            part is not run.structure.main
        )
        for block in part:
            words = _block_words(block).split(",")[0]
            meanings[block.name] = f"Coefficient{of_zeros}"
            meanings[block.variance] = f"Variance of {words[0].lower()}{words[1:]}{of_zeros}"
    return meanings


def _parameters(fit: Fit) -> list[list[str]]:
    rows, meanings = [], _meanings(require_fit(fit))
    for name, row in fit.summary().iterrows():
        decimals = decimals_for(row["upper"] - row["lower"])
        middle, lower, upper = (
            number(row[column], decimals) for column in ("median", "lower", "upper")
        )
        meaning = meanings.get(str(name).partition("[")[0], "Added by the analyst")
        rows.append([str(name), meaning, middle, f"{lower} to {upper}"])
    return rows


def _shares(run: Run) -> dict[str, Any] | None:
    if run.data.microdata is None:
        return None
    shares = variance_shares(run)
    unexplained = shares / (1 - shares["covariates"])
    rows = [
        [
            _SHARES[str(name)],
            f"{share:.1%}",
            "" if name == "covariates" else f"{unexplained[name]:.1%}",
        ]
        for name, share in shares.items()
    ]
    return {"rows": rows, "conditional": f"{1 - shares['units']:.1%}"}


def method(fit: Fit) -> dict[str, Any]:
    """Gather what the method section says."""
    run = require_fit(fit)
    structure, (r_hat, effective) = run.structure, worst_measures(fit.diagnostics)
    terms = dict.fromkeys(block.term for block in structure.blocks if block.term in structure.terms)
    higher = quoted(run.data.yes) if run.data.yes else label_text(structure.levels[1])
    effects = "What each part of the model contributes, with 90% intervals."
    return {
        "scale": run.data.response.written if structure.amount else f"log odds of {higher}",
        "law": run.law.method,
        "has_errors": structure.amount is not None,
        "has_clusters": structure.main.clusters is not None,
        "has_spread": bool(structure.main.spread.blocks),
        "has_zeros": len(structure.parts) > 1,
        "terms": {
            repr(term): _block_words(next(own for own in structure.blocks if own.term == term))
            for term in terms
        },
        "weighted": structure.weighted,
        "choices": words_of(fit.choices)[1] if run.spec.choices else [],
        "converged": fit.diagnostics.ok,
        "r_hat": number(r_hat, 3),
        "effective": number(effective, 0),
        "shares": _shares(run),
        "parameters": _parameters(fit),
        "pictures": [] if structure.is_plain else [picture(plots.term_effects(fit), effects)],
        "facts": provenance(run),
    }
