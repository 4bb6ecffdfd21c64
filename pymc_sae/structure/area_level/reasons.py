"""The automatic area-level model's choices, in words."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.text import counted, figure, listing
from pymc_sae.data.area_level.kinds import kind_words
from pymc_sae.data.area_level.table import POSITIVE
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.design import INTERCEPT
from pymc_sae.structure.area_level.covariates import Covariates
from pymc_sae.structure.area_level.dispersions import Pooled
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.families.effective_binomial import EffectiveBinomial
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.families.tweedie import LinearTweedie, Tweedie

_LEAD = "lead in log marginal likelihood"


class Decisions(NamedTuple):
    """What was decided."""

    family: EstimateFamily
    covariates: Covariates
    lead: float  # of the chosen link and covariates over the next best
    pooled: Pooled
    n_without_se: int
    giants: pd.Index
    outlying: pd.Index


def _likelihood(survey: Survey, family: EstimateFamily) -> Choice:
    assert survey.area_table is not None
    if isinstance(family, EffectiveBinomial):
        reason = "A rate's variance follows from its value, and a rate of 0 is then data."
        return Choice("likelihood", "binomial, with each area's effective sample size", reason)
    if isinstance(family, Tweedie):
        reason = f"The variances grow as the mean to the power {family.power:.2f}."
        return Choice("likelihood", "Tweedie", reason, "power of the mean", family.power)
    if survey.area_table.kind == POSITIVE:
        reason = "The variances do not clearly grow with the estimates, and none is near 0."
        return Choice("likelihood", "normal", reason)
    return Choice("likelihood", "normal", "The values have no bound for a variance to follow.")


def _link(survey: Survey, decisions: Decisions) -> Choice:
    family = decisions.family
    if isinstance(family, LinearTweedie):
        reason = "The covariates' effects add up better than they multiply."
        chosen = "identity, with a bend that keeps values above 0"
        return Choice("link", chosen, reason, _LEAD, decisions.lead)
    if isinstance(family, Tweedie) and survey.response.kind == "log":
        return Choice("link", "log", "The formula asks for it.")
    if isinstance(family, Tweedie):
        reason = "Effects that add up did not fit clearly better than effects that multiply."
        return Choice("link", "log", reason, _LEAD, decisions.lead)
    if isinstance(family, EffectiveBinomial):
        return Choice("link", "logit", "It keeps every rate within its range.")
    return Choice("link", "identity", "It goes with a normal likelihood.")


def _variances(decisions: Decisions) -> Choice:
    pooled = decisions.pooled
    n_estimates = len(pooled.of_estimates)
    if not pooled.n_pooled:
        chosen = "each area's own, relative to its estimate"
        reason = (
            "They cannot be pooled without sample sizes, so the intervals may be somewhat short. "
            "Name their column with n=."
        )
        if isinstance(decisions.family, Tweedie):
            chosen += ", with the smallest raised"
    else:
        chosen = "pooled"
        if pooled.n_pooled < n_estimates:
            chosen += f" in the {counted(pooled.n_pooled, 'area')} with a sample size"
        reason = (
            "A small sample's own variance is noisy, so it is drawn toward what its size implies."
        )
    if decisions.n_without_se:
        reason += (
            f" The other areas give one to the {counted(decisions.n_without_se, 'estimate')} "
            "with no usable standard error."
        )
    if pooled.n_pooled and isinstance(decisions.family, EffectiveBinomial):
        return Choice("variances", chosen, reason, "design effect", pooled.of_one_unit)
    return Choice("variances", chosen, reason)


def _covariates(survey: Survey, covariates: Covariates) -> Choice:
    assert survey.area_table is not None
    if not covariates.names:
        return Choice("covariates", "none", "The formula has none.")
    reasons = ["The data decide how far, so a weak covariate does little harm."]
    if covariates.logged:
        reasons.append(f"The skewed {listing(covariates.logged)} went in as logs.")
    if covariates.n_linear > np.count_nonzero(np.ptp(survey.areas.means, axis=0)):
        reasons.append(f"The log of the size {survey.area_table.columns['size']!r} was added.")
    if covariates.n_curves:
        reasons.append("Curves fitted clearly better than straight lines, so they were added.")
    if INTERCEPT not in survey.coefs:
        reasons.append("An intercept was added, for the covariates to be shrunk toward.")
    return Choice("covariates", f"{covariates.n_linear:,}, shrunk together", " ".join(reasons))


def _giants(areas: pd.Index) -> Choice:
    reason = (
        "Each is far from its prediction, and may be from one cluster or has a standard error to "
        "match. That is how one extreme unit shows."
    )
    chosen = f"less weight for {listing(areas)}"
    return Choice("extreme samples", chosen, reason, "number of areas", len(areas))


def _outlying(areas: pd.Index) -> Choice:
    if areas.empty:
        reason = "No estimate is clearly further from its prediction than chance allows."
        return Choice("outlying areas", "none", reason, "number of areas", 0)
    reason = (
        "Each is far from its prediction, even by its own standard error. It is hardly shrunk, and "
        "does not move the other areas. Check its figures."
    )
    return Choice("outlying areas", listing(areas), reason, "number of areas", len(areas))


def _population(survey: Survey, pooled: Pooled) -> Choice:
    if np.isnan(survey.areas.size).any() or not pooled.of_one_unit:
        reason = (
            "The finite population's value needs size= and n=. It matters for small populations."
        )
        return Choice("value", "the model's mean for the area", reason)
    smallest = figure(survey.areas.size.min())
    reason = f"An area's units differ from the model's mean by chance. The smallest has {smallest}."
    return Choice("value", "that of the finite population", reason)


def area_choices(survey: Survey, decisions: Decisions) -> tuple[Choice, ...]:
    """Word every decision."""
    table = survey.area_table
    assert table is not None
    giants = [_giants(decisions.giants)] if len(decisions.giants) else []
    return (
        Choice("estimates", kind_words(table.kind, survey.bounds), table.kind_reason),
        _likelihood(survey, decisions.family),
        _link(survey, decisions),
        _variances(decisions),
        _covariates(survey, decisions.covariates),
        *giants,
        _outlying(decisions.outlying),
        _population(survey, decisions.pooled),
    )
