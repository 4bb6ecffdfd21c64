"""`compare`: ranking fits of one sample by LOO."""

import functools
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.constants.automatic import MANY_ZEROS_SHARE
from pymc_sae.constants.loo import CLEAR_DIFFERENCE_ERRORS, MAX_REFITS, SMALL_ELPD_DIFFERENCE
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.checks.model_checks import spread_grows
from pymc_sae.diagnostics.loo.leave_out import LeaveOut, leave_out
from pymc_sae.diagnostics.verdict.rules import EDITED
from pymc_sae.errors import ConvergenceWarning, DataError, ModelWarning
from pymc_sae.sampling.run import Run, require_fit
from pymc_sae.tables.labels import label_text, loose_name

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit


def _area_texts(data: Survey) -> np.ndarray:
    """Give each row's area as text, which does not depend on how the labels were read."""
    return np.array([label_text(label) for label in data.areas.labels])[data.observations.area]


def _sampled_area_texts(data: Survey) -> list[str]:
    return [label_text(label) for label in data.areas.labels[data.areas.n > 0]]


def _takes_sqrt_of_zero(data: Survey, has_binary_part: bool) -> bool:
    """Tell whether a response that is given a density lies at 0 under a square root."""
    if data.response.kind != "sqrt":
        return False
    raw = data.observations.raw
    if has_binary_part:  # which gives the zeros a probability instead
        raw = raw[raw > 0]
    return bool((raw + data.response.shift == 0).any())


def _require_one_scale(pair: str, data: Survey, first: Survey, has_binary_part: bool) -> None:
    """Refuse two fits whose densities cannot be put on one scale."""
    if loose_name(data.response.column) != loose_name(first.response.column):
        raise DataError(
            f"{pair} model different response columns, {quoted(first.response.column)} and "
            f"{quoted(data.response.column)}. Write any transform in the formula, as in "
            "log(y) ~ x, so that the fits can be put on one scale."
        )
    if data.response == first.response:
        return
    if _takes_sqrt_of_zero(data, has_binary_part) or _takes_sqrt_of_zero(first, has_binary_part):
        raise DataError(
            f"{pair} cannot be put on one scale: sqrt has no density at 0. Use sqrt(y + c)."
        )


def _row_order(data: Survey, areas: np.ndarray, coefs: list[str]) -> Ints:
    """Sort the rows by response, then by area, and then by these covariates."""
    covariates = [data.observations.x[:, data.coefs.index(coef)] for coef in coefs]
    return np.lexsort((*covariates, areas, data.observations.raw))


def _matching_rows(pair: str, data: Survey, first: Survey) -> Ints:
    """Give the position of each of the first fit's rows in another's data, or refuse the pair."""
    areas = _area_texts(data)
    first_areas = _area_texts(first)
    # Shared covariates tell apart the units of an area that have one response.
    shared = [coef for coef in first.coefs if coef in data.coefs]
    order = _row_order(data, areas, shared)
    first_order = _row_order(first, first_areas, shared)
    if not np.array_equal(data.observations.raw[order], first.observations.raw[first_order]):
        raise DataError(
            f"{pair} were fitted to different rows ({len(first_order):,} and {len(order):,} of "
            "them). LOO compares fits of the same rows alone, so drop incomplete rows from both."
        )
    if not np.array_equal(areas[order], first_areas[first_order]):
        raise DataError(f"{pair} put the rows in different areas, so their terms cannot be paired.")
    return order[np.argsort(first_order)]


def _matching_terms(pair: str, data: Survey, first: Survey, kind: str) -> Ints:
    """Give the positions of a fit's terms that match the first fit's, or refuse the pair."""
    if kind == "unit" and np.array_equal(data.observations.raw, first.observations.raw):
        return np.arange(len(data.observations.raw))
    rows = _matching_rows(pair, data, first)  # areas and clusters must hold the same rows too
    if kind == "unit":
        return rows
    if kind == "area":
        areas = pd.Index(_sampled_area_texts(data))
        return np.asarray(areas.get_indexer(_sampled_area_texts(first)))
    if data.clusters is None or first.clusters is None or not data.clusters.equals(first.clusters):
        raise DataError(f"To leave out clusters, prepare {pair} with the same cluster=.")
    return np.arange(len(data.clusters))


def _refuse_probabilities_beside_densities(runs: Mapping[str, Run], raw: Floats) -> None:
    """Refuse fits of which only some give a value a probability. Another's density has no limit."""
    discrete = [name for name, run in runs.items() if run.family.is_discrete]
    if len(discrete) == len(runs):
        return
    not_of_counts = {name: run for name, run in runs.items() if not run.family.is_count}
    with_binary_part = [name for name, run in not_of_counts.items() if run.structure.binary_part]
    if 0 < len(with_binary_part) < len(not_of_counts) and (two_values(raw) or (raw == 0).any()):
        value = "each of the two values" if two_values(raw) else "a zero"
        raise DataError(
            f"{listing(with_binary_part)} gives {value} a probability, and the other fits give it "
            "a density, so LOO cannot rank them. Give them all terms.Zeros(), or use "
            "simulation.design_based."
        )
    if not discrete:
        return
    difference = f"{listing(discrete)} gives each value a probability, and the others a density"
    has_categories = any(run.family.is_categorical for run in runs.values())
    has_bare_zeros = (raw == 0).mean() > MANY_ZEROS_SHARE and not with_binary_part
    if has_categories or two_values(raw) or has_bare_zeros:
        raise DataError(f"{difference}, so LOO cannot rank them. Use simulation.design_based.")
    notify(
        f"{difference}. Those compare only roughly, and not at all if a density is narrow beside "
        "the step from one count to the next.",
        ModelWarning,
    )


def _area_level_pairings(runs: Mapping[str, Run]) -> dict[str, Ints]:
    """Match the fits' terms for the areas whose estimates all of them used."""
    first_name, first = next((name, run.data) for name, run in runs.items())
    used = {name: pd.Index(_area_texts(run.data)) for name, run in runs.items()}
    for name, run in runs.items():
        pair = f"{quoted(first_name)} and {quoted(name)}"
        if not (run.data.is_area_level and first.is_area_level):
            raise DataError(
                "LOO cannot compare a model of sampled units with one of direct estimates, since "
                "they predict different things. Set each against the survey with compare_direct."
            )
        _require_one_scale(pair, run.data, first, has_binary_part=False)
        if _published_estimates(run.data) != _published_estimates(first):
            raise DataError(f"{pair} were fitted to different direct estimates.")
    common = functools.reduce(pd.Index.intersection, used.values())
    left_out = functools.reduce(pd.Index.union, used.values()).difference(common)
    if len(left_out):
        notify(
            f"The comparison is without {counted(len(left_out), 'area')} ({listing(left_out)}), "
            "whose estimate one of the models could not use.",
            ModelWarning,
        )
    return {name: np.asarray(areas.get_indexer(common)) for name, areas in used.items()}


def _published_estimates(data: Survey) -> dict[str, float]:
    published = data.published
    labels = map(label_text, data.areas.labels[published.has_estimate])
    return dict(zip(labels, published.estimate[published.has_estimate], strict=True))


def _pairings(runs: Mapping[str, Run], kind: str) -> dict[str, Ints]:
    """Match every fit's terms to the first fit's, or refuse fits that LOO cannot compare."""
    if any(run.data.is_area_level for run in runs.values()):
        return _area_level_pairings(runs)
    first_name = next(iter(runs))
    first = runs[first_name].data
    with_binary_part = [name for name, run in runs.items() if run.structure.binary_part]
    _refuse_probabilities_beside_densities(runs, first.observations.raw)
    pairings = {}
    for name, run in runs.items():
        pair = f"{quoted(first_name)} and {quoted(name)}"
        _require_one_scale(pair, run.data, first, has_binary_part=bool(with_binary_part))
        pairings[name] = _matching_terms(pair, run.data, first, kind)
    return pairings


def _verdict(difference: float, standard_error: float) -> str:
    if difference < SMALL_ELPD_DIFFERENCE:
        return "too small a difference to matter"
    if difference > CLEAR_DIFFERENCE_ERRORS * standard_error:
        return "worse"
    return "worse, but within two standard errors"


def _standard_error_of_sum(terms: Floats) -> float:
    return float(np.sqrt(len(terms) * terms.var()))


def _ranking_table(results: Mapping[str, LeaveOut], pairings: Mapping[str, Ints]) -> pd.DataFrame:
    """Make the table that `compare` returns."""
    terms = {name: result.elpd[pairings[name]] for name, result in results.items()}
    ranked = sorted(terms, key=lambda name: -terms[name].sum())
    rows = []
    for rank, name in enumerate(ranked):
        differences = terms[ranked[0]] - terms[name]
        difference_se = _standard_error_of_sum(differences)
        rows.append(
            {
                "rank": rank,
                "elpd": terms[name].sum(),
                "se": _standard_error_of_sum(terms[name]),
                "p": results[name].p,
                "elpd_diff": differences.sum(),
                "dse": difference_se,
                "warning": len(results[name].unreliable) > 0,
                "verdict": "best" if rank == 0 else _verdict(differences.sum(), difference_se),
            }
        )
    return pd.DataFrame(rows, index=pd.Index(ranked, name="model", tupleize_cols=False))


def _warn_of_fits(fits: Mapping[str, "Fit"], runs: Mapping[str, Run]) -> None:
    """Warn of the fits whose ranks may mislead."""
    unconverged = [name for name, fit in fits.items() if not fit.diagnostics.ok]
    if unconverged:
        notify(
            f"The fit {listing(unconverged)} has not converged, so its rank is unreliable.",
            ConvergenceWarning,
        )
    edited = [name for name, run in runs.items() if run.spec.altered]
    if edited:
        notify(f"{listing(edited)}: {EDITED.text}", ModelWarning)
    uneven = [
        name for name, run in runs.items() if run.family.resists_outliers and spread_grows(run)
    ]
    if uneven:
        notify(
            f"In {listing(uneven)} the errors' spread grows with the fitted value. Such a model "
            "then discounts the large units as outliers: it may win on LOO and yet give worse "
            "area means. Try logs on both sides of the formula.",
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
    runs = {name: require_fit(fit) for name, fit in fits.items()}
    kind = choose("kind", kind, ("unit", "cluster", "area"))
    pairings = _pairings(runs, kind)
    results = {
        name: leave_out(run, kind, max_refits, executor, progressbar) for name, run in runs.items()
    }
    for name, result in results.items():
        result.warn(f" of {quoted(name)}")
    _warn_of_fits(fits, runs)
    return _ranking_table(results, pairings)
