"""`compare`: ranking fits of one sample by LOO."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import choose, listing, notify, quoted
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.checks.model_checks import spread_grows
from pymc_sae.diagnostics.loo.leave_out import MAX_REFITS, leave_out
from pymc_sae.diagnostics.verdict.rules import EDITED
from pymc_sae.errors import ConvergenceWarning, DataError, ModelWarning
from pymc_sae.sampling.run import require_fit
from pymc_sae.tables.labels import label_text, loose_name

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

_SMALL_DIFFERENCE = 4.0  # below this the standard error is itself unreliable


def _area_texts(data: Survey) -> np.ndarray:
    return np.array([label_text(label) for label in data.areas.labels])[data.units.area]


def _pairing(
    name: str, data: Survey, first_name: str, first: Survey, kind: str, split: bool
) -> Ints:
    """Give the positions of a fit's terms that match the first fit's, or refuse the pair."""
    pair = f"{quoted(first_name)} and {quoted(name)}"
    if loose_name(data.response.column) != loose_name(first.response.column):
        raise DataError(
            f"{pair} model different response columns, {quoted(first.response.column)} and "
            f"{quoted(data.response.column)}. Write any transform in the formula, as in "
            "log(y) ~ x, so that the fits can be put on one scale."
        )
    if data.response != first.response and any(
        own.response.kind == "sqrt" and not (own.units.raw[counted] + own.response.shift).all()
        for own, counted in ((d, d.units.raw > 0 if split else slice(None)) for d in (data, first))
    ):
        raise DataError(
            f"{pair} cannot be put on one scale: sqrt has no density at 0. Use sqrt(y + c)."
        )

    raw, areas = (data.units.raw, first.units.raw), (_area_texts(data), _area_texts(first))
    if kind == "unit" and np.array_equal(*raw):
        return np.arange(len(raw[0]))
    # Shared covariates tell apart the units of an area that have one response.
    shared = [coef for coef in first.coefs if coef in data.coefs]
    own, other = (
        np.lexsort((*(d.units.x[:, d.coefs.index(coef)] for coef in shared), area, y))
        for d, area, y in zip((data, first), areas, raw, strict=True)
    )
    if not np.array_equal(raw[0][own], raw[1][other]):
        raise DataError(
            f"{pair} were fitted to different rows ({len(other):,} and {len(own):,} of them). LOO "
            "compares fits of the same rows alone, so drop incomplete rows from both."
        )
    if not np.array_equal(areas[0][own], areas[1][other]):
        raise DataError(f"{pair} put the rows in different areas, so their terms cannot be paired.")
    if kind == "unit":
        return own[np.argsort(other)]
    sampled = [
        [label_text(label) for label in d.areas.labels[d.areas.n > 0]] for d in (data, first)
    ]
    if kind == "cluster":
        if (
            data.clusters is None
            or first.clusters is None
            or not data.clusters.equals(first.clusters)
        ):
            raise DataError(f"To leave out clusters, prepare {pair} with the same cluster=.")
        return np.arange(len(data.clusters))
    return np.asarray(pd.Index(sampled[0]).get_indexer(sampled[1]))


def _verdict(difference: float, error: float) -> str:
    if difference < _SMALL_DIFFERENCE:
        return "too small a difference to matter"
    return "worse" if difference > 2 * error else "worse, but within two standard errors"


def _warn_of_fits(fits: Mapping[str, "Fit"]) -> None:
    if unconverged := [name for name, fit in fits.items() if not fit.diagnostics.ok]:
        notify(
            f"The fit {listing(unconverged)} has not converged, so its rank is unreliable.",
            ConvergenceWarning,
        )
    if edited := [name for name, fit in fits.items() if require_fit(fit).spec.altered]:
        notify(f"{listing(edited)}: {EDITED.text}", ModelWarning)
    if uneven := [
        name
        for name, fit in fits.items()
        if require_fit(fit).law.is_mixture and spread_grows(require_fit(fit))
    ]:
        notify(
            f"In {listing(uneven)} the errors' spread grows with the fitted value. A mixture then "
            "discounts the large units as outliers: it may win on LOO and yet give worse area "
            "means. Try logs on both sides of the formula.",
            ModelWarning,
        )


def compare(
    fits: Mapping[str, "Fit"],
    *,
    kind: str = "unit",
    max_refits: int = MAX_REFITS,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank fits by how well they predict what was left out.

    The fits may differ in model, covariates and transform: densities are on the response's
    original scale, so ``y`` and ``log(y)`` compare fairly.

    Parameters
    ----------
    fits : dict of str to Fit
        Two or more fits of the same response column and the same rows.
    kind, max_refits, executor, progressbar
        As in `Fit.loo`.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, best first: ``rank`` (from 0), ``elpd`` with its ``se``, the effective
        number of parameters ``p``, the distance below the best ``elpd_diff`` with its standard
        error ``dse``, a ``warning`` of unreliable terms, and a ``verdict`` in words.

    Raises
    ------
    DataError
        If the fits are of different response columns or rows.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise DataError('compare needs a dict of two or more fits, such as {"gdm": a, "dg": b}.')
    datas = {name: require_fit(fit).data for name, fit in fits.items()}
    first, kind = next(iter(datas)), choose("kind", kind, ("unit", "cluster", "area"))
    split = [name for name, fit in fits.items() if require_fit(fit).structure.presence]
    raw = datas[first].units.raw
    if split and len(split) < len(fits) and (two_values(raw) or not raw.all()):
        value = "each of the two values" if two_values(raw) else "a zero"
        raise DataError(
            f"{listing(split)} gives {value} a probability, and the other fits give it a density, "
            "so LOO cannot rank them. Give them all terms.Zeros(), or use simulation.design_based."
        )
    pairings = {
        name: _pairing(name, data, first, datas[first], kind, bool(split))
        for name, data in datas.items()
    }
    results = {
        name: leave_out(require_fit(fit), kind, max_refits, executor, progressbar)
        for name, fit in fits.items()
    }
    for name, result in results.items():
        result.warn(f" of {quoted(name)}")
    _warn_of_fits(fits)

    terms = {name: result.elpd[pairings[name]] for name, result in results.items()}
    ranked = sorted(terms, key=lambda name: -terms[name].sum())
    rows = []
    for rank, name in enumerate(ranked):
        own, gap = terms[name], terms[ranked[0]] - terms[name]
        error = float(np.sqrt(len(gap) * gap.var()))
        rows.append(
            {
                "rank": rank,
                "elpd": own.sum(),
                "se": np.sqrt(len(own) * own.var()),
                "p": results[name].p,
                "elpd_diff": gap.sum(),
                "dse": error,
                "warning": len(results[name].unreliable) > 0,
                "verdict": _verdict(gap.sum(), error) if rank else "best",
            }
        )
    return pd.DataFrame(rows, index=pd.Index(ranked, name="model", tupleize_cols=False))
