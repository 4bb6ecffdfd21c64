"""Targets as some data give them: with a share's values matched, and categories spelt out."""

import re
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.constants.response import CEILINGS, MOST_CATEGORIES
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import require_sizes
from pymc_sae.estimation.targets.measures import NUMBER, PER_EXPOSURE, POVERTY, SHARE
from pymc_sae.estimation.targets.reading import require_distinct_names
from pymc_sae.estimation.targets.shares import TRUTH_VALUES, Selection, Value, as_number
from pymc_sae.estimation.targets.target import Codes, Target
from pymc_sae.tables.labels import LabelMatcher, label_text, loose_label

_OF_EACH_CATEGORY = {"mean": SHARE, "total": NUMBER}


def _labels(data: Survey) -> dict[float, str]:
    """Return the response's labels. A sample in which everyone says yes has no word for no."""
    return {0.0: "no"} | data.labels if data.yes else data.labels


def _codes_pass_for_labels(labels: dict[float, str]) -> bool:
    """Tell whether a number could be meant as a label, such as "1-2", that has another code."""
    for code, text in labels.items():
        leading_number = re.match(r"-?[0-9]+(\.[0-9]+)?", text)
        if leading_number and float(leading_number[0]) != code:
            return True
    return False


def _code_of(value: Value, data: Survey, known: list[float], is_count: bool) -> float:
    """Find the response that a value stands for: by its label, or else as a number."""
    labels = _labels(data)
    (position,) = LabelMatcher(labels.values()).positions([value], "the share")
    if position >= 0:
        return list(labels)[position]

    number = as_number(value)
    is_truth_value = loose_label(label_text(value)) in TRUTH_VALUES
    is_misfit_bool = is_truth_value and not set(known) <= {0.0, 1.0}
    if number is not None and not is_misfit_bool and not _codes_pass_for_labels(labels):
        is_possible_count = is_count and number >= 0 and number.is_integer()
        if number in known or is_possible_count:
            return number

    subject = f"The response {quoted(data.response.column)} has no value {quoted(value)}."
    if is_count:
        raise DataError(f"{subject} It is a count, whose values are whole numbers from 0 up.")
    names = [quoted(labels[code]) if code in labels else label_text(code) for code in known]
    raise DataError(
        f"{subject}{suggestion(label_text(value), labels.values())} Its values are "
        f"{listing(names, MOST_CATEGORIES, quote=False)}."
    )


def matched_codes(selection: Selection, data: Survey, known: list[float], is_count: bool) -> Codes:
    """Match a share's values to the ``known`` responses, or for a count to any whole numbers."""
    counted = {_code_of(value, data, known, is_count) for value in selection.values}
    if selection.among is None:
        return Codes(tuple(sorted(counted)), ())
    among = {_code_of(value, data, known, is_count) for value in selection.among}
    selection.check_nested(counted, among)
    return Codes(tuple(sorted(counted)), tuple(sorted(among - counted)))


def _codes_in_sample(selection: Selection, data: Survey) -> Codes:
    """Match a share's values with no model, so that the sample alone says what kind they are."""
    raw = data.observations.raw
    levels = two_values(raw)
    known = list(levels or np.unique(raw).tolist())
    could_be_counts = bool(((raw >= 0) & (raw == np.round(raw))).all())
    is_count = bool(data.exposure) or (could_be_counts and not levels and not data.labels)
    return matched_codes(selection, data, known, is_count)


def _check_total_of_areas(data: Survey) -> None:
    require_sizes(data, "A total")
    if data.bounds[1] == 100:
        raise DataError(
            "The estimates are percentages, so their total would be 100 times the number of units. "
            "Divide them and their standard errors by 100 first."
        )


def check_suits_response(data: Survey, target: Target) -> None:
    """Refuse a target that has no meaning for this kind of response."""
    column = quoted(data.response.column)
    if target.kind not in ("mean", "total", "theta"):
        advice = (
            f'They give "mean", which is the area\'s value of {column}, and with sizes "total". '
            "For another indicator, prepare a table of its direct estimates."
        )
        data.require_unit_level(f"The target {quoted(target.name)}", advice)
    if data.is_area_level and target.is_total:
        _check_total_of_areas(data)
    if data.is_categorical and target.selection is None:
        example = f"sae.indicators.share({next(iter(data.labels.values()))!r})"
        if target.kind in _OF_EACH_CATEGORY:
            raise DataError(
                f"The response {column} holds categories ({listing(data.labels.values())}), and "
                f"this takes one target at a time. Ask for one share, such as {example}."
            )
        raise DataError(
            f"The target {quoted(target.name)} is for numbers, but the response {column} holds "
            f'categories ({listing(data.labels.values())}). Ask for "mean", which gives the share '
            f'of each, for "total", or for one share, such as {example}.'
        )
    if target.kind == PER_EXPOSURE and not data.exposure:
        raise DataError(
            f"The target {quoted(target.name)} needs each unit's exposure. Name its column with "
            'exposure= in prepare (--exposure on the command line), or ask for "mean".'
        )


def target_for_data(data: Survey, target: Target) -> Target:
    """Check one target of a direct estimate, and match its values unless a model has."""
    check_suits_response(data, target)
    if target.selection is None or target.codes is not None:
        return target
    return replace(target, codes=_codes_in_sample(target.selection, data))


def with_each_category(
    data: Survey, targets: list[Target], several: bool
) -> tuple[list[Target], bool]:
    """Turn the mean of categories into the share of each, and their total into the number in each.

    Also tell whether there are several targets now.
    """
    n_expanded = sum(target.kind in _OF_EACH_CATEGORY for target in targets)
    if not data.is_categorical or not n_expanded:
        return targets, several
    expanded = []
    for target in targets:
        if target.kind not in _OF_EACH_CATEGORY:
            expanded.append(target)
            continue
        prefix = f"{target.name}: " if n_expanded > 1 else ""
        kind = _OF_EACH_CATEGORY[target.kind]
        for label in data.labels.values():
            expanded.append(Target(prefix + label, kind, selection=Selection((label,))))
    require_distinct_names(expanded)
    return expanded, True


def targets_for_data(
    data: Survey, targets: list[Target], several: bool
) -> tuple[list[Target], bool]:
    """Give the targets of a table of direct estimates, and whether there are several."""
    targets, several = with_each_category(data, targets, several)
    return [target_for_data(data, target) for target in targets], several


def rates_among(data: Survey, targets: list[Target]) -> dict[str, float]:
    """Find the targets that are shares of a whole, and give that whole: 1, or 100 for percents."""
    least, most = data.bounds
    mean_is_rate = least == 0 and most in CEILINGS
    wholes = {}
    for target in targets:
        if target.kind in (*POVERTY, SHARE):
            wholes[target.name] = 1.0
        elif target.kind in ("mean", "theta") and mean_is_rate:
            wholes[target.name] = float(most)
    return wholes
