"""The three models as Goyal, Datta and Mandal write them (Sections 2 and 3).

The indicators z_ij are summed out, since NUTS needs continuous parameters. Without terms, the lines
marked "terms" add nothing.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval

from pymc_sae.data.regression.basis import Basis
from pymc_sae.models.paper_terms import add_blocks, add_powers
from pymc_sae.models.priors import add_variance_prior, truncated_above
from pymc_sae.models.spec import Prior
from pymc_sae.structure.model import PartSample


def build_paper(sample: PartSample, priors: Mapping[str, Prior], dim: str) -> None:
    """Add the hierarchy to the current model."""
    law, q = sample.part.family, sample.part.mean.dense[0].size
    x, area, y = sample.mean.x[:, :q], sample.mean.codes[:, 0], sample.y
    # A flat prior would start its chain near 0 or 1, whatever the data's scale.
    basis = Basis.of(x, y)
    least_squares, spread = basis.beta(np.zeros(q)), basis.scale**2

    def parameter(
        name: str, default: Callable[..., Any], start: Any, dims: str | None = None
    ) -> Any:
        if name not in priors:
            return default(name, initval=start, dims=dims)
        distribution = (
            priors[name].distribution.owner.clone().outputs[priors[name].distribution.index]
        )
        if dims and distribution.ndim == 0:
            distribution = change_dist_size(distribution, q)
        return pm.modelcontext(None).register_rv(distribution, name, dims=dims)

    beta = parameter("beta", pm.Flat, least_squares, dims="coef")
    sigma2_v = parameter("sigma2_v", pm.HalfFlat, spread / 2)
    v = pm.Normal("v", 0, pt.sqrt(sigma2_v), dims="area")
    mean = pt.dot(x, beta) + v[area]
    mean += add_blocks(sample.part.mean, sample.mean)  # terms
    s = pt.exp(add_blocks(sample.part.spread, sample.spread))  # terms

    if not law.is_mixture:  # DG
        sigma2_e = parameter("sigma2_e", pm.HalfFlat, spread / 2)
        add_variance_prior(law, [sigma2_e], priors)  # 1 / sigma2_e
        add_powers(pm.Normal("y", mean, s * pt.sqrt(sigma2_e), observed=y, dims=dim), sample)
        return

    sigma2_1 = parameter("sigma2_1", pm.HalfFlat, spread / 4)
    if law.ordered:  # CDM
        sigma2_2 = _above("sigma2_2", sigma2_1, priors.get("sigma2_2"))
        p_e = _uniform_or_truncated("p_e", 0.0, priors.get("p_e"))
    else:  # GDM
        sigma2_2 = parameter("sigma2_2", pm.HalfFlat, 2 * spread)
        p_e = _uniform_or_truncated("p_e", 0.5, priors.get("p_e"))
    # CDM: 1 / sigma2_2 ** 2.  GDM: 1 / (sigma2_1 + sigma2_2) ** 2.
    add_variance_prior(law, [sigma2_1, sigma2_2], priors)
    components = [
        pm.Normal.dist(mean, s * pt.sqrt(sigma2_1)),
        pm.Normal.dist(mean, s * pt.sqrt(sigma2_2)),
    ]
    response = pm.Mixture("y", pt.stack([p_e, 1 - p_e]), components, observed=y, dims=dim)
    add_powers(response, sample)


def _uniform_or_truncated(name: str, lower: float, prior: Prior | None) -> Any:
    if prior is None:
        return pm.Uniform(name, lower, 1)
    return pm.Truncated(name, prior.distribution, lower=lower, upper=1.0)


def _above(name: str, lower: Any, prior: Prior | None) -> Any:
    """Make CDM's second variance, which exceeds the first even in forward sampling."""
    if prior is not None:
        return pm.modelcontext(None).register_rv(truncated_above(prior.distribution, lower), name)
    return pm.CustomDist(
        name,
        lower,
        logp=lambda value, lower: pt.switch(value > lower, 0.0, -np.inf),
        support_point=lambda rv, size, lower: 8 * lower,
        default_transform=Interval(bounds_fn=lambda *inputs: (inputs[-1], None)),
        class_name="FlatAbove",
    )
