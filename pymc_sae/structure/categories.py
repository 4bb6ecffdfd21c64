"""What ties the categories' linear predictors together: their order, and their area effects.

The most common category is the reference. The area effects of each of the others are a regression
on those of the categories before it, plus independent residuals. Any covariance matrix can be
written so, and a rare category leans on the common ones, which are better known.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.priors import CATEGORY_SLOPES_PRIOR_SD
from pymc_sae.data.survey import Survey
from pymc_sae.structure.model import PartSample, Structure


def most_common_first(raw: Floats) -> tuple[float, ...]:
    """List the categories' codes, from the most common in the sample to the rarest."""
    codes, counts = np.unique(raw, return_counts=True)
    return tuple(codes[np.argsort(-counts, kind="stable")].tolist())


def slope_prior_sds(n_parts: int) -> Floats:
    """Give the prior SD of each slope. Part k has k of them, one on each earlier part."""
    n_slopes = np.arange(1, n_parts)
    return np.repeat(CATEGORY_SLOPES_PRIOR_SD / np.sqrt(n_slopes), n_slopes)


def slopes_of_part(part: int) -> range:
    """Give the positions of one part's slopes among them all."""
    first = part * (part - 1) // 2
    return range(first, first + part)


def variances_and_correlations(
    structure: Structure, residual_variances: Sequence[Any], slopes: Sequence[Any]
) -> dict[str, Any]:
    """Name the area effects' variances and correlations. They may be draws, or symbolic."""
    covariance: dict[tuple[int, int], Any] = {}
    for k, residual_variance in enumerate(residual_variances):
        on_earlier = [slopes[position] for position in slopes_of_part(k)]
        for j in range(k):
            covariance[j, k] = sum(slope * covariance[i, j] for i, slope in enumerate(on_earlier))
            covariance[k, j] = covariance[j, k]
        explained = sum(slope * covariance[j, k] for j, slope in enumerate(on_earlier))
        covariance[k, k] = explained + residual_variance

    named = {part.areas.variance: covariance[k, k] for k, part in enumerate(structure.parts)}
    for name, (j, k) in structure.correlations.items():
        named[name] = covariance[j, k] / (covariance[j, j] * covariance[k, k]) ** 0.5
    return named


def paired_with_reference(structure: Structure, survey: Survey) -> list[PartSample]:
    """Replay each part on every unit, with no weight on those in a third category.

    A logistic fit of each is then close to the joint fit (Begg and Gray, 1984).
    """
    is_reference = survey.observations.raw == structure.categories[0]
    return [
        sample._replace(likelihood_weight=sample.likelihood_weight * (is_reference + sample.y))
        for sample in structure.on_every_unit(survey)
    ]
