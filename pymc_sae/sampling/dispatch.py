"""From a sampler's name to the sampler, or to the reason why it cannot serve."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from pymc_sae._runtime.present.text import listing
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.engines import Engine, engine_of, has_kernels
from pymc_sae.models.spec import ModelSpec, Prior
from pymc_sae.sampling.contract import Draws, Sampler, Settings
from pymc_sae.sampling.nuts.choosing import precompiled_or_public, public_sampler
from pymc_sae.sampling.parts import PartSampler, joined_samplers, sampler_of_parts
from pymc_sae.sampling.sorting import on_sorted_data
from pymc_sae.structure.families import FayHerriot
from pymc_sae.structure.families.base import Form
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.layout import Layout
from pymc_sae.structure.model import PartSample

# A sweep's cost grows as the cube of their number, and beyond this a run would take hours.
_MOST_TIED_IN_GIBBS = 1500


def priors_beyond_gibbs(spec: ModelSpec) -> list[str]:
    """Name the priors that are not conjugate in the Gibbs sampler."""
    conjugate = ["sigma2_v"]
    if spec.family.form is Form.NORMAL:
        conjugate += spec.family.variances
    return [
        name
        for name, prior in spec.priors.items()
        if name not in conjugate or prior.inverse_gamma is None
    ]


def _is_textbook_model(spec: ModelSpec) -> bool:
    return isinstance(spec.family, FayHerriot) and not spec.structure.terms


def has_gibbs(spec: ModelSpec) -> bool:
    """Tell whether Gibbs can serve a model. For units, it has what the kernels have."""
    return has_kernels(spec.structure) or isinstance(spec.family, FayHerriot)


def _check_can_serve(name: str, spec: ModelSpec) -> None:
    if isinstance(spec.family, EstimateFamily) and not has_gibbs(spec):
        raise DataError(
            f'The {name} sampler cannot serve this model. Of area-level models it knows only "fh". '
            'Use sampler="nuts".'
        )
    if not has_gibbs(spec):
        known = "DG" if name == "exact" else "DG, CDM, GDM and the logistic model"
        raise DataError(
            f"The {name} sampler cannot serve this model. It knows only {known}, "
            'with the package\'s own priors. Use sampler="nuts".'
        )
    n_tied = sum(block.size for block in spec.structure.main if not block.prior.is_independent)
    if isinstance(spec.family, FayHerriot) and spec.structure.terms:
        n_tied = spec.structure.main.areas.size
    if name == "gibbs" and n_tied > _MOST_TIED_IN_GIBBS:
        raise DataError(
            f"The Gibbs sampler draws this model's {n_tied:,} related effects together, and can "
            f'take {_MOST_TIED_IN_GIBBS:,}. Use sampler="nuts", or check a part of the data.'
        )
    if name == "exact" and spec.family.is_mixture:
        raise DataError('Only DG has exact draws. For a mixture use sampler="nuts" or "gibbs".')
    if name == "exact" and not (spec.structure.is_nested_error or _is_textbook_model(spec)):
        raise DataError(
            "Exact draws need a model with no terms, clusters, periods or weights. Use "
            'sampler="nuts" or "gibbs".'
        )
    if spec.altered or spec.additions:
        raise DataError(f'The {name} sampler cannot follow edits to a model. Use sampler="nuts".')
    if name == "exact" and spec.priors:
        raise DataError('Exact draws need the default priors. With priors=, use sampler="nuts".')
    not_conjugate = priors_beyond_gibbs(spec)
    if not_conjugate:
        raise DataError(
            f"The Gibbs sampler cannot serve the prior on {listing(not_conjugate)}. It takes the "
            "default priors, and InverseGamma priors on sigma2_v and sigma2_e; others need NUTS."
        )


def _inverse_gamma_priors(priors: Mapping[str, Prior]) -> dict[str, tuple[float, float]]:
    """Return the two parameters of each prior that is inverse gamma."""
    return {name: prior.inverse_gamma for name, prior in priors.items() if prior.inverse_gamma}


# Each sampler is imported when it is needed, since its module is slow to load.


def _nuts(data: Survey, spec: ModelSpec) -> Sampler:
    from pymc_sae.sampling.nuts.precompiled import precompiled_sampler

    return precompiled_sampler(data, spec)


def _exact(data: Survey, spec: ModelSpec) -> Sampler:
    if data.is_area_level:
        from pymc_sae.sampling.exact_areas import ExactAreaSampler

        return ExactAreaSampler(data, spec.structure)
    from pymc_sae.sampling.exact import ExactSampler

    return on_sorted_data(data, ExactSampler)


def _gibbs(data: Survey, spec: ModelSpec) -> Sampler:
    if data.is_area_level:
        from pymc_sae.sampling.gibbs.fay_herriot import AreaGibbsSampler
        from pymc_sae.sampling.gibbs.fay_herriot_terms import collapsed_sampler

        prior = _inverse_gamma_priors(spec.priors).get("sigma2_v")
        if not _is_textbook_model(spec):
            (sample,) = spec.structure.on_sample(data)
            return joined_samplers(spec.structure, [collapsed_sampler(sample, data, prior)])
        return AreaGibbsSampler(data, spec.structure, prior)
    if spec.structure.is_nested_error:
        from pymc_sae.sampling.gibbs.paper.chains import GibbsSampler

        conjugate = _inverse_gamma_priors(spec.priors)
        return on_sorted_data(data, lambda ordered: GibbsSampler(ordered, spec.family, conjugate))
    from pymc_sae.sampling.gibbs.blockwise.sampler import gibbs_part_sampler

    def part_sampler(sample: PartSample, layout: Layout) -> PartSampler:
        return gibbs_part_sampler(layout, _inverse_gamma_priors(spec.priors_of(sample.part)))

    return sampler_of_parts(data, spec.structure, part_sampler, has_field=False)


def _with_theta(
    make: Callable[[Survey, ModelSpec], Sampler], data: Survey, spec: ModelSpec
) -> Sampler:
    """Set up a sampler whose draws know how theta follows from them."""
    with single_threaded_blas:
        sampler = make(data, spec)
    theta_terms = spec.structure.theta_terms(data)

    def sample(settings: Settings) -> Draws:
        with single_threaded_blas:
            return replace(sampler(settings), theta_terms=theta_terms)

    return sample


def make_sampler(name: str, data: Survey, spec: ModelSpec) -> Sampler:
    """Check that the posterior exists, and set up a sampler for it."""
    problem = spec.structure.problem(spec.priors)
    if problem:
        raise DataError(problem)
    if name != "nuts":
        _check_can_serve(name, spec)
        return _with_theta(_exact if name == "exact" else _gibbs, data, spec)
    # Precompiled code is looked up by its priors' keys.
    has_unkeyed_prior = any(prior.key is None for prior in spec.priors.values())
    # Categories' parts depend on each other, so their ordinary graph is compiled whole.
    is_one_graph = bool(spec.structure.categories) and engine_of(spec) is Engine.ORDINARY
    if spec.pymc_model is not None or has_unkeyed_prior or is_one_graph:
        return public_sampler(data, spec)
    return precompiled_or_public(lambda: _with_theta(_nuts, data, spec), data, spec)
