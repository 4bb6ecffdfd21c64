"""From the ``benchmark`` argument to a figure for each group, with its uncertainty."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.publication import (
    FALLBACK_CI_PROB,
    SAME_FIGURE_ROUNDING_SDS,
    SAME_FIGURE_TOLERANCE,
    ZERO_SD_TOLERANCE,
)
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.from_areas import sampled_shares
from pymc_sae.estimation.direct.from_units import domain_sizes
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.grouping import OVERALL, By, Grouping, resolve_grouping
from pymc_sae.estimation.overlaps import overlaps
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.targets.target import Target
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import LabelMatcher

_UNSAMPLED_AREAS_STAY = (
    "The direct figures stand for the sampled areas, so the unsampled ones are left as the model "
    "gives them."
)
_NEEDS_WEIGHTS = (
    "A direct benchmark needs survey weights when some areas are unsampled. Name their column "
    "with weights= in prepare; for a simple random sample, a constant serves."
)


@dataclass(frozen=True)
class Figures:
    """What each group is benchmarked to."""

    groups: Grouping
    values: Floats  # NaN for a group that is left as it is
    sd: Floats  # 0 for an exact figure
    same_survey: bool = False
    covered: Bools | None = None  # the areas that the figures stand for, unless that is all

    @property
    def note(self) -> str:
        """Say what was done, for the table of estimates."""
        source = "direct estimate" if self.same_survey else "outside figure"
        if len(self.values) > 1:
            text = f"Benchmarked to the {source}s by {self.groups.title}"
        else:
            text = f"Benchmarked to the {source} {self.values[0]:.6g}"
        if self.same_survey:
            text += ", whose sampling error the intervals include."
        elif self.sd.any():
            text += (
                ", taken as independent of the survey and weighed against the model by precision, "
                "so the estimates need not add up exactly."
            )
        else:
            text += ", taken as exact."
        if self.covered is not None:
            text += f" {_UNSAMPLED_AREAS_STAY}"
        is_left_out = np.isnan(self.values)
        if is_left_out.any():
            text += f" Not benchmarked: {listing(self.groups.labels[is_left_out])}."
        return text


def _is_overall(figures: pd.Series | pd.DataFrame) -> bool:
    """Tell whether this is one figure for the whole population."""
    labels = list(figures.index)
    name = figures.index.name
    is_unlabelled_row = figures.shape == (1, 2) and labels == [0] and name is None
    return is_unlabelled_row or (labels == ["overall"] and name in ("area", None))


def benchmark_level(benchmark: Any) -> By:
    """Check one target's benchmark, and return the grouping that it is about."""
    if isinstance(benchmark, pd.DataFrame) and not {"estimate", "sd"} <= set(benchmark):
        raise DataError(
            "A DataFrame of benchmarks needs the columns 'estimate' and 'sd', but has "
            f"{listing(benchmark)}. Give exact figures as a Series, or with an sd of 0."
        )
    if isinstance(benchmark, pd.Series | pd.DataFrame):
        names = benchmark.index.names
        if _is_overall(benchmark):
            return OVERALL
        if not all(isinstance(name, str) for name in names):
            raise DataError(
                f"A {type(benchmark).__name__} of benchmarks needs its index named after the "
                'grouping column, as in figures.rename_axis("province"). One figure for the whole '
                'population has the label "overall".'
            )
        return list(names)
    is_number = isinstance(benchmark, Real) and not isinstance(benchmark, bool)
    if not is_number and not (isinstance(benchmark, str) and benchmark == "direct"):
        raise DataError(
            'benchmark must be a number, a Series, a DataFrame or "direct", or a dict of those, '
            f"not {quoted(benchmark)}."
        )
    return OVERALL


def _forecasts(groups: Grouping) -> Bools:
    """Flag the groups of periods that have no survey. They need no figure."""
    return np.zeros(len(groups.labels), bool) if groups.is_forecast is None else groups.is_forecast


def _rows_by_group(index: pd.Index, groups: Grouping) -> Ints:
    """Return each group's row in the benchmark, which must have one. A forecast may have -1."""
    known = flat_labels(groups.labels)
    given = flat_labels(index)
    if groups.period is not None:  # so that a date matches its text
        known, given = list(map(period_text, known)), list(map(period_text, given))
    matcher = LabelMatcher(known)
    positions = matcher.positions(given, "the benchmark")
    counts = np.bincount(positions[positions >= 0], minlength=len(groups.labels))
    faults = {
        "has the unknown group": index[positions < 0],
        "has no figure for": groups.labels[(counts == 0) & ~_forecasts(groups)],
        "has more than one figure for": groups.labels[counts > 1],
    }
    for fault, labels in faults.items():
        if len(labels):
            raise DataError(
                f"The benchmark {fault} {listing(labels)}. It needs one figure for each "
                f"{quoted(groups.title)}."
            )
    matcher.report("the benchmark")
    rows = np.full(len(groups.labels), -1)
    rows[positions] = np.arange(len(positions))
    return rows


def _numbers(column: pd.Series) -> Floats:
    """Return a column as floats, with NaN for what is not a number."""
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _outside_figures(groups: Grouping, values: Floats, sd: Floats | None = None) -> Figures:
    """Check figures that are independent of the survey. With no ``sd`` they are exact."""
    is_left_out = np.isnan(values) & _forecasts(groups)
    is_invalid = ~np.isfinite(values) & ~is_left_out
    if is_invalid.any():
        raise DataError(
            f"The benchmark for {listing(groups.labels[is_invalid])} is not a finite number."
        )
    if sd is None:
        return Figures(groups, values, np.zeros_like(values))
    sd = np.where(is_left_out, 0.0, sd)
    is_invalid = ~(np.isfinite(sd) & (sd >= 0))
    if is_invalid.any():
        raise DataError(
            f"The benchmark's sd for {listing(groups.labels[is_invalid])} is missing, infinite or "
            "negative. Give its standard error, or 0 for an exact figure."
        )
    return Figures(groups, values, sd)


def _misses_areas(data: Survey, groups: Grouping) -> bool:
    """Tell whether, for lack of weights, direct estimates leave out a group's unsampled areas."""
    if not data.has_units or data.units.weight is not None or data.areas.n.all():
        return False
    parts = overlaps(data, resolve_grouping(data, None), groups)
    is_in_unsampled_area = data.areas.n[parts.first] == 0
    is_in_sampled_group = groups.n[parts.second] > 0
    return bool((is_in_unsampled_area & is_in_sampled_group).any())


def _survey_figures(
    data: Survey, target: Target, groups: Grouping, values: Floats, sd: Floats
) -> Figures:
    """Take direct estimates as the figures, leaving out those with no usable standard error."""
    if _misses_areas(data, groups):
        notify(f"The benchmark stands for the sampled areas alone. {_NEEDS_WEIGHTS}")
    has_sd = sd > ZERO_SD_TOLERANCE * np.abs(values)
    stage = FirstStage.of(data.units) if data.has_units else None
    if stage is not None:
        has_sd &= domain_sizes(data, stage, target, groups).df > 0
    is_enumerated = (sd == 0) & (groups.n >= groups.size)
    usable = has_sd | is_enumerated
    is_lacking = ~usable & ~_forecasts(groups)
    if is_lacking.any():
        notify(
            f"The direct estimate for {listing(groups.labels[is_lacking])} has no usable standard "
            "error, as with one cluster or a rate of 0, so the areas there are not benchmarked. "
            "Benchmark to larger groups."
        )
    return Figures(groups, np.where(usable, values, np.nan), sd, same_survey=True)


def _direct_estimates(data: Survey, target: Target, groups: Grouping) -> tuple[Floats, Floats]:
    """Return the survey's direct estimates and their standard errors."""
    table = direct_table(data, target, groups, FALLBACK_CI_PROB)
    return table["estimate"].to_numpy(), table["sd"].to_numpy()


def _sd_if_direct(
    data: Survey, target: Target, groups: Grouping, values: Floats, recorded_as_direct: bool
) -> Floats | None:
    """Return the figures' standard errors if they are this survey's direct estimates, or None.

    They are known by value, since a file loses the table's record, and arithmetic keeps it.
    """
    try:
        estimate, sd = _direct_estimates(data, target, groups)
    except DataError:
        return None
    tolerance = SAME_FIGURE_TOLERANCE * np.abs(estimate)
    if recorded_as_direct:
        tolerance += SAME_FIGURE_ROUNDING_SDS * np.where(sd > 0, sd, np.abs(estimate))
    is_same = (np.abs(values - estimate) <= tolerance) | np.isnan(estimate)
    return sd if is_same.all() else None


def _for_sampled_areas(data: Survey, target: Target, figures: Figures) -> Figures:
    """Confine figures that were made from a table of areas to the areas that are in them."""
    assert data.area_table is not None
    is_sampled = data.area_table.is_sampled
    if (is_sampled | _forecasts(resolve_grouping(data, None))).all():
        return figures
    notify(f"{_UNSAMPLED_AREAS_STAY} To move them too, give the survey's own published figures.")
    share = sampled_shares(data, figures.groups, "A total") if target.is_total else 1.0
    return replace(
        figures, values=share * figures.values, sd=share * figures.sd, covered=is_sampled
    )


def benchmark_figures(data: Survey, target: Target, groups: Grouping, benchmark: Any) -> Figures:
    """Match a checked benchmark to its groups, and tell whether it comes from the survey."""
    figures = _matched_figures(data, target, groups, benchmark)
    is_table = isinstance(benchmark, pd.DataFrame)
    is_from_direct = is_table and stored_record(benchmark).direct_from is not None
    if (
        data.is_area_level
        and figures.same_survey
        and (is_from_direct or isinstance(benchmark, str))
    ):
        return _for_sampled_areas(data, target, figures)
    return figures


def _matched_figures(data: Survey, target: Target, groups: Grouping, benchmark: Any) -> Figures:
    is_one_figure = isinstance(benchmark, Real) or (
        isinstance(benchmark, pd.Series | pd.DataFrame) and _is_overall(benchmark)
    )
    if data.periods is not None and is_one_figure:
        raise DataError(
            "These data have periods, so a benchmark needs a figure for each. Give a Series whose "
            f"index is named {quoted(data.periods.column)}."
        )
    if isinstance(benchmark, str):
        if _misses_areas(data, groups):
            raise DataError(_NEEDS_WEIGHTS)
        estimate, estimate_sd = _direct_estimates(data, target, groups)
        return _survey_figures(data, target, groups, estimate, estimate_sd)
    if not isinstance(benchmark, pd.Series | pd.DataFrame):
        return _outside_figures(groups, np.array([float(benchmark)]))

    if data.periods is not None and benchmark.index.nlevels < groups.labels.nlevels:
        raise DataError(
            "These data have periods, so a benchmark needs a figure for each. Give its index a "
            f"level named {quoted(data.periods.column)}."
        )
    rows = [0] if _is_overall(benchmark) else _rows_by_group(benchmark.index, groups)
    is_table = isinstance(benchmark, pd.DataFrame)
    values = np.append(_numbers(benchmark["estimate"] if is_table else benchmark), np.nan)[rows]
    sd = np.append(_numbers(benchmark["sd"]), 0.0)[rows] if is_table else None
    record = stored_record(benchmark)
    recorded_as_direct = record.name is not None and record.direct_from == data.digest
    has_same_target = target.definition == (record.definition or record.name)
    if recorded_as_direct and has_same_target and data.observed is None:
        if sd is None:
            raise DataError(
                "These direct estimates need their standard errors, which a fit without microdata "
                "cannot compute. Pass the whole table from sae.direct as the benchmark."
            )
        return _survey_figures(data, target, groups, values, sd)
    direct_sd = _sd_if_direct(data, target, groups, values, recorded_as_direct)
    if direct_sd is not None:
        return _survey_figures(data, target, groups, values, direct_sd if sd is None else sd)
    if is_table and record.direct_from and record.name and not has_same_target:
        raise DataError(
            f"The benchmark holds direct estimates of {quoted(record.name)}, but "
            f"the target is {quoted(target.definition)}. Give sae.direct the same target."
        )
    return _outside_figures(groups, values, sd)
