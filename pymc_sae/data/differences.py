"""Saying how newly prepared data differ from those that a saved fit holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.data.observations import UnitSample
from pymc_sae.data.survey import Survey
from pymc_sae.tables.labels import label_text

_TABLES = ("sample", "means", "census", "table")  # whose files may have been renamed
_MOST_DIFFERENCES = 6
_ROUNDING = 1e-12  # of a long sum, as a share of the largest value
_NO_CAUSE_FOUND = "Some values that were read differ, or are in another order."


def _differs(then: Floats, now: Floats) -> Bools:
    """Compare values, of which those in an early saved fit were worked out again."""
    scale = np.abs(then[np.isfinite(then)]).max(initial=0)
    return ~np.isclose(now, then, rtol=0, atol=_ROUNDING * scale, equal_nan=True)


def _of_arguments(fitted: Survey, given: Survey) -> Iterator[str]:
    if fitted.formula != given.formula:
        yield f"The formula was {quoted(fitted.formula)}, and is {quoted(given.formula)}."
    then, now = fitted.origin.arguments, given.origin.arguments
    if not then:
        return
    for name in dict.fromkeys([*then, *now]):
        is_renamed_table = name in _TABLES and name in then and name in now
        if name != "formula" and not is_renamed_table and then.get(name) != now.get(name):
            yield f"{name}= was {then.get(name, 'not given')}, and is {now.get(name, 'not given')}."


def _of_labels(noun: str, then: list[str], now: list[str]) -> Iterator[str]:
    lost = pd.Index(then).difference(now, sort=False)
    added = pd.Index(now).difference(then, sort=False)
    if len(lost):
        yield f"These lack the {noun} {listing(lost)}."
    if len(added):
        yield f"These have the further {noun} {listing(added)}."
    if then != now and not len(lost) + len(added):
        yield f"The {noun}s are in another order."


def _area_texts(survey: Survey) -> list[str]:
    return list(map(label_text, survey.areas.labels))


def _by_area(survey: Survey) -> dict[str, Floats]:
    """Name what is known of each area."""
    areas = survey.areas
    columns = {"population size": areas.size}
    if not np.array_equal(areas.size, areas.mass, equal_nan=True):
        columns["sum of census weights"] = areas.mass
    if areas.exposure is not None:
        columns["total exposure"] = areas.exposure
    table = survey.area_table
    if table is None:
        columns["sample size"] = areas.n.astype(float)
    else:
        columns |= {"sample size": table.n, "number of clusters": table.clusters}
        if table.published is not None:
            columns["direct estimate"] = table.published.estimate
            columns["standard error"] = table.published.se
    subject = "value" if survey.is_area_level else "population's mean"
    for coef, means in zip(survey.coefs, areas.means.T, strict=True):
        if not np.isnan(means).all():  # an early automatic fit has lost some
            columns[f"{subject} of {quoted(coef)}"] = means
    return columns


def _of_areas(fitted: Survey, given: Survey) -> Iterator[str]:
    then_texts, now_texts = _area_texts(fitted), _area_texts(given)
    yield from _of_labels("area", then_texts, now_texts)
    positions = pd.Index(now_texts).get_indexer(then_texts)
    in_both = positions >= 0
    now = _by_area(given)
    for name, values in _by_area(fitted).items():
        if name in now:
            differs = _differs(values[in_both], now[name][positions[in_both]])
            if differs.any():
                labels = fitted.areas.labels[in_both][differs]
                areas = f"{counted(len(labels), 'area')} ({listing(labels, 3)})"
                yield f"The {name} differs in {areas}."


def _by_unit(survey: Survey) -> dict[str, Any]:
    """Name what is known of each sampled unit. Labels are given as codes that ignore any order."""
    units: UnitSample = survey.units
    columns = {
        f"response {quoted(survey.response.column)}": units.raw,
        **{f"covariate {quoted(coef)}": x for coef, x in zip(survey.coefs, units.x.T, strict=True)},
        "area": survey.areas.rank[units.area],
        "survey weight": units.weight,
        "exposure": units.exposure,
        "cluster": units.cluster,
        "stratum": units.stratum,
    }
    if units.replicates is not None:
        columns["sum of replicate weights"] = sum(units.replicates.columns())
    return {name: values.astype(float) for name, values in columns.items() if values is not None}


def _of_units(fitted: Survey, given: Survey) -> Iterator[str]:
    then, now = _by_unit(fitted), _by_unit(given)
    if not fitted.origin.arguments:  # else the arguments have said so
        for name in sorted(then.keys() ^ now.keys()):
            yield f"The sample's {name} is {'no longer' if name in then else 'newly'} given."
    differing = {name: _differs(then[name], now[name]) for name in then if name in now}
    differing = {name: rows for name, rows in differing.items() if rows.any()}
    is_reordered = not any(_differs(np.sort(then[k]), np.sort(now[k])).any() for k in differing)
    if len(differing) > 1 and is_reordered:
        yield "The sample's rows are in another order."
        return
    for name, differs in differing.items():
        rows = given.units.row_names[differs]
        yield f"The sample's {name} differs in {counted(len(rows), 'row')} ({listing(rows, 3)})."


def _of_inputs(fitted: Survey, given: Survey) -> Iterator[str]:
    """Name the tables whose digests differ, where both are of files or both of values."""
    then = {each.role: each for each in fitted.origin.inputs}
    for now in given.origin.inputs:
        before = then.get(now.role)
        if before and before.name == now.name and before.digest != now.digest:
            yield f"The {now.role} {now.name} has changed."


def _differences(fitted: Survey, given: Survey) -> Iterator[str]:
    if fitted.is_area_level != given.is_area_level:
        kind = "direct estimates by area" if fitted.is_area_level else "sampled units"
        yield f"The fit is of {kind}, and these are not."
        return
    yield from _of_arguments(fitted, given)
    yield from _of_inputs(fitted, given)
    if fitted.formula == given.formula:
        yield from _of_labels("design column", list(fitted.coefs), list(given.coefs))
    n_then, n_now = fitted.information.n, given.information.n
    if n_then != n_now:
        yield f"There were {counted(n_then, 'row')}, and there are {n_now:,}."
    elif fitted.has_units:
        yield from _of_units(fitted, given)
    yield from _of_areas(fitted, given)


def what_differs(fitted: Survey, given: Survey) -> str:
    """Say how two sets of data differ, given that their digests do."""
    sentences = list(_differences(fitted, given)) or [_NO_CAUSE_FOUND]
    if len(sentences) > _MOST_DIFFERENCES:
        n_more = len(sentences) - _MOST_DIFFERENCES
        sentences[_MOST_DIFFERENCES:] = [f"There {'is' if n_more == 1 else 'are'} {n_more} more."]
    return " ".join(sentences)
