"""`check_against_gibbs`: whether two samplers that share no density code agree."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Floats, child_seed
from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.figures import BLUE, GREY, LITERAL, ORANGE, new_figure, short
from pymc_sae._runtime.present.text import listing, resolve_seed, whole_number
from pymc_sae.diagnostics.checks.outliers import memberships
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.convergence import is_unmixed, quantities
from pymc_sae.sampling.escalation import first_settings, sample_until_converged
from pymc_sae.sampling.run import SAMPLER_TITLES, Run, require_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pymc_sae.fitting import Fit

_FALSE_ALARMS = 0.005  # over all comparisons together
_BATCHES = 40
_STATISTICS = ("location", "spread", "lower", "upper")
_LEAST_PROBABILITY_ERROR = 0.001  # batch means understate the error of a rare event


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
                where = {"xytext": (0, 4), "textcoords": "offset points", "ha": side, "size": 8}
                axes.annotate(
                    short(part.index[worst]), (z.iloc[worst], height[worst]), **where, **LITERAL
                )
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
    chains, length = draws.shape
    count = min(-(-_BATCHES // chains), length)
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]


def _difference(first: Floats, second: Floats, least_error: float = 1e-12) -> tuple[Floats, Floats]:
    """Give Welch's t and its degrees of freedom, from two sets of batch means (last axis)."""
    counts = np.array([first.shape[-1], second.shape[-1]])
    variances = np.stack([first.var(axis=-1), second.var(axis=-1)], -1) / np.maximum(counts - 1, 1)
    variances += least_error**2 / 2
    total = variances.sum(axis=-1)
    df = total**2 / (variances**2 / np.maximum(counts - 1, 1)).sum(axis=-1)
    return (first.mean(axis=-1) - second.mean(axis=-1)) / np.sqrt(total), df


def _compare_quantity(values: list[Floats], batches: list[list[slice]]) -> Floats:
    """Compare through pooled ranks, which have moments even where the quantity has none."""
    pooled = np.sort(np.concatenate([own.ravel() for own in values]))
    shown, means = [], []
    for own, cuts in zip(values, batches, strict=True):
        rank = np.searchsorted(pooled, own) / len(pooled)
        scores = np.stack([rank, np.abs(rank - 0.5), rank > 0.05, rank > 0.95])
        means.append(np.concatenate([scores[..., cut].mean(axis=-1) for cut in cuts], axis=-1))
        lower, below, median, above, upper = np.quantile(own, [0.05, 0.1587, 0.5, 0.8413, 0.95])
        shown.append([median, (above - below) / 2, lower, upper])
    return np.column_stack([*shown, *_difference(means[0], means[1])])


def _batch_memberships(run: Run) -> Floats:
    pieces = (
        Draws(
            {name: values[chain : chain + 1, cut] for name, values in run.draws.variables.items()}
        )
        for cut in _batches(run.draws)
        for chain in range(run.draws.shape[0])
    )
    return np.stack([memberships(run.samples[0], piece) for piece in pieces], axis=-1)


def _comparisons(run: Run, reference: Run) -> pd.DataFrame:
    labels: list[tuple[str, str]] = []
    rows, batches = [], [_batches(run.draws), _batches(reference.draws)]
    others = (name for name in run.structure.variables if name != "v")  # theta stands for v
    for name in ("theta", *others):
        names, own = quantities(run, name)
        for label, *pair in zip(names, own, quantities(reference, name)[1], strict=True):
            labels += [(label, statistic) for statistic in _STATISTICS]
            rows.append(_compare_quantity(pair, batches))
    if run.law.is_mixture:
        first, second = _batch_memberships(run), _batch_memberships(reference)
        columns = [
            first.mean(axis=-1),
            second.mean(axis=-1),
            *_difference(first, second, _LEAST_PROBABILITY_ERROR),
        ]
        rows.append(np.stack(columns, axis=-1).reshape(-1, 4))
        labels += [
            (f"unit[{row}]", name)
            for row in run.data.units.row_names[run.samples[0].rows]
            for name in ("p_secondary", "p_wide")
        ]
    index = pd.MultiIndex.from_tuples(labels, names=["quantity", "statistic"])
    table = pd.DataFrame(np.concatenate(rows), index, ["fit", "gibbs", "z", "df"])
    table["limit"] = -special.stdtrit(table.pop("df"), _FALSE_ALARMS / (2 * len(table)))
    table["ok"] = table["z"].abs() <= table["limit"]
    return table


def _worst(table: pd.DataFrame, count: int) -> list[str]:
    ranked = table.iloc[np.argsort(-(table["z"].abs() / table["limit"]).to_numpy(), kind="stable")]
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
        With ``ok``, ``table``, ``verdict`` and ``plot()``.

    Raises
    ------
    DataError
        If the fit has priors that the Gibbs sampler cannot serve.
    """
    run = require_fit(fit)
    seed = run.settings.seed if random_seed is None else resolve_seed(random_seed)
    unedited = ModelSpec(run.structure, run.spec.priors)
    settings = first_settings(
        run.data, unedited, "gibbs", None, None, 4, child_seed(seed, "check"), progressbar
    )
    settings = replace(
        settings, draws=2 * settings.draws if draws is None else whole_number("draws", draws, 1)
    )
    reference, of_reference = sample_until_converged(
        run.data, unedited, "gibbs", settings, may_lengthen=draws is None
    )
    unconverged = {
        name: f"In {name}: {diagnostics.problems[0]}"
        for name, own, diagnostics in (
            ("the fit", run, fit.diagnostics),
            ("the Gibbs run", reference, of_reference),
        )
        if is_unmixed(own, diagnostics)
    }
    table = _comparisons(run, reference)
    return GibbsCheck(
        not unconverged and bool(table["ok"].all()), table, *_verdict(run, table, unconverged)
    )
