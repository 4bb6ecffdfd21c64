"""Targets as a fitted model gives them. What it cannot give is refused here."""

from dataclasses import replace

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.for_data import (
    check_suits_response,
    matched_codes,
    with_each_category,
)
from pymc_sae.estimation.targets.measures import OF_AVERAGES, RATIOS, SHARE
from pymc_sae.estimation.targets.shares import Selection
from pymc_sae.estimation.targets.target import Codes, Target
from pymc_sae.sampling.run import Run

_WRITING_OUT = (
    "Write the rows out, as in cells.loc[cells.index.repeat(cells[COUNT])], and prepare them "
    "without count=."
)


def share_of_codes(codes: tuple[float, ...]) -> Target:
    """Return a share in one spelling, whatever words the user had for its values."""
    target = Target("", SHARE, selection=Selection.checked(codes))
    return replace(target, name=target.definition)


def two_levels(run: Run) -> tuple[float, float] | None:
    """Return the response's values if it has only two, whichever model was fitted to them."""
    data = run.data
    if run.structure.is_binary:
        return run.structure.levels
    if run.family.is_count or run.family.is_categorical or data.is_area_level:
        return None
    if data.observed is not None:
        return two_values(data.observations.raw)
    # The bounds may be a proportion's. But only two values have had their shares checked and saved.
    has_saved_shares = any(name.startswith(SHARE) for name in run.saved_findings)
    return data.bounds if has_saved_shares else None


def _codes_in_model(run: Run, target: Target) -> Codes:
    assert target.selection is not None
    data = run.data
    if run.family.is_categorical or run.family.is_count:
        return matched_codes(target.selection, data, list(data.labels), run.family.is_count)
    levels = two_levels(run)
    if levels is None:
        raise DataError(
            f"The target {quoted(target.name)} needs a model of categories, of counts or of two "
            f"values, and this one takes {quoted(data.response.column)} for continuous. Ask for "
            'the share below a line with poverty_rate, or fit model="auto" with family="count" or '
            'family="categories".'
        )
    codes = matched_codes(target.selection, data, list(levels), is_count=False)
    return codes._replace(levels=levels)


def needs_rows_written_out(data: Survey, target: Target, is_count: bool = False) -> bool:
    """Tell whether a target needs each unit's value, where the census's cells give only sums."""
    if data.n_cells is None:
        return False
    needs_whole_groups = target.relative or target.kind in (*RATIOS, "quantile", "function")
    return needs_whole_groups or (is_count and target.kind in OF_AVERAGES)


def check_cells_serve(data: Survey, target: Target, is_count: bool = False) -> None:
    """Refuse a target that a census of cells cannot give."""
    if needs_rows_written_out(data, target, is_count):
        raise DataError(
            f"The target {quoted(target.name)} needs a value for each unit, but the census is a "
            f"table of cells, for which only sums are drawn. {_WRITING_OUT}"
        )


def target_for_model(run: Run, target: Target) -> Target:
    """Check one target, and match any values that it names."""
    check_suits_response(run.data, target)
    check_cells_serve(run.data, target, run.family.is_count)
    if target.selection is None:
        return target
    return replace(target, codes=_codes_in_model(run, target))


def _without_unavailable(run: Run, targets: list[Target]) -> list[Target]:
    """Leave out those of the standard indicators that cells cannot give, unless none would stay."""
    left_out = [
        target
        for target in targets
        if target.is_optional and needs_rows_written_out(run.data, target, run.family.is_count)
    ]
    kept = [target for target in targets if target not in left_out]
    if not left_out or not kept:
        return targets
    notify(
        f"A table of cells cannot give {listing((target.name for target in left_out), 10)}, so "
        f"the estimates are without them. {_WRITING_OUT}"
    )
    return kept


def targets_for_model(run: Run, targets: list[Target], several: bool) -> tuple[list[Target], bool]:
    """Give the targets of a table of estimates, and whether there are several."""
    targets, several = with_each_category(run.data, targets, several)
    for target in targets:
        check_suits_response(run.data, target)
    return [target_for_model(run, target) for target in _without_unavailable(run, targets)], several
