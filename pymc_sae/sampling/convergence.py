"""The convergence checks: R-hat, effective sample sizes, divergences and tree depth."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import BLOCK_VALUES, Bools, Floats, blocks
from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.mixing import mixing_measures
from pymc_sae.sampling.run import Run

MAX_RHAT = 1.01
MIN_ESS = 400
_MOST_AT_MAX_DEPTH = 0.01
_COLLAPSED = 1e-20  # the narrow variance over the wide


def _labels(run: Run, name: str) -> list[str]:
    shape = run.draws.variables["v" if name == "theta" else name].shape[2:]
    known = {"area": run.data.areas.labels, "coef": run.data.coefs, **run.draws.coords}
    dims = zip(run.draws.dims.get(name, ()), shape, strict=True)
    axes = [list(map(str, known.get(dim, range(size)))) for dim, size in dims]
    return [f"{name}[{', '.join(at)}]" if axes else name for at in itertools.product(*axes)]


def _elements(draws: Draws, name: str, some: slice) -> Floats:
    if name == "theta":
        return draws.theta(some).T.reshape(-1, *draws.shape)
    return np.moveaxis(draws.variables[name].reshape(*draws.shape, -1)[..., some], -1, 0)


def quantities(run: Run, name: str) -> tuple[list[str], Floats]:
    """Give a variable's elements: their names, and their draws as (element, chain, draw)."""
    return _labels(run, name), _elements(run.draws, name, slice(None))


def _checked_names(run: Run) -> list[str]:
    own = ("beta", *run.spec.scalars, "theta", *(block.name for block in run.structure.blocks))
    return list(dict.fromkeys(own))


def measures_table(run: Run, names: Sequence[str]) -> pd.DataFrame:
    """Give R-hat and the effective sample sizes of some variables' elements."""
    labels = {name: _labels(run, name) for name in names}
    size, own = min(BLOCK_VALUES // math.prod(run.draws.shape), 64), _checked_names(run)

    def measured(task: tuple[str, slice]) -> tuple[Floats, Bools]:
        values = np.array(_elements(run.draws, *task), dtype=float, order="C")
        # A user's Deterministic may be constant, and that is no fault.
        kept = (
            np.ones(len(values), bool)
            if task[0] in own
            else (values != values[:, :1, :1]).any(axis=(1, 2))
        )
        return mixing_measures(values), kept

    tasks = ((name, some) for name in names for some in blocks(len(labels[name]), size))
    measures, kept = map(np.concatenate, zip(*map_on_threads(measured, tasks), strict=True))
    index = pd.Index(list(itertools.chain(*labels.values())), name="quantity")
    return pd.DataFrame(measures, index, ["r_hat", "ess_bulk", "ess_tail"])[kept]


def _table(run: Run) -> pd.DataFrame:
    return measures_table(run, list(dict.fromkeys([*_checked_names(run), *run.draws.variables])))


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
        r_hat, least = worst_measures(self)
        return (
            f"Converged: R-hat is at most {r_hat:.3f}, and the effective sample size at least "
            f"{least:,.0f}."
        ), []


class _OfExactDraws(Diagnostics):
    """Independent draws can only be too few, which the parameters show. The areas can wait."""

    run: Run
    checked: pd.DataFrame

    def __init__(self, run: Run) -> None:
        checked = measures_table(run, ["beta", *run.spec.scalars])
        problems = tuple(_mixing_problems(run, checked))
        vars(self).update(run=run, checked=checked, divergences=0, problems=problems)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The measures of every quantity."""
        return _table(self.run)


def _checked(diagnostics: Diagnostics) -> pd.DataFrame:
    return diagnostics.checked if isinstance(diagnostics, _OfExactDraws) else diagnostics.table


def worst_measures(diagnostics: Diagnostics) -> tuple[float, float]:
    """Give the largest R-hat and the least effective sample size that the checks saw."""
    table = _checked(diagnostics)
    return table["r_hat"].max(), table[["ess_bulk", "ess_tail"]].min(axis=None)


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
    if run.settings.short_paths:  # they are meant to stop early, and the effective sizes judge them
        return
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
    if run.sampler == "exact":
        return _OfExactDraws(run)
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
    return has_collapsed(run) or any(_mixing_problems(run, _checked(diagnostics)))
