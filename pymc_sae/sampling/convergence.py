"""The convergence checks: R-hat, effective sample sizes, divergences and tree depth."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import SLICE_VALUES, Bools, Floats, slices
from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.constants.convergence import (
    COLLAPSED_VARIANCE_RATIO,
    MAX_RHAT,
    MIN_ESS,
    MOST_SHARE_AT_MAX_DEPTH,
)
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.dispatch import has_gibbs
from pymc_sae.sampling.mixing import mixing_measures
from pymc_sae.sampling.run import Run

_MOST_ELEMENTS_IN_A_TASK = 64
# After poor mixing, the message advises this many times the draws, and at least so many.
_ADVISED_DRAWS_MULTIPLE = 4
_FEWEST_ADVISED_DRAWS = 2000


def _labels(run: Run, name: str) -> list[str]:
    """Return a label such as ``v[Hardin]`` for each of a variable's elements."""
    shape = run.draws.variables["v" if name == "theta" else name].shape[2:]
    coords = {"area": run.data.areas.labels, "coef": run.data.coefs, **run.draws.coords}
    dims = zip(run.draws.dims.get(name, ()), shape, strict=True)
    axes = [list(map(str, coords.get(dim, range(size)))) for dim, size in dims]
    if not axes:
        return [name]
    return [f"{name}[{', '.join(index)}]" for index in itertools.product(*axes)]


def _element_draws(draws: Draws, name: str, elements: slice) -> Floats:
    """Return some of a variable's elements, as (element, chain, draw)."""
    if name == "theta":
        return draws.theta(elements).T.reshape(-1, *draws.shape)
    return np.moveaxis(draws.variables[name].reshape(*draws.shape, -1)[..., elements], -1, 0)


def quantities(run: Run, name: str) -> tuple[list[str], Floats]:
    """Return a variable's elements: their names, and their draws as (element, chain, draw)."""
    return _labels(run, name), _element_draws(run.draws, name, slice(None))


def _model_variables(run: Run) -> list[str]:
    """Return the names of the model's variables, without any that the user added."""
    block_names = [block.name for block in run.structure.blocks]
    theta = ["theta"] if run.structure.has_theta else []
    return list(dict.fromkeys([block_names[0], *run.spec.scalars, *theta, *block_names]))


def measures_table(run: Run, names: Sequence[str]) -> pd.DataFrame:
    """Return R-hat and the effective sample sizes of some variables' elements."""
    labels = {name: _labels(run, name) for name in names}
    task_size = min(SLICE_VALUES // math.prod(run.draws.shape), _MOST_ELEMENTS_IN_A_TASK)
    model_variables = _model_variables(run)

    def measure(task: tuple[str, slice]) -> tuple[Floats, Bools]:
        name, elements = task
        values = np.array(_element_draws(run.draws, name, elements), dtype=float, order="C")
        if name in model_variables:
            is_kept = np.ones(len(values), bool)
        else:  # a user's Deterministic may be constant, and that is no fault
            is_kept = (values != values[:, :1, :1]).any(axis=(1, 2))
        return mixing_measures(values), is_kept

    tasks = (
        (name, elements) for name in names for elements in slices(len(labels[name]), task_size)
    )
    results = list(map_on_threads(measure, tasks))
    measures = np.concatenate([task_measures for task_measures, _ in results])
    is_kept = np.concatenate([task_is_kept for _, task_is_kept in results])
    index = pd.Index(list(itertools.chain(*labels.values())), name="quantity")
    return pd.DataFrame(measures, index, ["r_hat", "ess_bulk", "ess_tail"])[is_kept]


def _full_table(run: Run) -> pd.DataFrame:
    """Return the measures of every variable, the model's first."""
    return measures_table(run, list(dict.fromkeys([*_model_variables(run), *run.draws.variables])))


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
            headline = "The draws have not converged. Do not publish results from them."
            return headline, list(self.problems)
        r_hat, least_ess = worst_measures(self)
        headline = (
            f"Converged: R-hat is at most {r_hat:.3f}, and the effective sample size at least "
            f"{least_ess:,.0f}."
        )
        return headline, []


class _OfExactDraws(Diagnostics):
    """The diagnostics of independent draws.

    Such draws can only be too few, which the parameters show. So only those are checked, and the
    areas are measured when the table is asked for.
    """

    run: Run
    checked: pd.DataFrame

    def __init__(self, run: Run) -> None:
        checked = measures_table(run, ["beta", *run.spec.scalars])
        problems = tuple(_mixing_problems(run, checked))
        # The class is frozen.
        vars(self).update(run=run, checked=checked, divergences=0, problems=problems)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The measures of every quantity."""
        return _full_table(self.run)


def _checked_table(diagnostics: Diagnostics) -> pd.DataFrame:
    """Return the measures that the checks saw."""
    return diagnostics.checked if isinstance(diagnostics, _OfExactDraws) else diagnostics.table


def worst_measures(diagnostics: Diagnostics) -> tuple[float, float]:
    """Return the largest R-hat and the least effective sample size that the checks saw."""
    table = _checked_table(diagnostics)
    return table["r_hat"].max(), table[["ess_bulk", "ess_tail"]].min(axis=None)


def _mixing_problems(run: Run, table: pd.DataFrame) -> Iterator[str]:
    """Yield a message for each failed check of R-hat and the effective sample sizes."""
    advised_draws = max(_ADVISED_DRAWS_MULTIPLE * run.settings.draws, _FEWEST_ADVISED_DRAWS)
    advice = f"Fit again with draws={advised_draws}"
    if run.spec.parameterization == "paper":
        advice += ', or with parameterization="whitened"'
    unmeasured = table.index[table.isna().any(axis="columns")]
    if unmeasured.size:
        yield (
            f"Convergence cannot be judged for {listing(unmeasured, 3, quote=False)}: the draws "
            f"are too few, constant or not finite. {advice}."
        )
    high_r_hat = table["r_hat"][table["r_hat"] >= MAX_RHAT]
    if high_r_hat.size:
        yield (
            f"The chains disagree: R-hat is {MAX_RHAT} or more for {len(high_r_hat):,} of the "
            f"quantities, and {high_r_hat.max():.3f} for {high_r_hat.idxmax()}. {advice}. If it "
            "stays high, look at the trace plots for a second mode."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis="columns")
    low_ess = ess[ess < MIN_ESS]
    if low_ess.size:
        yield (
            f"The effective sample size is under {MIN_ESS} for {len(low_ess):,} of the quantities, "
            f"and {low_ess.min():.0f} for {low_ess.idxmin()}, so intervals are imprecise. {advice}."
        )


def _geometry_problems(run: Run, divergences: int) -> Iterator[str]:
    """Yield a message for each failed check of divergences and tree depth."""
    if divergences:
        advice = "Give the variances proper priors."
        if has_gibbs(run.spec):
            advice = (
                'Run check_against_gibbs, use sampler="gibbs", or give the variances proper priors.'
            )
        yield (
            f"NUTS had {counted(divergences, 'divergence')} at target_accept="
            f"{run.settings.target_accept:g}, so it may have missed part of the posterior. "
            + advice
        )
    if run.settings.short_paths:  # they are meant to stop early, and the effective sizes judge them
        return
    if not run.draws.stats:  # only NUTS has them
        return
    share = run.draws.stats["reached_max_treedepth"].mean()
    if share > MOST_SHARE_AT_MAX_DEPTH:
        yield (
            f"NUTS reached its maximum tree depth in {share:.0%} of the draws. Raise tune=, and "
            "rescale any parameters that you added."
        )


def has_collapsed(run: Run) -> bool:
    """Tell whether a chain fell into the spike at variance 0, after which its draws are NaN."""
    if not run.family.is_mixture:
        return False
    variances = np.array([run.draws.flat(name) for name in run.family.variances])
    return not (variances.min(axis=0) > COLLAPSED_VARIANCE_RATIO * variances.max(axis=0)).all()


def diagnose(run: Run) -> Diagnostics:
    """Run every check."""
    if run.sampler == "exact":
        return _OfExactDraws(run)
    table = _full_table(run)
    divergences = int(np.sum(run.draws.stats.get("diverging", 0)))
    if has_collapsed(run):  # the other checks then fail too, with advice that cannot help
        problem = (
            "A mixture variance collapsed to 0, as happens when responses are tied or rounded. Use "
            f'model="dg", or give {" and ".join(run.family.variances)} proper priors.'
        )
        return Diagnostics(table, divergences, (problem,))
    problems = (*_mixing_problems(run, table), *_geometry_problems(run, divergences))
    return Diagnostics(table, divergences, problems)


def is_unmixed(run: Run, diagnostics: Diagnostics) -> bool:
    """Tell whether the chains are too short or disagree, as opposed to having diverged."""
    return has_collapsed(run) or any(_mixing_problems(run, _checked_table(diagnostics)))
