"""Normal errors and two-normal errors, as the graphs around the compiled kernels hold them.

The kernels take the errors as one vector: the narrow variance, the wide variance, and the log odds
of the narrow one.
"""

from types import SimpleNamespace
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_sae.structure.families import Family
from pymc_sae.structure.families.two_normals import ORIGIN_NAMES, TwoNormals, mixture_log_density

# PyTensor's own logaddexp underflows unless the graph is rewritten.
_TENSORS = SimpleNamespace(log=pt.log, logaddexp=lambda a, b: b + pt.softplus(a - b))


def add_mixture(family: Family, free: Any, centres: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Add a mixture's parameters. Return its vector, the log Jacobian, and them by name.

    ``centres`` holds the family's origin, from its second place on.
    """
    assert isinstance(family, TwoNormals)
    origin = {name: centres[place] for place, name in enumerate(ORIGIN_NAMES, start=1)}
    narrow, wide, log_odds, log_jacobian = family.unwhitened(pm, free, origin)
    named = family.add_named(pm, narrow, wide, log_odds)
    return pt.stack([narrow, wide, log_odds]), log_jacobian, named


def mixture_logp(squares: Any, errors: Any) -> Any:
    """Return the log density of errors, from their squares and the mixture's vector."""
    return mixture_log_density(squares, errors[0], errors[1], errors[2], _TENSORS)
