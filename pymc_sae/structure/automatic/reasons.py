"""What the automatic model chose, in words."""

from collections.abc import Sequence

import numpy as np

from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.data.response.scale_choice import Scale
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.model import Structure
from pymc_sae.tables.labels import label_text

_MANY_TIES = 0.05  # of the responses: with fewer, the floor under the errors is not worth a word


def scale_choices(scale: Scale) -> list[Choice]:
    """Explain a chosen transform."""
    response = scale.response
    reason = "No Box-Cox transform fits clearly better."
    if response.kind != "identity":
        reason = (
            "Among Box-Cox powers from 0 to 1 and shifts of the response, this fits best: its log "
            f"likelihood is {scale.gain:,.0f} above that of the response as it stands."
        )
    if scale.wild:
        reason += f" {counted(scale.wild, 'wild value')} had no say."
    return [Choice("scale", response.written, reason, "Box-Cox power", response.power)]


def formula_choices(survey: Survey) -> tuple[Choice, ...]:
    """Explain what `prepare` chose for a formula with ``boxcox(y)``."""
    if not (response := survey.response).chosen:
        return ()
    reason = (
        "Among Box-Cox powers from 0 to 1 and shifts of the response, none fits clearly better."
    )
    return (Choice("scale", response.written, reason, "Box-Cox power", response.power),)


def _term_choice(structure: Structure) -> Choice:
    used = {block.term for block in structure.blocks}
    return Choice(
        "terms",
        ", ".join(repr(term) for term in structure.terms if term in used) or "none",
        "They let effects curve and interact, let an area's averages speak for it, and let slopes "
        "and spread differ. Each is shrunk toward no effect, so those not needed cost little.",
        "coefficients beyond the formula's",
        sum(block.size for block in structure.blocks) - len(structure.main.mean.dense[0].labels),
    )


def _binary_choice(survey: Survey, levels: tuple[float, float]) -> Choice:
    low, high = map(label_text, levels)
    share = float((survey.units.raw == levels[0]).mean())
    reason = f"{share:.0%} of the responses are {low}, and the rest are {high}."
    if levels == (0, 1):
        reason += f" A mean is the share of {quoted(survey.yes) if survey.yes else 1}."
    if survey.has_census:
        return Choice("zeros", "a logistic model alone", reason, "share of zeros", share)
    reason += (
        f" A logistic model cannot be averaged, so area means get a linear one, held between {low}"
        f" and {high}. A census, or its cells written out as rows, would be better."
    )
    return Choice("two values", "a linear model", reason, "share of the lower", share)


def other_choices(
    structure: Structure, survey: Survey, shifts: dict[int, float], coefs: Sequence[str]
) -> list[Choice]:
    """Explain every choice but the scale."""
    units, made = survey.units, []
    if levels := two_values(units.raw):
        made.append(_binary_choice(survey, levels))
    elif structure.presence:
        share = float((units.raw == 0).mean())
        reason = f"{share:.0%} of the responses are 0."
        made.append(Choice("zeros", "a model of their own", reason, "share of zeros", share))
    elif np.isfinite(survey.bounds[1]):
        ceiling = survey.bounds[1]
        reason = f"The responses come near {ceiling:g} and never pass it, so no prediction does."
        made.append(Choice("range", f"up to {ceiling:g}", reason, "ceiling", ceiling))
    if shifts:
        logs = [survey.coefs[k] for k in shifts]
        reason = f"The sample is skewed to the right in {listing((coefs[k] for k in shifts), 20)}."
        made.append(Choice("logs", listing(logs, 20, quote=False), reason, "columns", len(logs)))
    made.append(_term_choice(structure))
    if survey.clusters is not None:
        reason = "Units of one cluster are alike, so they say less than as many scattered ones."
        made.append(Choice("clusters", "an effect each", reason, "clusters", len(survey.clusters)))
    if structure.main.law.is_mixture:
        weighted = ", weighted by the survey weights" * (units.weight is not None)
        reason = (
            "The mixture keeps wild values out of the coefficients. Other units are predicted with "
            f"the sample's own errors{weighted}. "
            + "They come from units with a like fitted value. " * survey.has_census
            + "The intervals allow for each area's errors being a little unlike the others'."
        )
        made.append(Choice("errors", "a mixture of two normals", reason))
        rows = units.raw > 0 if structure.presence else slice(None)
        tied = 1 - len(np.unique(units.raw[rows])) / len(units.raw[rows])
        if tied > _MANY_TIES:
            reason = f"{tied:.0%} of the responses repeat another, as rounded values do."
            reason += " Predictions heap where the sample does." * survey.has_census
            made.append(Choice("ties", "a floor under the errors", reason, "share repeated", tied))
    elif structure.amount and not levels:
        share = float((units.raw == 0).mean())
        reason = (
            f"{share:.0%} of the responses are 0, and a mixture would take the rest for outliers."
        )
        made.append(Choice("errors", "normal", reason, "share of zeros", share))
    if survey.has_census:
        reason = "A census unit beyond the sample's range is predicted as if near its edge."
        made.append(Choice("extrapolation", "held in", reason))
    else:
        reason = (
            "Area means cannot serve them. A census would add a choice of scale, curves, "
            "interactions and a model of zeros, and targets such as poverty rates."
        )
        made.append(Choice("left out", "what is not linear", reason))
    return made
