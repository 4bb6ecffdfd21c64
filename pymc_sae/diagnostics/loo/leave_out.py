"""Leave-one-out cross-validation by importance sampling, with refits where that fails."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.arviz_compat import elpd_data
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.present.text import choose, counted, listing, notify, whole_number
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.diagnostics.loo.pointwise import Pointwise, group_rows
from pymc_sae.diagnostics.loo.psis import importance_sample
from pymc_sae.diagnostics.loo.refits import can_refit, refit_terms, refits_are_quick
from pymc_sae.errors import DataError, ModelWarning
from pymc_sae.sampling.run import Run

MAX_REFITS = 25
_FEWEST_DRAWS = 100
# Draws that miss a far tail underestimate k. So a term is refitted too, where that is quick, if its
# weights have no variance and it counts for more than one parameter.
_DOUBTFUL_K, _INFLUENTIAL = 0.5, 1.0


@dataclass(frozen=True)
class LeaveOut:
    """Each term's leave-out density."""

    kind: str
    labels: pd.Index
    names: pd.Index  # what messages call them
    elpd: Floats
    pareto_k: Floats  # 0 where the term was refitted
    p: float
    n_samples: int
    good_k: float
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
        elpd, k = (xr.DataArray(x.copy(), coords, self.kind) for x in (self.elpd, self.pareto_k))
        return elpd_data(elpd, k.rename("pareto_k"), self.p, self.n_samples, self.good_k)


def leave_out(
    run: Run, kind: str, max_refits: int, executor: Executor | None, progressbar: bool
) -> LeaveOut:
    """Leave out each unit, cluster or sampled area. The run remembers the result."""
    kind = choose("kind", kind, ("unit", "cluster", "area"))
    key = "leave out", kind, whole_number("max_refits", max_refits, 0)
    if key not in run.memo:
        run.memo[key] = _leave_out(run, kind, max_refits, executor, progressbar)
    return run.memo[key]


def _leave_out(
    run: Run, kind: str, max_refits: int, executor: Executor | None, progressbar: bool
) -> LeaveOut:
    data, n_samples = run.data, int(np.prod(run.draws.shape))
    if n_samples < _FEWEST_DRAWS:
        raise DataError(f"LOO needs at least {_FEWEST_DRAWS} draws, and the fit has {n_samples}.")
    terms, groups = Pointwise(data, run.spec, run.draws), []
    if kind == "unit":
        labels, pieces = data.units.labels, terms.unit_blocks()
    else:
        groups = [rows for rows in group_rows(data, kind) if len(rows)]
        labels = data.areas.labels[data.areas.n > 0] if kind == "area" else data.clusters
        pieces = list(np.arange(len(groups))[:, None])

    def evaluate(piece: Ints) -> Floats:
        return importance_sample(
            *(terms.of_group(groups[piece[0]]) if groups else terms.of_units(piece))
        )

    results = np.empty((len(labels), 3))
    with progress("Leaving out", len(labels), progressbar) as advance:
        for piece, result in zip(pieces, map_on_threads(evaluate, pieces), strict=True):
            results[piece] = result
            advance(len(piece))
    elpd, within, k = results.T.copy()
    k[np.isnan(k) | ~np.isfinite(elpd)] = np.inf  # what cannot be computed is never good

    good_k = min(1 - 1 / np.log10(n_samples), 0.7)
    high = np.argsort(-k, kind="stable")[: int((k > good_k).sum())]
    wanted = high
    if refits_are_quick(run):
        is_doubtful = (k > _DOUBTFUL_K) & (k <= good_k) & (within - elpd > _INFLUENTIAL)
        wanted = np.append(high, np.flatnonzero(is_doubtful))
    chosen = wanted[:max_refits] if can_refit(run) else high[:0]
    held_out = [groups[term] if groups else np.array([term]) for term in chosen]
    with progress("Refitting", len(chosen), progressbar) as advance:
        for term, exact in zip(chosen, refit_terms(run, kind, held_out, executor), strict=True):
            if np.isfinite(exact):
                elpd[term], k[term] = exact, 0.0
            advance(1)

    if not can_refit(run):
        advice = (
            "Refits need the PyMC model, which a loaded fit lacks, and cannot follow edits to a "
            "model that is weighted or has zeros."
        )
    elif len(high) > max_refits:
        advice = f"Refits stopped at the cap; pass max_refits={len(high)}."
    else:
        advice = "Without them the posterior is improper or the chains do not converge."
    names = data.units.row_names if kind == "unit" else labels
    effective_parameters = float((within - elpd).sum())
    return LeaveOut(kind, labels, names, elpd, k, effective_parameters, n_samples, good_k, advice)
