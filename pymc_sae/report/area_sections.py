"""What the report shows of an area-level model in place of sampled units."""

from typing import Any

import numpy as np

from pymc_sae import plots
from pymc_sae.constants.verdict import EFFECT_SIZE_DRAWS
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.describing import decimals_for
from pymc_sae.diagnostics.checks.area_residuals import outlying_area_table
from pymc_sae.estimation.prediction.area_values import is_of_finite_populations
from pymc_sae.fitting import Fit
from pymc_sae.publishing.naming import Naming
from pymc_sae.publishing.release import Release
from pymc_sae.report.numbers import number, picture
from pymc_sae.sampling.run import Run

_SHOWN_AREAS = 10


def unusual_areas(release: Release) -> list[dict[str, Any]]:
    """List the direct estimates that are furthest from their predictions."""
    table = release.without_withheld_areas(outlying_area_table(release.run))
    largest_first = np.argsort(-table["standardised"].abs().to_numpy(), kind="stable")
    furthest = table.iloc[largest_first[:_SHOWN_AREAS]]
    decimals = decimals_for(furthest["residual"].abs().median())
    return [
        {
            "label": period_text(label),  # which may end in a date
            "numbers": [
                *(number(row[name], decimals) for name in ("value", "se", "expected")),
                number(row["standardised"], 1),
                f"{row['p_wide']:.0%}",
            ],
        }
        for label, row in furthest.iterrows()
    ]


def residual_pictures(fit: Fit) -> list[dict[str, Any]]:
    """Return the plot of the direct estimates against the model."""
    caption = (
        "The direct estimates, against what the other areas predict. If the model is right, the "
        "points on the left stay in the band, and those on the right show no pattern."
    )
    return [picture(plots.qq(fit), caption)]


def _explained_share(run: Run) -> float:
    """Give the share of the variance between areas that the covariates and terms explain."""
    draws = run.thinned(EFFECT_SIZE_DRAWS).draws
    part = run.structure.main
    predicted = draws.flat("theta") - draws.flat(part.areas.name)
    unexplained = draws.flat(part.areas.variance)
    in_theta = run.structure.theta_terms(run.data)
    for block in part:
        if block.term.describes_areas:
            predicted = predicted - draws.flat(block.name) @ in_theta[block.name].T
            unexplained = unexplained + draws.flat(block.variance)
    explained = predicted.var(axis=1)
    return float(np.mean(explained / (explained + unexplained)))


def area_method(run: Run, naming: Naming) -> dict[str, Any]:
    """Gather what the method section says of an area-level model."""
    assert run.data.area_table is not None
    response = run.data.response
    if run.family.has_errors:
        scale = f"value of {naming.expression(response.written)}"
    else:
        scale = f"{run.family.link} of {naming.label(response.column)}"
    is_unsampled = ~run.data.area_table.is_sampled
    if run.data.periods is not None:  # a forecast has no figure from the survey to differ from
        is_unsampled &= run.data.periods.is_surveyed[run.data.periods.of_area]
    return {
        "scale": scale,
        "is_transformed": response.kind != "identity",
        "is_finite": is_of_finite_populations(run),
        "has_sizes": not np.isnan(run.data.areas.size).any(),
        "n_unsampled": int(np.count_nonzero(is_unsampled)),
        "explained": f"{_explained_share(run):.0%}",
    }
