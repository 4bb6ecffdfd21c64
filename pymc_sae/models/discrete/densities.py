"""The kernels of counts and of categories, each with its data and the names of what it reports.

The coordinates' constants leave the posterior exact. Good ones make it close to a standard normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.compile.packing import pack
from pymc_sae.data.survey import Survey
from pymc_sae.models.blockwise.whitening import coordinates_of, free_size, likelihood_arrays
from pymc_sae.models.discrete.categories_kernel import (
    CategoryArrays,
    categories_logp,
    categories_values,
    unpack_categories,
)
from pymc_sae.models.discrete.counts_kernel import (
    SUMMED_TERMS,
    CountArrays,
    count_logp,
    count_values,
    unpack_counts,
)
from pymc_sae.models.pilot import Pilot, fit_pilot
from pymc_sae.structure.categories import (
    paired_with_reference,
    slope_prior_sds,
    variances_and_correlations,
)
from pymc_sae.structure.families.negative_binomial import DISPERSION_PRIOR_SCALE
from pymc_sae.structure.layout import Layout, lay_out
from pymc_sae.structure.model import Structure


class Density(NamedTuple):
    """A log density in compiled code."""

    name: str  # of the code, which serves all data
    logp: Callable[[Floats, Any, Floats], float]  # writes the gradient to its last argument
    write_values: Callable[[Floats, Any, Floats], None]  # writes what is reported
    unpack: Any
    arrays: Any
    n_free: int
    n_reported: int
    named: Callable[[Floats], dict[str, Floats]]  # from reported values, on the last axis


def _reported_size(layout: Layout) -> int:
    return len(layout.owner) + len(layout.scales)


def _named(layout: Layout, reported: Floats) -> dict[str, Floats]:
    coefficients, variances = np.split(reported, [len(layout.owner)], axis=-1)
    return layout.named(coefficients, variances)


def _dispersion_map(layout: Layout, pilot: Pilot) -> Floats:
    """Return the centre and width that give the dispersion's free number an SD near 1."""
    dispersion = pilot.values["dispersion"]
    means = layout.part.family.expected(layout.base + pilot.mean.fitted)
    # This is the information near the Poisson model, where the map's shape matters most.
    information = layout.likelihood_weight @ (means / (1 + dispersion * means)) ** 2 / 2
    cv = np.sqrt(dispersion)
    width = min(np.sqrt(dispersion + information**-0.5) - cv, DISPERSION_PRIOR_SCALE)
    return np.array([cv / width, width])


def count_density(layout: Layout) -> Density:
    """Set up the density of a count's part."""
    pilot = fit_pilot(layout)
    y = layout.y
    weight = layout.likelihood_weight
    is_large = y > SUMMED_TERMS
    large_counts, large_index = np.unique(y[is_large], return_inverse=True)
    n_summed = int(min(y.max(), SUMMED_TERMS))
    arrays = CountArrays(
        y=np.array(y),
        likelihood_weight=np.array(weight),
        weight_above=np.array([weight[y > j].sum() for j in range(n_summed)], float),
        large_counts=large_counts,
        large_weights=np.bincount(large_index, weight[is_large]).astype(float),
        dispersion_map=_dispersion_map(layout, pilot),
        units=pack(likelihood_arrays(layout, pilot)),
        coordinates=pack(coordinates_of(layout, pilot)),
    )

    def named(reported: Floats) -> dict[str, Floats]:
        return _named(layout, reported[..., :-1]) | {"dispersion": reported[..., -1]}

    n_free = free_size(layout) + 1
    n_reported = _reported_size(layout) + 1
    return Density(
        "counts", count_logp, count_values, unpack_counts, arrays, n_free, n_reported, named
    )


def _shear(layout: Layout, pilot: Pilot) -> tuple[Floats, Ints]:
    """Return how far each free number must fall when its area's mean rises by 1, and that area.

    An effect with information d and conditional variance c has its conditional mean lowered by c d,
    which is sqrt(c) d in its free number.
    """
    part = layout.part
    information, _ = pilot.mean.effect_terms()
    areas = np.arange(part.areas.size)
    shear = np.zeros(len(information))
    area_of_effect = np.zeros(len(information), int)
    area_of_effect[areas] = areas
    area_information = information[areas]
    if part.clusters is not None and layout.has_clusters:
        clusters = np.flatnonzero(layout.parent >= 0)
        of_clusters = information[clusters]
        variance = pilot.variance_of(part.clusters, layout)
        area_of_effect[clusters] = layout.parent[clusters]
        shear[clusters] = of_clusters / np.sqrt(1 / variance + of_clusters)
        passed_on = of_clusters / (1 + variance * of_clusters)
        area_information = sum_by(layout.parent[clusters], passed_on, len(areas))
    variance = pilot.variance_of(part.areas, layout)
    shear[areas] = area_information / np.sqrt(1 / variance + area_information)

    # The free numbers are the dense ones and the errors' level, the effects, and the variances.
    padding = len(layout.fixed_precision) + 1, len(layout.scales)
    return np.pad(shear, padding), np.pad(area_of_effect, padding)


def _starts(sizes: list[int]) -> Ints:
    return np.cumsum([0, *sizes])


def categories_density(structure: Structure, data: Survey) -> Density:
    """Set up the density of a whole multinomial model."""
    layouts = [lay_out(sample, data) for sample in paired_with_reference(structure, data)]
    fitted = [(layout, fit_pilot(layout)) for layout in layouts]
    units = [pack(likelihood_arrays(layout, pilot)) for layout, pilot in fitted]
    coordinates = [pack(coordinates_of(layout, pilot)) for layout, pilot in fitted]
    shears, shear_areas = zip(*(_shear(layout, pilot) for layout, pilot in fitted), strict=True)
    weight = data.observations.likelihood_weight
    if weight is None:
        weight = np.ones(len(data.observations.y))
    sorted_areas = np.arange(len(data.areas.n))
    arrays = CategoryArrays(
        indicators=np.array([layout.y for layout in layouts]),
        likelihood_weight=weight[layouts[0].order],
        units=np.concatenate(units),
        units_starts=_starts([packed.size for packed in units]),
        coordinates=np.concatenate(coordinates),
        coordinates_starts=_starts([packed.size for packed in coordinates]),
        free_starts=_starts([free_size(layout) for layout in layouts]),
        area_positions=np.array([len(layout.fixed_precision) + sorted_areas for layout in layouts]),
        shear=np.concatenate(shears),
        shear_area=np.concatenate(shear_areas),
        slope_sds=slope_prior_sds(len(layouts)),
    )
    part_ends = np.cumsum([_reported_size(layout) for layout in layouts])

    def named(reported: Floats) -> dict[str, Floats]:
        *of_parts, slopes = np.split(reported, part_ends, axis=-1)
        variables: dict[str, Floats] = {}
        for layout, of_part in zip(layouts, of_parts, strict=True):
            variables |= _named(layout, of_part)
        residual_variances = [variables[part.areas.variance] for part in structure.parts]
        each_slope = list(np.moveaxis(slopes, -1, 0))
        return variables | variances_and_correlations(structure, residual_variances, each_slope)

    n_free = int(arrays.free_starts[-1]) + len(arrays.slope_sds)
    n_reported = int(part_ends[-1]) + len(arrays.slope_sds)
    return Density(
        "categories",
        categories_logp,
        categories_values,
        unpack_categories,
        arrays,
        n_free,
        n_reported,
        named,
    )
