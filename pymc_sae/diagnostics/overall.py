"""The model's figure for the whole population, beside the survey's own."""

import numpy as np
from scipy import special

from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.replicates import Gap
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct_estimates import direct_table
from pymc_sae.estimation.estimates import Answer
from pymc_sae.estimation.grouping import OVERALL, Grouping, resolve_grouping
from pymc_sae.estimation.prediction import Predictor
from pymc_sae.estimation.streamed import times
from pymc_sae.estimation.summaries import summarise

# Skewed values make a direct estimate's errors heavier than t's, so the level is strict.
_ALARM_PROBABILITY = 0.999
ALARM_Z = float(special.ndtri(0.5 + _ALARM_PROBABILITY / 2))


def overall_figures(
    predictor: Predictor, data: Survey, groups: Grouping, answer: Answer, ci_prob: float
) -> tuple[dict[str, float], Gap | None]:
    """Give the overall figures and their gap, if they follow from the draws in hand."""
    target, predicted = answer.target, answer.predicted
    if answer.areas is not None:
        groups, predicted = predictor.grouping(None), answer.areas
    if not (target.adds_up or len(groups.labels) == 1) or np.isnan(groups.mass).any():
        return {}, None
    overall = answer.summary["weighted"]
    if predicted is not answer.predicted:
        overall = times(predicted.source, groups.overall_weights(target.kind == "total"))
    summary = summarise(overall[:, :1], predicted.heavy.any(keepdims=True), ci_prob)
    figures = {name: float(summary[name][0]) for name in ("estimate", "sd", "lower", "upper")}
    # With a part for zeros, theta describes only some of the units.
    is_partial = not target.predicts_units and predictor.run.structure.presence
    if data.microdata is None or is_partial or not target.adds_up:
        return figures, None
    try:
        own = direct_table(data, target, resolve_grouping(data, OVERALL), _ALARM_PROBABILITY).iloc[
            0
        ]
    except DataError:  # the survey gives no overall figure of its own
        return figures, None
    # An interval's own ends carry its degrees of freedom, and a rate of 0.
    reach = max(own["upper"] - own["estimate"], own["estimate"] - own["lower"])
    if not reach > 0:
        return figures, None

    if answer.areas is None and (data.areas.n == 0).any() or not groups.n.any():
        return figures | {"direct": float(own["estimate"]), "direct_sd": float(own["sd"])}, None
    within = figures["estimate"] if groups.n.all() else float(np.median(overall[:, 1]))
    model = min(figures["estimate"], within, key=lambda value: abs(value - own["estimate"]))
    gap = Gap(model, float(own["estimate"]), float(reach / ALARM_Z))
    figures |= {"direct": gap.survey, "direct_sd": float(own["sd"]), "gap": gap.size, "z": gap.z}
    return figures, gap
