"""The factories of PyMC models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.errors import DataError
from pymc_sae.models.engines import PARAMETERIZATIONS
from pymc_sae.models.origin import marked_model
from pymc_sae.models.resolving import model_name, resolve_model
from pymc_sae.models.spec import AUTOMATIC, KINDS
from pymc_sae.structure.families import Contaminated, GeneralMixture, Normal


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
    parameterization : {"whitened", "ordinary", "paper"}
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
    return pymc_model(
        data,
        Normal.name,
        parameterization=parameterization,
        priors=priors,
        terms=terms,
        weighted=weighted,
    )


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
    parameterization : {"whitened", "ordinary", "paper"}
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
    return pymc_model(
        data,
        Contaminated.name,
        parameterization=parameterization,
        priors=priors,
        terms=terms,
        weighted=weighted,
    )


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
    parameterization : {"whitened", "ordinary", "paper"}
        ``"paper"`` is the hierarchy line for line: the one to read, and the one for forward
        sampling. ``"whitened"`` is the same posterior in coordinates where NUTS works. On it
        ``pm.sample_prior_predictive`` raises NotImplementedError: pass
        ``parameterization="paper"``, with proper ``priors`` for every parameter. ``"ordinary"``
        is as in `pymc_model`.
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
    return pymc_model(
        data,
        GeneralMixture.name,
        parameterization=parameterization,
        priors=priors,
        terms=terms,
        weighted=weighted,
    )


def auto_model(
    data: SAEData,
    *,
    terms: Sequence[Any] | None = None,
    weighted: bool = False,
    family: str | None = None,
) -> pm.Model:
    """Build the automatic model: a chosen scale, GDM's errors, and every term that can serve.

    All its priors are proper, and it is in whitened coordinates.

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    terms, weighted, family
        As in `fit`. The terms are added to those that it chooses.

    Returns
    -------
    pymc.Model
        With the variables of `gdm_model` and those of its terms. Passed to `fit`, edited or not, it
        gives a fit that has ``choices``.
    """
    spec, survey = resolve_model(AUTOMATIC, survey_of(data), None, terms, weighted, family)
    return marked_model(spec, survey)


def pymc_model(
    data: SAEData,
    name: str,
    *,
    parameterization: str = "whitened",
    priors: Mapping[str, Any] | None = None,
    terms: Sequence[Any] | None = None,
    weighted: bool = False,
) -> pm.Model:
    """Build any model that `fit` takes by name.

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    name : str
        As in `fit`.
    parameterization : {"whitened", "ordinary", "paper"}
        All three give one posterior. ``"whitened"`` uses compiled kernels where the model has
        them. ``"ordinary"`` is made only of PyMC's own distributions, so it has second derivatives
        and serves any backend. ``"paper"`` is for DG, CDM and GDM, as in `gdm_model`.
    priors : dict, optional
        Proper priors, as in `gdm_model`. The model ``"t"`` takes them for ``beta``, ``sigma2_v``,
        ``sigma2_e`` and ``nu``. One for ``nu`` is truncated to lie above 2.
    terms, weighted
        As in `fit`.

    Returns
    -------
    pymc.Model
        With ``beta``, ``v``, ``theta``, ``sigma2_v``, the errors' parameters, the Potential
        ``variance_prior`` and the observed ``y``. Extend it inside ``with model:``, and sample it
        with `fit` or ``pm.sample``. In a multinomial model each name ends in its category, as in
        ``beta_unemployed``, and there is no ``theta``.
    """
    name = model_name("name", name, survey_of(data))
    form = choose("parameterization", parameterization, PARAMETERIZATIONS)
    if form == "paper" and name not in KINDS:
        raise DataError(
            f"Only {listing(KINDS)} have the paper's form. For {quoted(name)} use "
            'parameterization="ordinary".'
        )
    spec, survey = resolve_model(name, survey_of(data), priors, terms, weighted)
    return marked_model(replace(spec, parameterization=form), survey)
