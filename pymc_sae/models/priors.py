"""The paper's variance priors, and the user's replacements for them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families import Law


def add_variance_prior(law: Law, variances: Sequence[Any], priors: Mapping[str, Prior]) -> None:
    """Add the default prior of the unit variances, as the Potential ``variance_prior``.

    Each default is 1/s for one variance s, times a proper conditional for the other. A user's
    prior on one of the two replaces that 1/s and keeps the conditional.
    """
    replaced = [own for name, own in zip(law.variances, variances, strict=True) if name in priors]
    if len(replaced) == len(variances):
        log_density = pt.zeros(())
    else:
        log_density = law.log_prior(variances, pt.log)
        if replaced:
            log_density += pt.log(replaced[0])
    pm.Potential("variance_prior", log_density)


def truncated_above(distribution: Any, lower: Any) -> Any:
    """Truncate a prior to lie above another parameter."""
    with warnings.catch_warnings():  # PyMC 5 mistakes a random bound for a cloned variable
        warnings.filterwarnings("ignore", "RandomVariables .* were found in the derived graph")
        return pm.Truncated.dist(distribution, lower=lower)


def _describe(distribution: Any) -> Prior:
    op = distribution.owner.op
    name = getattr(op, "_print_name", (str(op),))[0]
    inputs = op.dist_params(distribution.owner) if isinstance(op, RandomVariable) else None
    if (
        inputs is None
        or not type(op).__module__.startswith(("pymc.", "pytensor."))
        or any(
            value.owner is None and not isinstance(value, pt.TensorConstant)
            for value in ancestors(inputs)
        )
        or "CustomDist" in type(op).__name__
    ):
        return Prior(name, distribution=distribution)
    values = [np.asarray(value.eval(mode="FAST_COMPILE"), dtype=float) for value in inputs]
    shown = ", ".join(
        np.array2string(value.squeeze(), precision=6, separator=", ") for value in values
    )
    key = f"{type(op).__name__}{[value.tolist() for value in values]}{distribution.type.shape}"
    conjugate = type(op).__name__ == "InvGammaRV" and distribution.ndim == 0
    pair = (float(values[0]), float(values[1])) if conjugate else None
    return Prior(f"{name}({shown})", key, pair, distribution)


def check_priors(law: Law, priors: Any, n_coefs: int) -> dict[str, Prior]:
    """Check the ``priors`` argument."""
    if priors is None:
        return {}
    example = 'such as {"sigma2_v": pm.InverseGamma.dist(3, 200)}'
    if not isinstance(priors, Mapping):
        raise DataError(f"priors must be a dict, {example}.")
    known = ("beta", "sigma2_v", *law.parameters)
    for name, distribution in priors.items():
        if name not in known:
            raise DataError(
                f"{law.title} has no parameter {quoted(name)} to put a prior on."
                f"{suggestion(str(name), known)} It has {listing(known)}."
            )
        op = getattr(getattr(distribution, "owner", None), "op", None)
        if (
            not isinstance(op, RandomVariable | pm.distributions.SymbolicRandomVariable)
            or distribution.name
        ):
            raise DataError(f"The prior for {quoted(name)} must be made with .dist(), {example}.")
        if "Flat" in type(op).__name__ or not distribution.dtype.startswith("float"):
            raise DataError(f"The prior for {quoted(name)} must be proper and continuous.")
        shape = tuple(distribution.shape.eval(mode="FAST_COMPILE").tolist())
        if shape not in [(), (n_coefs,) if name == "beta" else ()]:
            wanted = f"one value or {n_coefs}" if name == "beta" else "one value"
            raise DataError(f"The prior for {quoted(name)} has shape {shape}, but needs {wanted}.")
    return {name: _describe(priors[name]) for name in known if name in priors}
