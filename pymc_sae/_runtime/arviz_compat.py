"""The differences between ArviZ 0.23 (Python 3.11) and ArviZ 1."""

from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr


def _is_legacy() -> bool:
    return version("arviz").startswith("0.")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Put groups in the installed ArviZ's container."""
    if _is_legacy():
        import arviz

        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def elpd_data(
    pointwise: xr.DataArray, pareto_k: xr.DataArray, p: float, n_samples: int, good_k: float
) -> Any:
    """Make the installed ArviZ's record of a LOO result."""
    total = float(pointwise.sum())
    n = pointwise.size
    se = float(np.sqrt(n * pointwise.var()))
    warning = bool((pareto_k > good_k).any())
    common = {"se": se, "n_samples": n_samples, "n_data_points": n, "warning": warning}
    tail = {"pareto_k": pareto_k, "scale": "log", "good_k": good_k}
    if _is_legacy():
        import arviz

        head = {"elpd_loo": total, "se": se, "p_loo": p}  # it prints these by position
        fields = {**head, **common, "loo_i": pointwise.rename("loo_i"), **tail}
        return arviz.ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    # arviz-stats 1.3.3 gave each kind of result a separate class.
    result_class = getattr(utils, "ELPDDataLOO", None) or partial(utils.ELPDData, kind="loo")
    return result_class(elpd=total, p=p, elpd_i=pointwise.rename("elpd_i"), **common, **tail)
