"""The convergence checks: R-hat, effective sample sizes, divergences and tree depth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, blocks
from pymc_sae._runtime.display import Worded
from pymc_sae._runtime.text import counted, listing
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.sampling.mixing import mixing_measures
from pymc_sae.sampling.run import Run

MAX_RHAT = 1.01
MIN_ESS = 400
_MOST_AT_MAX_DEPTH = 0.01
_COLLAPSED = 1e-20  # the narrow variance over the wide


def quantities(run: Run, name: str) -> tuple[list[str], Floats]:
    """Give a variable's elements: their names, and their draws as (element, chain, draw)."""
    values = run.draws.variables[name]
    known = {"area": run.data.areas.labels, "coef": run.data.coefs, **run.draws.coords}
    dims = zip(run.draws.dims.get(name, ()), values.shape[2:], strict=True)
    axes = [list(map(str, known.get(dim, range(size)))) for dim, size in dims]
    names = [
        f"{name}[{', '.join(axis[k] for axis, k in zip(axes, at, strict=True))}]" if axes else name
        for at in np.ndindex(values.shape[2:])
    ]
    return names, np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)


def _measures(values: Floats) -> Floats:
    return np.array([mixing_measures(own) for own in np.array(values, dtype=float, order="C")])


def _table(run: Run) -> pd.DataFrame:
    own = ("beta", *run.spec.scalars, "theta", *(block.name for block in run.structure.blocks))
    labels: list[str] = []

    def pieces() -> Iterator[Floats]:
        for name in dict.fromkeys([*own, *run.draws.variables]):
            names, values = quantities(run, name)
            if name not in own:  # a user's Deterministic may be constant, and that is no fault
                varies = (values != values[:, :1, :1]).any(axis=(1, 2))
                names, values = (
                    [n for n, keep in zip(names, varies, strict=True) if keep],
                    values[varies],
                )
            labels.extend(names)
            size = min(BLOCK_VALUES // int(np.prod(run.draws.shape)), 16)
            yield from (values[block] for block in blocks(len(values), size))

    measures = np.concatenate(list(map_on_threads(_measures, pieces())))
    return pd.DataFrame(
        measures, pd.Index(labels, name="quantity"), ["r_hat", "ess_bulk", "ess_tail"]
    )


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Worded):
    """Whether a fit's draws can be trusted. It prints what is wrong and what to do.

    Attributes
    ----------
    table : pandas.DataFrame
        ``r_hat``, ``ess_bulk`` and ``ess_tail`` of every quantity.
    divergences : int
        The number of divergent NUTS transitions.
    problems : tuple of str
        Each failed check, with what to do about it.
    """

    table: pd.DataFrame
    divergences: int
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.problems

    def _words(self) -> tuple[str, list[str]]:
        if self.problems:
            return "The draws have not converged. Do not publish results from them.", list(
                self.problems
            )
        least = self.table[["ess_bulk", "ess_tail"]].to_numpy().min()
        return (
            f"Converged: R-hat is at most {self.table['r_hat'].max():.3f}, and the effective "
            f"sample size at least {least:,.0f}."
        ), []


def _mixing_problems(run: Run, table: pd.DataFrame) -> Iterator[str]:
    more = f"Fit again with draws={max(4 * run.settings.draws, 2000)}"
    if run.spec.parameterization == "paper":
        more += ', or with parameterization="whitened"'
    if (unknown := table.index[table.isna().any(axis="columns")]).size:
        yield (
            f"Convergence cannot be judged for {listing(unknown, 3, quote=False)}: the draws are "
            f"too few, constant or not finite. {more}."
        )
    if (apart := table["r_hat"][table["r_hat"] >= MAX_RHAT]).size:
        yield (
            f"The chains disagree: R-hat is {MAX_RHAT} or more for {len(apart):,} of the "
            f"quantities, and {apart.max():.3f} for {apart.idxmax()}. {more}. If it stays high, "
            "look at the trace plots for a second mode."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis="columns")
    if (few := ess[ess < MIN_ESS]).size:
        yield (
            f"The effective sample size is under {MIN_ESS} for {len(few):,} of the quantities, and "
            f"{few.min():.0f} for {few.idxmin()}, so intervals are imprecise. {more}."
        )


def _geometry_problems(run: Run, divergences: int) -> Iterator[str]:
    stats = run.draws.stats
    if divergences:
        yield (
            f"NUTS had {counted(divergences, 'divergence')} at target_accept="
            f"{run.settings.target_accept:g}, so it may have missed part of the posterior. Run "
            'check_against_gibbs, use sampler="gibbs", or give the variances proper priors.'
        )
    if stats and (share := stats["reached_max_treedepth"].mean()) > _MOST_AT_MAX_DEPTH:
        yield (
            f"NUTS reached its maximum tree depth in {share:.0%} of the draws. Raise tune=, and "
            "rescale any parameters that you added."
        )


def has_collapsed(run: Run) -> bool:
    """Tell whether a chain fell into the spike at variance 0, after which its draws are NaN."""
    narrow, wide, _ = run.errors().T
    return run.law.is_mixture and not (narrow > _COLLAPSED * wide).all()


def diagnose(run: Run) -> Diagnostics:
    """Run every check."""
    table = _table(run)
    divergences = int(np.sum(run.draws.stats.get("diverging", 0)))
    if has_collapsed(run):  # the other checks then fail too, with advice that cannot help
        problem = (
            "A mixture variance collapsed to 0, as happens when responses are tied or rounded. Use "
            f'model="dg", or give {" and ".join(run.law.variances)} proper priors.'
        )
        return Diagnostics(table, divergences, (problem,))
    problems = (*_mixing_problems(run, table), *_geometry_problems(run, divergences))
    return Diagnostics(table, divergences, problems)


def is_unmixed(run: Run, diagnostics: Diagnostics) -> bool:
    """Tell whether the chains are too short or disagree, as opposed to having diverged."""
    return has_collapsed(run) or any(_mixing_problems(run, diagnostics.table))
