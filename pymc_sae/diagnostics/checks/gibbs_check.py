"""`check_against_gibbs`: whether two samplers that share no density code agree."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arguments import resolve_seed, whole_number
from pymc_sae._runtime.arrays import Floats, child_seed
from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.figures import BLUE, GREY, LITERAL, ORANGE, new_figure, short
from pymc_sae._runtime.present.text import listing
from pymc_sae.constants.verdict import (
    GIBBS_CHECK_BATCHES,
    GIBBS_CHECK_DRAWS_MULTIPLE,
    GIBBS_CHECK_LEVEL,
    LEAST_PROBABILITY_ERROR,
)
from pymc_sae.diagnostics.checks.membership_kernel import memberships
from pymc_sae.errors import DataError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.convergence import Diagnostics, is_unmixed, quantities
from pymc_sae.sampling.dispatch import has_gibbs
from pymc_sae.sampling.escalation import first_settings, sample_until_converged
from pymc_sae.sampling.run import SAMPLER_TITLES, Run, require_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pymc_sae.fitting import Fit

_CHAINS = 4
_STATISTICS = ("location", "spread", "lower", "upper")
_COLUMNS = ["fit", "gibbs", "z", "df"]

# Each comparison's quantity and statistic.
_Labels = list[tuple[str, str]]


@dataclass(frozen=True, eq=False, repr=False)
class GibbsCheck(Worded):
    """A fit set against the reference Gibbs sampler. Made by `check_against_gibbs`.

    Attributes
    ----------
    ok : bool
        True when both runs converged and no comparison differs.
    table : pandas.DataFrame
        One row a comparison, indexed by ``quantity`` and ``statistic``: the values in the ``fit``
        and by ``gibbs``, the difference ``z`` in Monte Carlo errors, its ``limit``, and ``ok``.
    """

    ok: bool
    table: pd.DataFrame
    _heading: str
    _points: list[str]

    def _words(self) -> tuple[str, list[str]]:
        return self._heading, self._points

    def plot(self) -> "Figure":
        """Plot every comparison's difference, in Monte Carlo errors, against its limit.

        Returns
        -------
        matplotlib.figure.Figure
            With the worst failing quantities named.
        """
        figure, axes = new_figure(7.5, 3.8)
        statistics = list(self.table.index.unique("statistic"))
        for row, statistic in enumerate(statistics):
            part = self.table.xs(statistic, level="statistic")
            height = row + np.linspace(-0.3, 0.3, len(part))
            z = part["z"].clip(-1e3, 1e3)
            axes.scatter(z, height, s=12, c=np.where(part["ok"], BLUE, ORANGE), linewidths=0)
            if not part["ok"].all():
                worst = int(z.abs().to_numpy().argmax())
                side = "right" if z.iloc[worst] > 0 else "left"
                placement = {"xytext": (0, 4), "textcoords": "offset points", "ha": side, "size": 8}
                axes.annotate(
                    short(part.index[worst]), (z.iloc[worst], height[worst]), **placement, **LITERAL
                )
        if statistics:
            limit = self.table["limit"].median()
            axes.axvspan(-limit, limit, color=GREY, alpha=0.12, linewidth=0)
        axes.set_yticks(range(len(statistics)), statistics)
        axes.set(
            ylim=(len(statistics) - 0.4, -0.7),
            xlabel="fit minus Gibbs, in Monte Carlo errors (shaded: within the limit)",
        )
        axes.set_title(self._heading.split(":")[0].rstrip("."), loc="left")
        return figure


def _batches(draws: Draws) -> list[slice]:
    """Cut a chain into batches of consecutive draws."""
    n_chains, length = draws.shape
    count = min(math.ceil(GIBBS_CHECK_BATCHES / n_chains), length)
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]


def _welch_test(first: Floats, second: Floats, least_error: float = 1e-12) -> tuple[Floats, Floats]:
    """Give Welch's t and its degrees of freedom, from two sets of batch means (last axis)."""
    counts = np.array([first.shape[-1], second.shape[-1]])
    df_of_each = np.maximum(counts - 1, 1)
    variances = np.stack([first.var(axis=-1), second.var(axis=-1)], -1) / df_of_each
    variances += least_error**2 / 2
    total = variances.sum(axis=-1)
    df = total**2 / (variances**2 / df_of_each).sum(axis=-1)
    return (first.mean(axis=-1) - second.mean(axis=-1)) / np.sqrt(total), df


def _rank_batch_means(values: Floats, pooled: Floats, batches: list[slice]) -> Floats:
    """Give (statistic, batch) means of the ranks of (chain, draw) values among the pooled ones.

    Ranks have moments even where the quantity has none.
    """
    rank = np.searchsorted(pooled, values) / len(pooled)
    by_statistic = np.stack([rank, np.abs(rank - 0.5), rank > 0.05, rank > 0.95])
    return np.concatenate([by_statistic[..., batch].mean(axis=-1) for batch in batches], axis=-1)


def _shown_statistics(values: Floats) -> Floats:
    """Give the median, a robust SD and the ends of the 90% interval."""
    lower, sd_below, median, sd_above, upper = np.quantile(
        values, [0.05, 0.1587, 0.5, 0.8413, 0.95]
    )
    return np.array([median, (sd_above - sd_below) / 2, lower, upper])


def _compare_quantities(run: Run, reference: Run) -> tuple[_Labels, Floats]:
    """Compare every theta, parameter and coefficient in each statistic."""
    fit_batches = _batches(run.draws)
    gibbs_batches = _batches(reference.draws)
    labels: _Labels = []
    rows = []
    parameters = [name for name in run.structure.variables if name != "v"]  # theta stands for v
    for variable in ("theta", *parameters):
        names, fit_draws = quantities(run, variable)
        _, gibbs_draws = quantities(reference, variable)
        for name, of_fit, of_gibbs in zip(names, fit_draws, gibbs_draws, strict=True):
            pooled = np.sort(np.concatenate([of_fit.ravel(), of_gibbs.ravel()]))
            z, df = _welch_test(
                _rank_batch_means(of_fit, pooled, fit_batches),
                _rank_batch_means(of_gibbs, pooled, gibbs_batches),
            )
            columns = [_shown_statistics(of_fit), _shown_statistics(of_gibbs), z, df]
            rows.append(np.column_stack(columns))
            labels += [(name, statistic) for statistic in _STATISTICS]
    return labels, np.concatenate(rows)


def _batch_memberships(run: Run) -> Floats:
    """Give the two outlier probabilities in each batch, as (unit, probability, batch)."""
    n_chains, _ = run.draws.shape
    by_batch = []
    for batch in _batches(run.draws):
        for chain in range(n_chains):
            variables = {
                name: values[chain : chain + 1, batch]
                for name, values in run.draws.variables.items()
            }
            by_batch.append(memberships(run.samples[0], Draws(variables)))
    return np.stack(by_batch, axis=-1)


def _compare_memberships(run: Run, reference: Run) -> tuple[_Labels, Floats]:
    """Compare every unit's outlier probabilities."""
    of_fit = _batch_memberships(run)
    of_gibbs = _batch_memberships(reference)
    z, df = _welch_test(of_fit, of_gibbs, LEAST_PROBABILITY_ERROR)
    columns = [of_fit.mean(axis=-1), of_gibbs.mean(axis=-1), z, df]
    labels = [
        (f"unit[{row}]", name)
        for row in run.data.observations.row_names[run.samples[0].rows]
        for name in ("p_secondary", "p_wide")
    ]
    return labels, np.stack(columns, axis=-1).reshape(-1, len(_COLUMNS))


def _comparisons(run: Run, reference: Run) -> pd.DataFrame:
    """Make the table of a `GibbsCheck`."""
    labels, rows = _compare_quantities(run, reference)
    if run.family.is_mixture:
        unit_labels, unit_rows = _compare_memberships(run, reference)
        labels += unit_labels
        rows = np.concatenate([rows, unit_rows])
    index = pd.MultiIndex.from_tuples(labels, names=["quantity", "statistic"])
    table = pd.DataFrame(rows, index, _COLUMNS)
    table["limit"] = -special.stdtrit(table.pop("df"), GIBBS_CHECK_LEVEL / (2 * len(table)))
    table["ok"] = table["z"].abs() <= table["limit"]
    return table


def _worst(table: pd.DataFrame, count: int) -> list[str]:
    """Describe the comparisons that are largest against their limits, one for each quantity."""
    share_of_limit = (table["z"].abs() / table["limit"]).to_numpy()
    ranked = table.iloc[np.argsort(-share_of_limit, kind="stable")]
    ranked = ranked[~ranked.index.get_level_values("quantity").duplicated()].head(count)
    return [
        f"{quantity}, {statistic}: {row.fit:.4g} against {row.gibbs:.4g}, which is "
        f"{abs(row.z):.1f} Monte Carlo errors (the limit is {row.limit:.1f})."
        for (quantity, statistic), row in ranked.iterrows()
    ]


def _unedited_title(run: Run) -> str:
    """Name the model that an edited one came from."""
    return replace(run.spec, altered=False, additions=()).title


def _verdict(run: Run, table: pd.DataFrame, unconverged: dict[str, str]) -> tuple[str, list[str]]:
    """Give the heading and the points that a `GibbsCheck` prints."""
    failed = table[~table["ok"]]
    if unconverged:
        heading = f"Cannot tell: {' and '.join(unconverged)} is too short or has not converged."
        points = [*unconverged.values(), *_worst(failed, 3)]
    elif len(failed):
        heading = (
            f"The fit and the Gibbs sampler disagree: {len(failed):,} of {len(table):,} "
            "comparisons differ."
        )
        points = _worst(failed, 5)
        if not run.spec.altered:
            points.append(
                "Do not publish this fit. Run both again with more draws and another seed."
            )
    else:
        heading = (
            f"The fit and the Gibbs sampler agree: all {len(table):,} comparisons are within "
            "Monte Carlo error."
        )
        points = [f"The largest difference is in {_worst(table, 1)[0]}"]
    if run.spec.altered or run.spec.additions:
        added = f" (it adds {listing(run.spec.additions)})" if run.spec.additions else ""
        points.append(
            f"The model was edited{added}, and was compared with the unedited "
            f"{_unedited_title(run)} model that it came from. A difference may be the edit's "
            "effect."
        )
    if run.sampler == "gibbs":
        points.append(
            f"The fit is by {SAMPLER_TITLES['gibbs']} too, so this compares two runs of one "
            "sampler. Check a NUTS fit for an independent comparison."
        )
    return heading, points


def _reference_run(
    run: Run, draws: int | None, seed: int, progressbar: bool
) -> tuple[Run, Diagnostics]:
    """Sample the unedited model with the Gibbs sampler."""
    unedited = ModelSpec(run.structure, run.spec.priors)
    settings = first_settings(
        run.data, unedited, "gibbs", None, None, _CHAINS, child_seed(seed, "check"), progressbar
    )
    if draws is None:
        settings = replace(settings, draws=GIBBS_CHECK_DRAWS_MULTIPLE * settings.draws)
    else:
        settings = replace(settings, draws=whole_number("draws", draws, 1))
    return sample_until_converged(run.data, unedited, "gibbs", settings, may_lengthen=draws is None)


def _without_reference(run: Run) -> GibbsCheck:
    """Refuse a family that has no Gibbs sampler, unless the user did not choose the family."""
    cause = f"no reference Gibbs sampler for a model with {run.family.words}"
    advice = "Look at fit.diagnostics, and compare with a fit of another seed."
    if not run.spec.automatic:
        raise DataError(f"There is {cause}, so this check cannot run. {advice}")
    index = pd.MultiIndex.from_arrays([[], []], names=["quantity", "statistic"])
    table = pd.DataFrame(index=index, columns=["fit", "gibbs", "z", "limit", "ok"], dtype=float)
    return GibbsCheck(
        False, table.astype({"ok": bool}), f"Cannot tell: there is {cause}.", [advice]
    )


def check_against_gibbs(
    fit: "Fit",
    *,
    draws: int | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
) -> GibbsCheck:
    """Sample the same posterior with the reference Gibbs sampler, and compare.

    Every theta, parameter and coefficient is compared in location, spread and both ends of its 90%
    interval, and every unit in its outlier probabilities. Differences are measured in the two
    runs' combined Monte Carlo error, against a limit that allows for their number.

    Parameters
    ----------
    fit : Fit
        From `fit`. An edited model is compared with the model that it came from.
    draws : int, optional
        Gibbs draws in each of four chains. By default, enough to converge.
    random_seed : int, optional
        By default it follows from the fit's seed, so the same call gives the same result.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    GibbsCheck
        With ``ok``, ``table``, ``verdict`` and ``plot()``. Where "auto" chose a model of counts or
        categories there is nothing to compare, so ``ok`` is False and the table is empty.

    Raises
    ------
    DataError
        If a named model has a family or priors that the Gibbs sampler cannot serve.
    """
    run = require_fit(fit)
    if not has_gibbs(run.spec):
        return _without_reference(run)
    seed = run.settings.seed if random_seed is None else resolve_seed(random_seed)
    reference, reference_diagnostics = _reference_run(run, draws, seed, progressbar)
    unconverged = {
        name: f"In {name}: {diagnostics.problems[0]}"
        for name, compared_run, diagnostics in (
            ("the fit", run, fit.diagnostics),
            ("the Gibbs run", reference, reference_diagnostics),
        )
        if is_unmixed(compared_run, diagnostics)
    }
    table = _comparisons(run, reference)
    ok = not unconverged and bool(table["ok"].all())
    heading, points = _verdict(run, table, unconverged)
    return GibbsCheck(ok, table, heading, points)
