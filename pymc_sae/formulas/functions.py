"""The functions that a formula may call."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
CUBIC_SPLINES = ("cr", "cs", "cc")
_FROM_NUMPY = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}
FUNCTIONS = (
    *("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", *CUBIC_SPLINES),
    *("log", "log2", "log10", "exp", *_FROM_NUMPY),
    *CONTRASTS,
)


def _with_defaults(name: str, **defaults: Any) -> Any:
    @stateful_transform
    def transform(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
        return TRANSFORMS[name](x, *arguments, _state=_state, **(defaults | options))

    return transform


# A census nearly always reaches beyond the sample's range.
_OVERRIDES = {**_FROM_NUMPY, "bs": _with_defaults("bs", extrapolation="extend")}
# A cubic spline's columns sum to one, so beside an intercept they must be centred.
_CENTRED = {name: _with_defaults(name, constraints="center") for name in CUBIC_SPLINES}


def functions(*, centred_splines: bool) -> dict[str, Any]:
    """Return the functions that add to formulaic's, or replace them."""
    if centred_splines:
        return _OVERRIDES | _CENTRED
    return _OVERRIDES
