"""Residuals, and what the family says of each unit's being an outlier."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, slices
from pymc_sae._runtime.workers import map_on_threads, single_threaded_blas
from pymc_sae.constants.verdict import CHECK_VALUES, FEWEST_CHECK_DRAWS, MOST_CHECK_DRAWS
from pymc_sae.diagnostics.checks.area_residuals import outlying_area_table
from pymc_sae.diagnostics.checks.membership_kernel import memberships
from pymc_sae.models.engines import has_kernels
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families import Multinomial
from pymc_sae.structure.families.base import Values
from pymc_sae.structure.model import PartSample

_WORKING_ARRAYS = 8  # of (draw, unit) values, which share a slice's memory


def averaged_measures(sample: PartSample, draws: Draws) -> dict[str, Floats]:
    """Average the family's outlier measures over draws, a few units at a time."""
    family = sample.part.family
    flat = functools.cache(draws.flat)
    values = family.values(flat)

    def of_units(units: slice) -> dict[str, Floats]:
        measures = family.outlier_measures(sample.take(units).fitted_rows(flat), values)
        return {name: by_draw.mean(axis=0) for name, by_draw in measures.items()}

    units_per_slice = SLICE_VALUES // (_WORKING_ARRAYS * math.prod(draws.shape))
    with single_threaded_blas:
        pieces = list(map_on_threads(of_units, slices(len(sample.y), units_per_slice)))
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _outlier_measures(run: Run) -> dict[str, Floats]:
    if not run.family.resists_outliers:
        return {}
    if not has_kernels(run.structure):
        return averaged_measures(run.samples[0], run.draws)
    p_secondary, p_wide = memberships(run.samples[0], run.draws).T
    return {"p_secondary": p_secondary, "p_wide": p_wide}


def check_draw_count(n_units: int) -> int:
    """Give the number of draws over which a test of so many units is averaged."""
    return int(np.clip(CHECK_VALUES // n_units, FEWEST_CHECK_DRAWS, MOST_CHECK_DRAWS))


def error_draws(run: Run, count: int) -> Iterator[tuple[Floats, Floats, Values]]:
    """Yield draws of the errors over their scale factors, with fitted values and parameters."""
    for draw in run.draws.take(run.draws.spaced(count)).each():
        units = run.samples[0].fitted_rows(draw)
        expected = run.family.expected(units.fitted)
        errors = units._replace(fitted=expected).errors
        values = {name: draw(name)[0] for name in run.family.parameters}
        yield errors[0], units.fitted[0], values


def _residual_columns(run: Run) -> dict[str, Floats]:
    """Give the outlier table's numbers, for the units that the main part describes."""
    units = run.data.observations
    sample = run.samples[0]
    area = units.area[sample.rows]
    theta_mean, theta_sd = run.draws.theta_moments(run.family.expected)
    typical = sample.fitted_rows(run.draws.mean_of)
    fitted = run.family.expected(typical.fitted[0])
    columns = {
        "residual": sample.y - fitted,
        "theta_residual": (sample.y - theta_mean[area]) / theta_sd[area],
    }
    columns |= _outlier_measures(run)
    columns["value"] = units.raw[sample.rows]
    if run.family.is_binary:
        low, high = run.structure.levels
        columns["expected"] = low + (high - low) * fitted
    else:
        columns["expected"] = run.data.response.inverse(fitted)
    medians = {name: np.median(run.draws.flat(name)) for name in run.family.parameters}
    columns["standardised"] = columns["residual"] / run.family.ordinary_sd(typical, medians)[0]
    return columns


def _count_columns(run: Run) -> dict[str, Floats]:
    """Give the table's numbers for a count, whose mean may come from two parts."""
    units = run.data.observations
    structure = run.structure
    main, *hurdle = structure.on_every_unit(run.data)
    typical = main.fitted_rows(run.draws.mean_of)
    medians = {name: np.median(run.draws.flat(name)) for name in run.family.parameters}
    expected = run.family.expected(typical.fitted[0]) + structure.least_main_count
    variance = run.family.ordinary_sd(typical, medians)[0] ** 2
    for sample in hurdle:
        chance = sample.part.family.expected(sample.fitted_rows(run.draws.mean_of).fitted[0])
        variance = chance * (variance + (1 - chance) * expected**2)
        expected = chance * expected
    residual = units.raw - expected
    theta_mean, theta_sd = run.draws.theta_moments()
    log_counts = run.family.on_link_scale(np.maximum(main.y, 0)) - main.mean.offset
    return {
        "residual": residual,
        "theta_residual": (log_counts - theta_mean[units.area]) / theta_sd[units.area],
        "value": units.raw,
        "expected": expected,
        "standardised": residual / np.sqrt(variance),
    }


def _category_columns(run: Run) -> dict[str, Any]:
    """Give each unit's category, the likeliest one, and the fitted chance of its own."""
    family = run.family
    assert isinstance(family, Multinomial)
    samples = run.structure.on_every_unit(run.data)
    chances = np.array(
        family.chances([sample.fitted_rows(run.draws.mean_of).fitted[0] for sample in samples])
    )
    labels = np.array([run.data.labels[code] for code in run.structure.categories], object)
    category = run.structure.category_numbers(run.data.observations.raw)
    return {
        "value": labels[category],
        "expected": labels[chances.argmax(axis=0)],
        "chance": chances[category, np.arange(len(category))],
    }


def _unit_table(run: Run) -> pd.DataFrame:
    """Give the table's numbers, with one row for each unit."""
    if run.family.is_categorical:
        return pd.DataFrame(_category_columns(run))
    if run.family.is_count:
        table = pd.DataFrame(_count_columns(run))
        if run.spec.automatic:  # a program cannot know beforehand that it will get no mixture
            table = table.assign(p_secondary=np.nan, p_wide=np.nan)
        return table
    units = run.data.observations
    table = pd.DataFrame(_residual_columns(run), run.samples[0].rows)
    # A zero that a separate part describes has no error, so its row holds only its value.
    return table.reindex(range(len(units.y))).assign(value=units.raw)


def outlier_table(run: Run) -> pd.DataFrame:
    """Make the table that `Fit.outliers` returns."""
    if run.data.is_area_level:
        return outlying_area_table(run)
    units = run.data.observations
    table = _unit_table(run).set_axis(units.index.copy())
    key = run.data.units.key if run.data.has_units else None
    if key is not None:
        table.insert(table.shape[1], key.name, key, allow_duplicates=True)
    labels = run.data.areas.labels
    table.insert(0, labels.name, labels[units.area], allow_duplicates=True)
    return table
