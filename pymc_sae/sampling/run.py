"""A finished run, and choosing the sampler that makes one."""

import functools
import platform
from dataclasses import dataclass, field, replace
from importlib import metadata
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks
from pymc_sae._runtime.present.text import listing
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, Sampler, Settings
from pymc_sae.sampling.nuts.choosing import public_sampler, stock_or_public
from pymc_sae.sampling.parts import PartSampler, sampler_of_parts
from pymc_sae.structure.families import Law
from pymc_sae.structure.layout import Layout
from pymc_sae.structure.model import PartSample, Structure

SAMPLERS = ("nuts", "gibbs", "exact")
SAMPLER_TITLES = {"nuts": "NUTS", "gibbs": "Gibbs sampling", "exact": "exact sampling"}


@functools.cache
def installed_versions() -> dict[str, str]:
    """Give the versions of what a result depends on."""
    packages = ("pymc-sae", "pymc", "pytensor", "nutpie", "numba", "numpy", "arviz")
    return {
        **{name: metadata.version(name) for name in packages},
        "python": platform.python_version(),
    }


@dataclass(frozen=True)
class Run:
    """Everything that estimates and diagnostics are computed from."""

    data: Survey
    spec: ModelSpec
    sampler: str
    settings: Settings
    draws: Draws
    versions: dict[str, str] = field(default_factory=installed_versions)
    saved_findings: dict[str, Any] = field(default_factory=dict)  # by target, if without microdata
    has_old_cut: bool = False  # it was first saved before format 3
    withholds_microdata: bool = False  # it was saved without them, even if they are back
    # Costly results that follow from the rest. A changed copy starts with none.
    memo: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @property
    def structure(self) -> Structure:
        """The model's blocks."""
        return self.spec.structure

    @property
    def random_seed(self) -> int:
        """The seed that reproduces the run. Before format 3 it seeded the streams as it was."""
        given = self.settings.random_seed
        return self.settings.seed if given is None else given

    @functools.cached_property
    def samples(self) -> list[PartSample]:
        """Each part on the sample, the main one first."""
        return self.structure.on_sample(self.data)

    @property
    def law(self) -> Law:
        """The error law."""
        return self.spec.law

    def shows_microdata(self, asked: bool | None) -> bool:
        """Tell whether a file gets single units. Unless asked, it follows the saved fit."""
        wanted = not self.withholds_microdata if asked is None else asked
        return bool(wanted) and self.data.microdata is not None

    def thinned(self, most: int) -> "Run":
        """Keep about ``most`` evenly spaced draws."""
        return replace(self, draws=self.draws.take(self.draws.spaced(most)))

    def errors(self) -> Floats:
        """Give each draw's narrow variance, wide variance and narrow weight."""
        return self.law.errors(self.draws.flat)

    def variance_moment_limits(self) -> tuple[float, float]:
        """Give the orders below which sigma2_v and the main unit variance have posterior moments.

        A proper prior has a lighter tail than the flat one by at least one order.
        """
        counts, gain = self.structure.main.information, "sigma2_v" in self.spec.priors
        if (
            counts is None
        ):  # every prior is proper, and a half-t(4) SD gives 2 orders before any data
            return 2.5, np.inf
        return (counts.m - counts.r) / 2 - 1 + gain, (counts.n - counts.q) / 2 - 1 + gain


def require_fit(fit: object) -> Run:
    """Give a fit's run, or refuse what is not a fit."""
    run = getattr(fit, "_run", None)
    if not isinstance(run, Run):
        raise DataError(f"This needs a Fit from sae.fit or sae.load, not a {type(fit).__name__}.")
    return run


def priors_beyond_gibbs(spec: ModelSpec) -> list[str]:
    """Name the priors that are not conjugate in the Gibbs sampler."""
    conjugate = ("sigma2_v", *(() if spec.law.is_mixture else spec.law.variances))
    return [
        name
        for name, prior in spec.priors.items()
        if name not in conjugate or prior.inverse_gamma is None
    ]


def _check_can_serve(name: str, spec: ModelSpec) -> None:
    if name == "exact" and spec.law.is_mixture:
        raise DataError('Only DG has exact draws. For a mixture use sampler="nuts" or "gibbs".')
    if name == "exact" and not spec.structure.is_plain:
        raise DataError(
            'Exact draws need a model with no terms, clusters or weights. Use sampler="nuts" or '
            '"gibbs".'
        )
    if spec.altered or spec.additions:
        raise DataError(f'The {name} sampler cannot follow edits to a model. Use sampler="nuts".')
    if name == "exact" and spec.priors:
        raise DataError('Exact draws need the default priors. With priors=, use sampler="nuts".')
    if beyond := priors_beyond_gibbs(spec):
        raise DataError(
            f"The Gibbs sampler cannot serve the prior on {listing(beyond)}. It takes the default "
            "priors, and InverseGamma priors on sigma2_v and sigma2_e; others need NUTS."
        )


def _conjugate(spec: ModelSpec) -> dict[str, tuple[float, float]]:
    return {key: prior.inverse_gamma for key, prior in spec.priors.items() if prior.inverse_gamma}


def _reordered(values: Floats, order: Ints) -> Floats:
    """Reorder the last axis of (chain, draw, area) values, in their own memory if it is whole."""
    result = (
        values if values.flags.c_contiguous and values.flags.writeable else np.empty(values.shape)
    )
    for chain in range(len(values)):
        for some in blocks(values.shape[1], BLOCK_VALUES // (16 * len(order))):
            result[chain, some] = values[chain, some].take(order, axis=-1)
    return result


def _plain_sampler(name: str, data: Survey, spec: ModelSpec) -> Sampler:
    """Set up a sampler of one of the paper's models, which works on sorted data."""
    ordered, unsort = data.in_canonical_order(), np.argsort(data.areas.by_label)
    sampler: Sampler
    if name == "nuts":
        from pymc_sae.sampling.nuts.precompiled import plain_sampler

        sampler = plain_sampler(ordered, spec)
    elif name == "exact":
        from pymc_sae.sampling.exact import ExactSampler

        sampler = ExactSampler(ordered)
    else:
        from pymc_sae.sampling.gibbs.paper.chains import GibbsSampler

        sampler = GibbsSampler(ordered, spec.law, _conjugate(spec))

    def sample(settings: Settings) -> Draws:
        draws = sampler(settings)
        v = _reordered(draws.variables["v"], unsort)
        return replace(draws, variables={**draws.variables, "v": v})

    return sample


def _part_sampler(name: str, spec: ModelSpec, layout: Layout) -> PartSampler:
    if name == "nuts":
        from pymc_sae.sampling.nuts import precompiled as stock

        return stock.part_sampler(layout, spec.priors)
    from pymc_sae.sampling.gibbs.blockwise.sampler import part_sampler

    return part_sampler(layout, _conjugate(spec))


def make_sampler(name: str, data: Survey, spec: ModelSpec) -> Sampler:
    """Check that the posterior exists, and set up a sampler for it."""
    if problem := spec.structure.problem(spec.priors):
        raise DataError(problem)
    if name != "nuts":
        _check_can_serve(name, spec)
        return _own_sampler(name, data, spec)
    if spec.pymc_model is not None or any(own.key is None for own in spec.priors.values()):
        return public_sampler(data, spec)
    return stock_or_public(lambda: _own_sampler(name, data, spec), data, spec)


def _own_sampler(name: str, data: Survey, spec: ModelSpec) -> Sampler:
    with single_threaded_blas:
        if spec.structure.is_plain:
            sampler = _plain_sampler(name, data, spec)
        else:
            make = functools.partial(_part_sampler, name, spec)
            sampler = sampler_of_parts(data, spec.structure, make)
    theta_terms = spec.structure.theta_terms(data)

    def sample(settings: Settings) -> Draws:
        with single_threaded_blas:
            return replace(sampler(settings), theta_terms=theta_terms)

    return sample
