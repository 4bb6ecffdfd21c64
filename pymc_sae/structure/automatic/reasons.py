"""What the automatic model chose, in words."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.constants.automatic import MANY_TIES_SHARE
from pymc_sae.data.response.scale_choice import Scale
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.response import Response
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.model import Structure
from pymc_sae.tables.labels import label_text

_MOST_LISTED = 20  # columns named in one reason


def _scale_choice(response: Response, reason: str) -> Choice:
    return Choice("scale", response.written, reason, "Box-Cox power", response.power)


def chosen_scale_choice(scale: Scale) -> Choice:
    """Explain a chosen transform."""
    if scale.response.kind == "identity":
        reason = "No Box-Cox transform fits clearly better."
    else:
        reason = (
            "Among Box-Cox powers from 0 to 1 and shifts of the response, this fits best: its log "
            f"likelihood is {scale.gain:,.0f} above that of the response as it stands."
        )
    if scale.wild:
        reason += f" {counted(scale.wild, 'wild value')} had no say."
    return _scale_choice(scale.response, reason)


def given_scale_choice(response: Response) -> Choice:
    """Explain a scale that the automatic model was not free to choose."""
    if response.kind == "identity":
        return _scale_choice(response, "Area means serve no other.")
    return _scale_choice(response, "The formula names it.")


def formula_choices(survey: Survey) -> tuple[Choice, ...]:
    """Explain what `prepare` chose for a formula with ``boxcox(y)``."""
    if not survey.response.chosen:
        return ()
    reason = (
        "Among Box-Cox powers from 0 to 1 and shifts of the response, none fits clearly better."
    )
    return (_scale_choice(survey.response, reason),)


def _term_choice(structure: Structure) -> Choice:
    used = {block.term for block in structure.blocks}
    n_coefficients = sum(block.size for block in structure.blocks)
    n_of_formula = structure.main.regression.size * max(len(structure.categories) - 1, 1)
    return Choice(
        "terms",
        ", ".join(repr(term) for term in structure.terms if term in used) or "none",
        "They let effects curve and interact, let an area's averages speak for it, and let slopes "
        "and spread differ. Each is shrunk toward no effect, so those not needed cost little.",
        "coefficients beyond the formula's",
        n_coefficients - n_of_formula,
    )


def _binary_choice(structure: Structure, survey: Survey, levels: tuple[float, float]) -> Choice:
    low, high = map(label_text, levels)
    share = float((survey.units.raw == levels[0]).mean())
    reason = f"{share:.0%} of the responses are {low}, and the rest are {high}."
    if levels == (0, 1):
        reason += f" A mean is the share of {quoted(survey.yes) if survey.yes else 1}."
    if structure.is_binary:
        return Choice("zeros", "a logistic model alone", reason, "share of zeros", share)
    if not survey.has_census:
        reason += (
            " A logistic model cannot be averaged, so area means get a linear one, held between "
            f"{low} and {high}. A census, or a table of its cells with count=, would be better."
        )
    return Choice("two values", "a linear model", reason, "share of the lower", share)


def _zero_share(survey: Survey) -> float:
    return float((survey.units.raw == 0).mean())


def _response_choice(structure: Structure, survey: Survey) -> Choice | None:
    """Explain how two values, zeros or a ceiling are treated, if the response has any."""
    family = structure.main.family
    has_fixed_range = family.is_count or family.is_categorical
    levels = two_values(survey.units.raw)
    if levels and not has_fixed_range:
        return _binary_choice(structure, survey, levels)
    if structure.hurdle:
        share = _zero_share(survey)
        reason = f"{share:.0%} of the responses are 0."
        if family.is_count:
            reason += (
                " One part gives the chance of any event, and the other the number of events "
                "beyond the first."
            )
        return Choice("zeros", "a model of their own", reason, "share of zeros", share)
    ceiling = survey.bounds[1]
    if np.isfinite(ceiling) and not has_fixed_range:
        reason = f"The responses come near {ceiling:g} and never pass it, so no prediction does."
        return Choice("range", f"up to {ceiling:g}", reason, "ceiling", ceiling)
    return None


def _logs_choice(
    survey: Survey, logged: Collection[int], plain_names: Sequence[str]
) -> Choice | None:
    if not logged:
        return None
    logs = [survey.coefs[column] for column in logged]
    skewed = [plain_names[column] for column in logged]
    reason = f"The sample is skewed to the right in {listing(skewed, _MOST_LISTED)}."
    return Choice("logs", listing(logs, _MOST_LISTED, quote=False), reason, "columns", len(logs))


def _clusters_choice(survey: Survey) -> Choice | None:
    if survey.clusters is None:
        return None
    reason = "Units of one cluster are alike, so they say less than as many scattered ones."
    return Choice("clusters", "an effect each", reason, "clusters", len(survey.clusters))


def _errors_choice(structure: Structure, survey: Survey) -> Choice | None:
    """Explain the family of the errors, unless the response has two values."""
    if structure.main.family.is_mixture:
        weighted = "" if survey.units.weight is None else ", weighted by the survey weights"
        reason = (
            "The mixture keeps wild values out of the coefficients. Other units are predicted with "
            f"the sample's own errors{weighted}. "
        )
        if survey.has_census:
            reason += "They come from units with a like fitted value. "
        reason += "The intervals allow for each area's errors being a little unlike the others'."
        return Choice("errors", "a mixture of two normals", reason)
    if two_values(survey.units.raw) or structure.keeps_every_value:
        return None
    share = _zero_share(survey)
    reason = f"{share:.0%} of the responses are 0, and a mixture would take the rest for outliers."
    return Choice("errors", "normal", reason, "share of zeros", share)


def _weights_choice(structure: Structure, survey: Survey) -> Choice | None:
    """Explain how the survey weights reach a model that has no errors to resample."""
    weights = survey.units.weight
    if structure.main.family.has_errors or weights is None or np.ptp(weights) == 0:
        return None
    reason = "In each draw, all predictions are shifted until they match the weighted sample."
    return Choice("weights", "they set the overall level", reason)


def _ties_choice(structure: Structure, survey: Survey) -> Choice | None:
    """Explain the rounding variance, if a mixture's responses have many ties."""
    if not structure.main.family.is_mixture:
        return None
    responses = survey.units.raw
    if structure.hurdle:
        responses = responses[responses > 0]
    tied_share = 1 - len(np.unique(responses)) / len(responses)
    if tied_share <= MANY_TIES_SHARE:
        return None
    reason = f"{tied_share:.0%} of the responses repeat another, as rounded values do."
    if survey.has_census:
        reason += " Predictions heap where the sample does."
    return Choice("ties", "a floor under the errors", reason, "share repeated", tied_share)


def _population_choice(survey: Survey) -> Choice:
    """Explain what follows from having a census, or only area means."""
    if survey.has_census:
        reason = "A census unit beyond the sample's range is predicted as if near its edge."
        return Choice("extrapolation", "held in", reason)
    reason = (
        "Area means cannot serve them. A census would add a choice of scale, curves, "
        "interactions and a model of zeros, and targets such as poverty rates."
    )
    return Choice("left out", "what is not linear", reason)


def other_choices(
    structure: Structure, survey: Survey, logged: Collection[int], plain_names: Sequence[str]
) -> list[Choice]:
    """Explain every choice but the scale.

    ``logged`` has the design columns that are taken in logs, and ``plain_names`` the columns' names
    before that.
    """
    choices = [
        _response_choice(structure, survey),
        _logs_choice(survey, logged, plain_names),
        _term_choice(structure),
        _clusters_choice(survey),
        _errors_choice(structure, survey),
        _weights_choice(structure, survey),
        _ties_choice(structure, survey),
        _population_choice(survey),
    ]
    return [choice for choice in choices if choice is not None]
