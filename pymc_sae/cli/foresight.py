"""What a model will make of the data and the targets, so that no refusal waits for sampling."""

from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.for_data import (
    check_suits_response,
    matched_codes,
    target_for_data,
    with_each_category,
)
from pymc_sae.estimation.targets.for_model import check_cells_serve, needs_rows_written_out
from pymc_sae.estimation.targets.target import Target
from pymc_sae.models.resolving import model_name
from pymc_sae.models.spec import AUTOMATIC
from pymc_sae.structure.automatic.kinds import CATEGORIES, COUNT, kind_for_gibbs, recognised_kind
from pymc_sae.structure.families import FAMILIES, Multinomial
from pymc_sae.structure.suiting import suited_to


def foreseen(survey: Survey, model: str, kind: str | None, sampler: str) -> tuple[Survey, bool]:
    """Return the data with any categories that the model will see, and whether it is of a count."""
    model_name("--model", model, survey)
    if survey.is_area_level:
        return survey, False
    if model != AUTOMATIC:
        return suited_to(FAMILIES[model], survey), FAMILIES[model].is_count
    if kind is None and sampler == "gibbs":
        with without_notices():  # it comes with the fit
            kind = kind_for_gibbs(survey)
    kind = kind or recognised_kind(survey)
    if kind == CATEGORIES:
        return suited_to(Multinomial(), survey), False
    return survey, kind == COUNT and survey.has_census


def _check_share(survey: Survey, target: Target, is_count: bool) -> None:
    """Refuse a share of values that the response does not have."""
    assert target.selection is not None
    if is_count:
        matched_codes(target.selection, survey, list(survey.labels), is_count=True)
    elif survey.is_categorical or two_values(survey.observations.raw):
        target_for_data(survey, target)
    else:
        raise DataError(
            f"The target {quoted(target.name)} needs a model of categories, of counts or of two "
            f"values, and this one takes {quoted(survey.response.column)} for continuous. Use "
            "--target poverty_rate, or --model auto with --family count or categories."
        )


def served_targets(survey: Survey, targets: list[Target], is_count: bool) -> list[Target]:
    """Return the targets that the table will have, or refuse one that the model cannot give."""
    targets, _ = with_each_category(survey, targets, several=False)
    # Cells leave out those of the standard indicators that they cannot give.
    kept = [
        target
        for target in targets
        if not (target.is_optional and needs_rows_written_out(survey, target, is_count))
    ]
    for target in kept or targets:
        check_suits_response(survey, target)
        check_cells_serve(survey, target, is_count)
        if target.selection is not None and survey.observed is not None:
            _check_share(survey, target, is_count)
    return kept
