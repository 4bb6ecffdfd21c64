"""The paper's variance priors, and the user's replacements for them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families import Family

_EXAMPLE = 'such as {"sigma2_v": pm.InverseGamma.dist(3, 200)}'


def add_variance_prior(
    family: Family, variances: Sequence[Any], priors: Mapping[str, Prior]
) -> None:
    """Add the default prior of the unit variances, as the Potential ``variance_prior``.

    Each default is 1/s for one variance s, times a proper conditional for the other. A user's
    prior on one of the two replaces that 1/s and keeps the conditional.
    """
    pairs = zip(family.variances, variances, strict=True)
    replaced = [variance for name, variance in pairs if name in priors]
    if len(replaced) == len(variances):
        log_density = pt.zeros(())
    else:
        log_density = family.log_variance_prior(variances, pt.log)
        if replaced:
            log_density += pt.log(replaced[0])
    pm.Potential("variance_prior", log_density)


def add_variance_bounds(variance: Any, floor: Any, rate: Any) -> None:
    """Add the factor exp(-(floor / variance)**2 - rate * variance), which makes a prior proper."""
    pm.Potential("variance_bounds", -((floor / variance) ** 2) - rate * variance)


def add_other_priors(family: Family, named: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
    """Add a Potential for each prior that the user gave, and for the family's other defaults."""
    log_priors = family.log_priors(pm, named)
    for name, prior in priors.items():
        distribution = prior.distribution
        if name in family.lower_bounds:
            distribution = truncated_above(distribution, named[family.lower_bounds[name]])
        log_priors[name] = pm.logp(distribution, named[name], warn_rvs=False).sum()
    for name, log_prior in log_priors.items():
        pm.Potential(f"{name}_prior", log_prior)


def truncated_above(distribution: Any, lower: Any) -> Any:
    """Truncate a prior to lie above another parameter."""
    with warnings.catch_warnings():  # PyMC 5 mistakes a random bound for a cloned variable
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        return pm.Truncated.dist(distribution, lower=lower)


def _constant_parameters(distribution: Any) -> list[Floats] | None:
    """Return the parameters of a built-in distribution, if they are constants that identify it."""
    op = distribution.owner.op
    if not isinstance(op, RandomVariable) or "CustomDist" in type(op).__name__:
        return None
    if not type(op).__module__.startswith(("pymc.", "pytensor.")):
        return None
    parameters = op.dist_params(distribution.owner)
    leaves = [value for value in ancestors(parameters) if value.owner is None]
    if not all(isinstance(leaf, pt.TensorConstant) for leaf in leaves):
        return None
    return [np.asarray(value.eval(mode="FAST_COMPILE"), dtype=float) for value in parameters]


def _describe(distribution: Any) -> Prior:
    op = distribution.owner.op
    name = getattr(op, "_print_name", (str(op),))[0]
    values = _constant_parameters(distribution)
    if values is None:
        return Prior(name, distribution=distribution)
    shown = ", ".join(
        np.array2string(value.squeeze(), precision=6, separator=", ") for value in values
    )
    key = f"{type(op).__name__}{[value.tolist() for value in values]}{distribution.type.shape}"
    is_conjugate = type(op).__name__ == "InvGammaRV" and distribution.ndim == 0
    inverse_gamma = (float(values[0]), float(values[1])) if is_conjugate else None
    return Prior(f"{name}({shown})", key, inverse_gamma, distribution)


def _check_distribution(name: str, distribution: Any, n_coefs: int) -> None:
    """Refuse what cannot be the prior of the named parameter."""
    op = getattr(getattr(distribution, "owner", None), "op", None)
    is_random = isinstance(op, RandomVariable | pm.distributions.SymbolicRandomVariable)
    if not is_random or distribution.name:
        raise DataError(f"The prior for {quoted(name)} must be made with .dist(), {_EXAMPLE}.")
    if "Flat" in type(op).__name__ or not distribution.dtype.startswith("float"):
        raise DataError(f"The prior for {quoted(name)} must be proper and continuous.")
    shape = tuple(distribution.shape.eval(mode="FAST_COMPILE").tolist())
    is_one_per_coefficient = name == "beta" and shape == (n_coefs,)
    if shape != () and not is_one_per_coefficient:
        wanted = f"one value or {n_coefs}" if name == "beta" else "one value"
        raise DataError(f"The prior for {quoted(name)} has shape {shape}, but needs {wanted}.")


def check_priors(family: Family, priors: Any, n_coefs: int) -> dict[str, Prior]:
    """Check the ``priors`` argument."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise DataError(f"priors must be a dict, {_EXAMPLE}.")
    known = ("beta", "sigma2_v", *family.parameters)
    for name, distribution in priors.items():
        if name not in known:
            raise DataError(
                f"{family.title} has no parameter {quoted(name)} to put a prior on."
                f"{suggestion(str(name), known)} It has {listing(known)}."
            )
        _check_distribution(name, distribution, n_coefs)
    return {name: _describe(priors[name]) for name in known if name in priors}
