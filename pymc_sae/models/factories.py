"""`dg_model`, `cdm_model` and `gdm_model`, and telling what a user has done to their results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pymc as pm

from pymc_sae._runtime.present.text import choose
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.assembling import build_model
from pymc_sae.models.resolving import specify, specify_automatic
from pymc_sae.models.spec import ModelSpec
from pymc_sae.structure.families import Contaminated, GeneralMixture, Law, Normal


def dg_model(
    data: SAEData,
    *,
    parameterization: str = "whitened",
    priors: Mapping[str, Any] | None = None,
    terms: Sequence[Any] | None = None,
    weighted: bool = False,
) -> pm.Model:
    """Build the Datta-Ghosh model: normal unit errors, with the prior 1/sigma2_e.

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    parameterization : {"whitened", "paper"}
        As in `gdm_model`. Sampling from the prior needs ``parameterization="paper"``.
    priors : dict, optional
        Proper priors for any of ``beta``, ``sigma2_v`` and ``sigma2_e``.
    terms, weighted
        As in `fit`.

    Returns
    -------
    pymc.Model
        With ``beta``, ``v``, ``theta``, ``sigma2_v``, ``sigma2_e``, the Potential
        ``variance_prior`` and the observed ``y``.
    """
    return _checked_model(Normal(), data, parameterization, priors, terms, weighted)


def cdm_model(
    data: SAEData,
    *,
    parameterization: str = "whitened",
    priors: Mapping[str, Any] | None = None,
    terms: Sequence[Any] | None = None,
    weighted: bool = False,
) -> pm.Model:
    """Build the Chakraborty-Datta-Mandal model: normal errors contaminated by wider ones.

    The prior is 1/sigma2_2**2 on sigma2_1 < sigma2_2, with p_e uniform on (0, 1).

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    parameterization : {"whitened", "paper"}
        As in `gdm_model`. Sampling from the prior needs ``parameterization="paper"``.
    priors : dict, optional
        As in `gdm_model`. One for ``sigma2_2`` is truncated to lie above ``sigma2_1``.
    terms, weighted
        As in `fit`.

    Returns
    -------
    pymc.Model
        With the same variables as `gdm_model`.
    """
    return _checked_model(Contaminated(), data, parameterization, priors, terms, weighted)


def gdm_model(
    data: SAEData,
    *,
    parameterization: str = "whitened",
    priors: Mapping[str, Any] | None = None,
    terms: Sequence[Any] | None = None,
    weighted: bool = False,
) -> pm.Model:
    """Build the Goyal-Datta-Mandal model: unit errors from a general mixture of two normals.

    The prior is 1/(sigma2_1 + sigma2_2)**2, with p_e uniform on (1/2, 1).

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    parameterization : {"whitened", "paper"}
        ``"paper"`` is the hierarchy line for line: the one to read, and the one for forward
        sampling. ``"whitened"`` is the same posterior in coordinates where NUTS works. On it
        ``pm.sample_prior_predictive`` raises NotImplementedError: pass
        ``parameterization="paper"``, with proper ``priors`` for every parameter.
    priors : dict, optional
        Proper priors for any of ``beta``, ``sigma2_v``, ``sigma2_1``, ``sigma2_2`` and ``p_e``,
        such as ``{"sigma2_v": pm.InverseGamma.dist(3, 200)}``. One for ``p_e`` is truncated to
        (1/2, 1).
    terms, weighted
        As in `fit`. Each block of a term is a variable, with a variance named ``sigma2_<block>``.

    Returns
    -------
    pymc.Model
        With ``beta``, ``v``, ``theta``, ``sigma2_v``, ``sigma2_1``, ``sigma2_2``, ``p_e``, the
        Potential ``variance_prior`` and the observed ``y``. Extend it inside ``with model:``, and
        sample it with `fit` or ``pm.sample``.
    """
    return _checked_model(GeneralMixture(), data, parameterization, priors, terms, weighted)


def auto_model(
    data: SAEData, *, terms: Sequence[Any] | None = None, weighted: bool = False
) -> pm.Model:
    """Build the automatic model: a chosen scale, GDM's errors, and every term that can serve.

    All its priors are proper, and it is in whitened coordinates.

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    terms, weighted
        As in `fit`. The terms are added to those that it chooses.

    Returns
    -------
    pymc.Model
        With the variables of `gdm_model` and those of its terms. Passed to `fit`, edited or not, it
        gives a fit that has ``choices``.
    """
    return _marked_model(*specify_automatic(survey_of(data), terms, weighted))


@dataclass(frozen=True)
class _Origin:
    """A model as it left its factory."""

    spec: ModelSpec
    data: Survey  # as the model sees them
    names: frozenset[str]
    density: tuple[Any, ...]
    settings: tuple[Any, ...]
    arrays: list[tuple[Any, Any]]


def _density_terms(model: pm.Model) -> tuple[Any, ...]:
    observed = (model.rvs_to_values[rv] for rv in model.observed_RVs)
    return (*model.free_RVs, *model.observed_RVs, *observed, *model.potentials)


def _settings(model: pm.Model) -> tuple[Any, ...]:
    return (*model.rvs_to_initial_values.values(), *model.rvs_to_transforms.values())


def _same_objects(now: tuple[Any, ...], before: tuple[Any, ...]) -> bool:
    return len(now) == len(before) and all(a is b for a, b in zip(now, before, strict=True))


def _checked_model(
    law: Law, data: SAEData, parameterization: str, priors: Any, terms: Any, weighted: bool
) -> pm.Model:
    form = choose("parameterization", parameterization, ("whitened", "paper"))
    spec, survey = specify(survey_of(data), law, priors, terms, weighted)
    return _marked_model(replace(spec, parameterization=form), survey)


def _marked_model(spec: ModelSpec, data: Survey) -> pm.Model:
    with single_threaded_blas:
        model, held = build_model(data, spec)
    model.sae_origin = _Origin(
        spec,
        data,
        frozenset(model.named_vars),
        _density_terms(model),
        _settings(model),
        [(array, array.get_value(borrow=True)) for arrays in held for array in arrays],
    )
    return model


def snapshot(model: pm.Model) -> pm.Model:
    """Copy a model's registers, so that later edits to it do not reach the copy.

    PyMC's own copy refuses a model with initial values.
    """
    copy = object.__new__(type(model))
    for name, value in vars(model).items():
        setattr(copy, name, value)
        for plain in (list, dict):
            if isinstance(value, plain):
                setattr(copy, name, plain(value))
    return copy


def inspect_model(model: Any, data: Survey) -> tuple[ModelSpec, Survey]:
    """Tell which factory a model came from, and what has been done to it since."""
    origin = getattr(model, "sae_origin", None)
    if not isinstance(origin, _Origin):
        raise DataError(
            'model must be "auto", "dg", "cdm", "gdm", or a pm.Model from sae.dg_model, '
            "sae.cdm_model, sae.gdm_model or sae.auto_model. Edit such a model inside "
            "`with model:`; a copy, as pm.do makes, can be sampled with pm.sample."
        )
    if origin.data.digest != data.digest or any(
        array.get_value(borrow=True) is not value for array, value in origin.arrays
    ):
        raise DataError("The model was built from other data. Build it from the data that you fit.")
    additions = tuple(name for name in model.named_vars if name not in origin.names)
    altered = not _same_objects(_density_terms(model), origin.density)
    is_stock = (
        origin.spec.parameterization == "whitened"
        and not (additions or altered)
        and _same_objects(_settings(model), origin.settings)
    )
    own = None if is_stock else snapshot(model)
    return replace(origin.spec, additions=additions, altered=altered, pymc_model=own), origin.data
