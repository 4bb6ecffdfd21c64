"""Leave-one-out cross-validation by importance sampling, with refits where that fails."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae._runtime.arguments import choose, whole_number
from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.arviz_compat import elpd_data
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.constants.loo import (
    BORDERLINE_PARETO_K,
    FEWEST_LOO_DRAWS,
    INFLUENTIAL_PARAMETERS,
    MOST_PARETO_K,
)
from pymc_sae.diagnostics.loo.pointwise import Pointwise, group_rows, require_independent_rows
from pymc_sae.diagnostics.loo.psis import importance_sample
from pymc_sae.diagnostics.loo.refits import can_refit, refit_terms, refits_are_quick
from pymc_sae.errors import DataError, ModelWarning
from pymc_sae.sampling.run import Run


@dataclass(frozen=True)
class LeaveOut:
    """Each term's leave-out density."""

    kind: str
    labels: pd.Index
    names: pd.Index  # what messages call them
    elpd: Floats
    pareto_k: Floats  # 0 where the term was refitted
    p: float  # the effective number of parameters
    n_samples: int  # draws
    good_k: float  # the largest k that is reliable with so many draws
    advice: str  # what to do about any terms that are still unreliable

    @property
    def unreliable(self) -> pd.Index:
        """The terms whose Pareto k is high, and which were not refitted."""
        return self.names[self.pareto_k > self.good_k]

    def warn(self, name: str = "") -> None:
        """Say so if any term is unreliable."""
        if len(self.unreliable):
            notify(
                f"LOO{name} is unreliable for {counted(len(self.unreliable), self.kind)} "
                f"({listing(self.unreliable)}), with Pareto k above {self.good_k:.2f}. "
                f"{self.advice}",
                ModelWarning,
            )

    def for_arviz(self) -> Any:
        """Give ArviZ's record."""
        coords = {self.kind: self.labels.to_numpy()}
        elpd = xr.DataArray(self.elpd.copy(), coords, self.kind)
        pareto_k = xr.DataArray(self.pareto_k.copy(), coords, self.kind, name="pareto_k")
        return elpd_data(elpd, pareto_k, self.p, self.n_samples, self.good_k)


def leave_out(
    run: Run, kind: str, max_refits: int, executor: Executor | None, progressbar: bool
) -> LeaveOut:
    """Leave out each unit, cluster or sampled area. The run remembers the result."""
    kind = choose("kind", kind, ("unit", "cluster", "area"))
    require_independent_rows(run.data)
    if run.data.is_area_level and kind == "unit":
        kind = "area"
    key = ("leave out", kind, whole_number("max_refits", max_refits, 0))
    if key not in run.memo:
        run.memo[key] = _leave_out(run, kind, max_refits, executor, progressbar)
    return run.memo[key]


def _importance_sampled(
    run: Run, groups: list[Ints] | None, progressbar: bool
) -> tuple[Floats, Floats, Floats]:
    """Give each term's leave-out log density, its within-sample one and its Pareto k.

    The terms are those of ``groups`` of rows, or without them of single units.
    """
    pointwise = Pointwise(run.data, run.spec, run.draws)
    if groups is None:
        n_terms = len(run.data.observations.y)
        blocks = pointwise.unit_blocks()
    else:
        n_terms = len(groups)
        blocks = [np.array([group]) for group in range(n_terms)]

    def evaluate(block: Ints) -> Floats:
        if groups is None:
            terms = pointwise.of_units(block)
        else:
            terms = pointwise.of_group(groups[block[0]])
        return importance_sample(terms.density, terms.as_fitted)

    results = np.empty((n_terms, 3))
    with progress("Leaving out", n_terms, progressbar) as advance:
        for block, result in zip(blocks, map_on_threads(evaluate, blocks), strict=True):
            results[block] = result
            advance(len(block))
    elpd, within_sample, k = results.T.copy()
    k[np.isnan(k) | ~np.isfinite(elpd)] = np.inf  # what cannot be computed is never good
    return elpd, within_sample, k


def _terms_to_refit(run: Run, k: Floats, good_k: float, effective_parameters: Floats) -> Ints:
    """List the unreliable terms, the worst first, and then any influential borderline ones."""
    if not can_refit(run):
        return np.empty(0, int)
    unreliable = np.argsort(-k, kind="stable")[: np.count_nonzero(k > good_k)]
    if not refits_are_quick(run):
        return unreliable
    is_borderline = (k > BORDERLINE_PARETO_K) & (k <= good_k)
    is_influential = effective_parameters > INFLUENTIAL_PARAMETERS
    return np.append(unreliable, np.flatnonzero(is_borderline & is_influential))


def _advice(run: Run, n_unreliable: int, max_refits: int) -> str:
    """Say why terms may still be unreliable, given how many were so before the refits."""
    if not can_refit(run):
        return (
            "Refits need the PyMC model, which a loaded fit lacks, and cannot follow edits to a "
            "model that is weighted, has zeros or allows for rounding."
        )
    if n_unreliable > max_refits:
        return f"Refits stopped at the cap; pass max_refits={n_unreliable}."
    return "Without them the posterior is improper or the chains do not converge."


def _leave_out(
    run: Run, kind: str, max_refits: int, executor: Executor | None, progressbar: bool
) -> LeaveOut:
    data = run.data
    n_draws = int(np.prod(run.draws.shape))
    if n_draws < FEWEST_LOO_DRAWS:
        raise DataError(f"LOO needs at least {FEWEST_LOO_DRAWS} draws, and the fit has {n_draws}.")
    has_one_row_each = kind == "unit" or (kind == "area" and data.is_area_level)
    if has_one_row_each:
        groups = None
        labels = data.observations.labels
        names = data.observations.row_names
    else:
        groups = [rows for rows in group_rows(data, kind) if len(rows)]
        labels = data.areas.labels[data.areas.n > 0] if kind == "area" else data.clusters
        names = labels

    elpd, within_sample, k = _importance_sampled(run, groups, progressbar)
    good_k = min(1 - 1 / np.log10(n_draws), MOST_PARETO_K)
    advice = _advice(run, int((k > good_k).sum()), max_refits)

    to_refit = _terms_to_refit(run, k, good_k, within_sample - elpd)[:max_refits]
    held_out = [np.array([term]) if groups is None else groups[term] for term in to_refit]
    term_kind = "unit" if has_one_row_each else kind
    with progress("Refitting", len(to_refit), progressbar) as advance:
        for term, exact in zip(
            to_refit, refit_terms(run, term_kind, held_out, executor), strict=True
        ):
            if np.isfinite(exact):
                elpd[term] = exact
                k[term] = 0.0
            advance(1)

    effective_parameters = float((within_sample - elpd).sum())
    return LeaveOut(kind, labels, names, elpd, k, effective_parameters, n_draws, good_k, advice)
