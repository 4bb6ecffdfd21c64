"""`fit`, `Fit` and `load`: wiring only."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd
import xarray as xr

from pymc_sae import describing
from pymc_sae._runtime.arguments import choose, probability, resolve_seed, whole_number
from pymc_sae._runtime.arviz_compat import container
from pymc_sae._runtime.output import PathLike, check_writable
from pymc_sae._runtime.present.notices import notify
from pymc_sae.constants.loo import MAX_REFITS
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.diagnostics.checks.outliers import outlier_table
from pymc_sae.diagnostics.loo.leave_out import leave_out
from pymc_sae.diagnostics.summaries.arviz_groups import (
    posterior_groups,
    predictive_groups,
    unit_groups,
)
from pymc_sae.diagnostics.summaries.importance import importance_table
from pymc_sae.diagnostics.summaries.parameters import parameter_table
from pymc_sae.diagnostics.verdict.attach import (
    findings_to_save,
    judged_changes,
    judged_draws,
    judged_table,
)
from pymc_sae.diagnostics.verdict.reading import Verdict, warn_if_failed
from pymc_sae.diagnostics.verdict.rules import EDITED
from pymc_sae.errors import ConvergenceWarning, ModelWarning
from pymc_sae.estimation.answers import Request
from pymc_sae.estimation.changes import Span
from pymc_sae.estimation.explaining.parts import explanation
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.prediction.sample_errors.resampling import checked_cut
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.models.calls import written_fit
from pymc_sae.models.resolving import resolve_model
from pymc_sae.models.spec import AUTOMATIC, usual_target
from pymc_sae.sampling.convergence import Diagnostics, diagnose
from pymc_sae.sampling.escalation import first_settings, sample_until_converged
from pymc_sae.sampling.run import SAMPLERS, Run
from pymc_sae.storage.netcdf import Saved, read_fit, write_fit
from pymc_sae.structure.automatic.choices import Choices
from pymc_sae.tables.source import CHUNK_ROWS


class _NotGiven(str):
    """A default that can be told from the same name when the user gives it."""


_USUAL_MODEL = _NotGiven("gdm")


class Fit:
    """A fitted model. Made by `fit` or `load`, and alike for every model and sampler."""

    def __init__(
        self,
        run: Run,
        diagnostics: Diagnostics | None = None,
        saved: Saved | None = None,
        data: SAEData | None = None,
    ) -> None:
        self._run = run
        self._saved = saved
        self._data = data or SAEData(run.data)
        self._diagnostics = diagnostics
        usual_cut = checked_cut(None, USUAL_CUT, run.usual_errors)
        self._usual_predictor = Predictor(run, saved.finite_means if saved else None, usual_cut)
        self._predictors = {usual_cut: self._usual_predictor}
        self._failed: dict[str, list[Finding]] = {}  # by target, in its latest table

    @property
    def data(self) -> SAEData:
        """The data that were fitted."""
        return self._data

    @property
    def model(self) -> str:
        """The model's name, such as ``"auto"`` or ``"gdm"``."""
        return self._run.spec.name

    @property
    def choices(self) -> Choices:
        """What was chosen from the data, and why. It prints in words, and has a ``table``."""
        return Choices(self._run.spec.choices)

    @property
    def sampler(self) -> str:
        """``"nuts"``, ``"gibbs"`` or ``"exact"``."""
        return self._run.sampler

    @property
    def random_seed(self) -> int:
        """The seed that reproduces the fit, also when none was given."""
        return self._run.random_seed

    @property
    def diagnostics(self) -> Diagnostics:
        """The convergence checks, with ``ok`` and ``table``."""
        if self._diagnostics is None:
            self._diagnostics = diagnose(self._run)
        return self._diagnostics

    @cached_property
    def _unit_groups(self) -> dict[str, xr.Dataset]:
        if self._saved and self._saved.unit_groups:
            return self._saved.unit_groups
        return unit_groups(self._run)

    @cached_property
    def idata(self) -> Any:
        """The draws in the installed ArviZ's container, with labelled dimensions.

        It has a ``log_likelihood`` unless draws times rows would pass 10 million.
        """
        return container({**posterior_groups(self._run), **self._unit_groups})

    def _predictor(self, errors: str | None, error_cut: float | None) -> Predictor:
        cut = checked_cut(errors, error_cut, self._run.usual_errors)
        if cut is not None:
            self._run.data.require_unit_level('errors="sample"', "Leave it out.")
        if cut not in self._predictors:
            self._predictors[cut] = Predictor(self._run, cut=cut)
        return self._predictors[cut]

    def _record_and_warn(self, request: Request, findings: list[Finding]) -> None:
        """Warn of a failed verdict, and keep it for the fit's display."""
        failed = [finding for finding in findings if finding.fails]
        for target in request.targets:
            self._failed[target.name] = [
                finding for finding in failed if finding.target == target.name
            ]
        warn_if_failed(findings)

    def _warn_if_edited(self) -> None:
        if self._run.spec.altered:
            notify(EDITED.text, ModelWarning)

    def estimates(
        self,
        target: Any = None,
        *,
        by: By = None,
        benchmark: Any = None,
        ci_prob: float = 0.9,
        max_draws: int | None = None,
        executor: Executor | None = None,
        chunk_size: int = CHUNK_ROWS,
        progressbar: bool = True,
        errors: str | None = None,
        error_cut: float | None = USUAL_CUT,
        threshold: float | None = None,
        ranks: bool = False,
        built_from: By = None,
    ) -> pd.DataFrame:
        """Estimate every area. The same call gives the same numbers.

        Parameters
        ----------
        target : str, Indicator, callable, or a list or dict of them
            ``"theta"`` (on the model's scale), ``"geometric_mean"`` (for a log response),
            ``"mean"`` or ``"total"`` (of the finite population, on the original scale), an
            indicator from `indicators`, or any ``f(y, weights) -> float``. ``"standard"`` names
            emdi's ten. Several targets share one pass over the census. By default, the mean for
            ``"auto"`` and for discrete models if the data can give it, and otherwise theta. For
            categories, ``"mean"`` gives the share of each and ``"total"`` the number in each, as
            targets named by their labels. A census of cells gives no quantile, Gini or function.
        by : str, list of str or OVERALL, optional
            A column of the population table, to estimate its groups in place of the areas. A list,
            such as ``["district", "sex"]``, gives each combination that the population has, on a
            MultiIndex.
        benchmark : float, pandas.Series, pandas.DataFrame, "direct" or dict, optional
            An exact overall value, or a Series of them whose index is named after one or more
            grouping columns. A table from `direct`, or ``"direct"`` for the whole population, is
            matched with its sampling error. Any other DataFrame with ``estimate`` and ``sd`` holds
            independent figures, which are weighed against the model. If a column of either
            ``by`` or the benchmark varies within areas, each group must lie within one figure's.
            Several targets take ``"direct"``, their table from `direct`, or a dict that gives any
            of these by target. A target that has no figures, or does not add up, is left as it is,
            with a note. The shares of all categories still sum to 1.
        ci_prob : float
            The probability of the equal-tailed interval.
        max_draws : int, optional
            Use at most this many draws. By default all are used, unless the census has so many
            units that over 1e9 values would be simulated; then fewer, but at least 1,000.
        executor : concurrent.futures.Executor, optional
            Where to predict the census. By default, on this machine's cores.
        chunk_size : int
            The census rows in one task. Neither this nor ``executor`` changes the result.
        progressbar : bool
            Whether to show the progress of a pass over the census.
        errors : {"model", "sample"}, optional
            Where an unsampled unit's error comes from: the fitted family, or the sample's own
            errors, weighted by the survey weights. By default ``"auto"`` uses those, and so does
            ``"t"`` with a transformed response. The other named models use the family.
            A yes/no, a count or a category has no errors. For them ``"sample"`` shifts the
            predictions to the level of the weighted sample, and ``"model"`` does not.
        error_cut : float or None
            With sample errors, a few units whose errors are beyond this many robust SDs, and stand
            apart from all others, are taken for mistakes and predicted like unsampled units.
            ``attrs["set_aside"]`` lists them, and the verdict fails if they matter. Pass None if
            the population's giants are real.
        threshold : float, optional
            Adds ``p_above``, the probability that the area's value is above this.
        ranks : bool
            Whether to add each area's ``rank``, where 1 is the highest estimate, and its interval
            from ``rank_lower`` to ``rank_upper``.
        built_from : str or list of str, optional
            Finer groups than ``by``, from which a target that adds up is built. Tables that have
            the same ``built_from`` and benchmark agree exactly, even where estimates are medians or
            groups cut across areas. For districts and provinces, give the districts' column.

        Returns
        -------
        pandas.DataFrame
            ``n``, ``N``, ``estimate``, ``sd``, ``cv``, ``median``, ``lower`` and ``upper``, indexed
            by area, and first by target if there are several. Where the posterior has no mean or
            SD, ``estimate`` is the median and ``sd`` comes from quantiles, and
            ``attrs["note"]`` says so. With census weights, ``N_weighted`` is their sum. The table
            carries its `verdict`. With periods, the last level of the index is the period, ranks
            are within it, and the column ``forecast`` marks those that have no survey.

        Warns
        -----
        ModelWarning
            If the verdict is that the estimates should not be published as they stand.
        """
        target = usual_target(self.model, self._run.data) if target is None else target
        request = Request.checked(
            target, by, benchmark, max_draws, executor, chunk_size, progressbar, built_from
        )
        request = request.for_model(self._run)
        predictor = self._predictor(errors, error_cut)
        standings = Standings.checked(threshold, ranks, request.several)
        table, findings = judged_table(
            predictor, request, probability("ci_prob", ci_prob), self.diagnostics, standings
        )
        self._record_and_warn(request, findings)
        return table

    def changes(
        self,
        target: Any = None,
        *,
        start: Any = None,
        end: Any = None,
        relative: bool = False,
        by: By = None,
        benchmark: Any = None,
        ci_prob: float = 0.9,
        max_draws: int | None = None,
        executor: Executor | None = None,
        chunk_size: int = CHUNK_ROWS,
        progressbar: bool = True,
        errors: str | None = None,
        error_cut: float | None = USUAL_CUT,
        built_from: By = None,
    ) -> pd.DataFrame:
        """Estimate each area's change between two periods, for data that have ``period=``.

        Parameters
        ----------
        target : str, Indicator, callable, or a list or dict of them
            As in `estimates`.
        start, end : optional
            Two periods' labels. By default the end is the last period that has a survey, and the
            start is the last one before the end.
        relative : bool
            Whether to divide the change by the value at the start, so that 0.1 is a rise of 10%.
        by, benchmark, ci_prob, max_draws, executor, chunk_size, progressbar, errors, error_cut
            As in `estimates`. A benchmark has a figure for each period.
        built_from
            As in `estimates`.

        Returns
        -------
        pandas.DataFrame
            By area: ``n``, the sample in the two periods; their estimates, ``start`` and ``end``;
            the change's ``estimate``, ``sd``, ``median``, ``lower`` and ``upper``; ``p_increase``;
            whether the change is ``clear``, which is that its interval leaves out 0; and whether it
            is a ``forecast``. The table carries its `verdict`.

        Warns
        -----
        ModelWarning
            If the verdict is that the changes should not be published as they stand.
        """
        span = Span.checked(self._run.data, start, end, relative)
        target = usual_target(self.model, self._run.data) if target is None else target
        request = Request.checked(
            target, by, benchmark, max_draws, executor, chunk_size, progressbar, built_from
        )
        predictor = self._predictor(errors, error_cut)
        table, findings = judged_changes(
            predictor, request, span, probability("ci_prob", ci_prob), self.diagnostics
        )
        warn_if_failed(findings, "changes")
        return table

    def draws(
        self,
        target: Any = None,
        *,
        by: By = None,
        benchmark: Any = None,
        max_draws: int | None = None,
        executor: Executor | None = None,
        chunk_size: int = CHUNK_ROWS,
        progressbar: bool = True,
        errors: str | None = None,
        error_cut: float | None = USUAL_CUT,
    ) -> xr.DataArray:
        """Give one target's posterior draws, for ranks and contrasts.

        Parameters
        ----------
        target, by, benchmark, max_draws, executor, chunk_size, progressbar, errors, error_cut
            As in `estimates`. For categories, the target is one `indicators.share`.

        Returns
        -------
        xarray.DataArray
            With dimensions ``(chain, draw, area)``. With ``by``, ``area`` holds the groups.
            Several columns are its levels, as in ``draws.sel(sex="f")``. One that is named like a
            dimension gets the suffix ``_label``. A share is NaN in a draw in which nobody is in
            its denominator.
        """
        target = usual_target(self.model, self._run.data) if target is None else target
        request = Request.checked(
            target, by, benchmark, max_draws, executor, chunk_size, progressbar
        )
        predictor = self._predictor(errors, error_cut)
        draws, findings = judged_draws(predictor, request, self.diagnostics)
        self._record_and_warn(request, findings)
        return draws

    def explain(
        self,
        target: Any = None,
        *,
        by: By = None,
        benchmark: Any = None,
        built_from: By = None,
        max_draws: int | None = None,
        executor: Executor | None = None,
        chunk_size: int = CHUNK_ROWS,
        progressbar: bool = True,
        errors: str | None = None,
        error_cut: float | None = USUAL_CUT,
    ) -> pd.DataFrame:
        """Split each estimate into parts, which add up to it.

        Parameters
        ----------
        target, by, benchmark, built_from, max_draws, executor, chunk_size, progressbar
            As in `estimates`.
        errors, error_cut
            As in `estimates`.

        Returns
        -------
        pandas.DataFrame
            On the index of `estimates`. ``overall`` and ``covariates`` add up to the synthetic
            estimate, which the area would get with no sample. The first is its average over the
            population, in each period. ``own_sample`` is what the area's sample adds, in any
            period, and ``benchmark`` is the benchmark's shift. A model with `terms.Neighbours` also
            has ``neighbours``, which is what those would add to an area with no sample.
        """
        target = usual_target(self.model, self._run.data) if target is None else target
        request = Request.checked(
            target, by, benchmark, max_draws, executor, chunk_size, progressbar, built_from
        )
        self._warn_if_edited()
        return explanation(self._predictor(errors, error_cut), request)

    def importance(self, *, ci_prob: float = 0.9) -> pd.DataFrame:
        """Rank the formula's covariates, each with its line, its curve and its interactions.

        Parameters
        ----------
        ci_prob : float
            The probability of the equal-tailed interval.

        Returns
        -------
        pandas.DataFrame
            By covariate, the most important first: ``importance``, ``lower`` and ``upper``. It is
            the SD of all that the covariate adds to the linear predictor, over the response's SD on
            that scale. For a straight line alone, that is the size of the standardised coefficient.
            It is never negative, so an idle covariate's interval starts near 0.
        """
        return importance_table(self._run, probability("ci_prob", ci_prob))

    @cached_property
    def _outliers(self) -> pd.DataFrame:
        return outlier_table(self._run)

    def outliers(self) -> pd.DataFrame:
        """Describe each sampled unit's error, or each direct estimate's.

        Returns
        -------
        pandas.DataFrame
            On the sample's index: the area; ``residual``, the posterior mean of the unit error;
            ``theta_residual``, the response's distance from theta in posterior SDs; and for
            mixtures ``p_secondary``, the probability of component 2, and ``p_wide``, that of the
            wider component. ``p_wide`` is the one that means "outlier". The model ``"t"`` has
            instead ``relative_weight``, which is near 0 for an outlier. Then come the unit's
            ``value`` and the value ``expected``, in the response's own units; the residual
            ``standardised`` by an ordinary unit's SD, or by the scale of a t; and with ``unit=``,
            the unit's key. A count has no mixture, so under ``"auto"`` its two probabilities are
            NaN. Categories have only ``value``, the likeliest category as ``expected``, and the
            fitted ``chance`` of the unit's own.

            An area-level model has a row for each estimate that it used, indexed by area: its
            ``value`` and ``se``; the value ``expected`` from the other areas; the ``residual``,
            also ``standardised`` by the area effect and the sampling error together; and
            ``p_wide``, the probability that the area itself is outlying.
        """
        self._warn_if_edited()
        return self._outliers.copy()

    def summary(self, *, ci_prob: float = 0.9) -> pd.DataFrame:
        """Summarise the parameters.

        Parameters
        ----------
        ci_prob : float
            The probability of the equal-tailed interval.

        Returns
        -------
        pandas.DataFrame
            ``median``, ``lower``, ``upper``, ``mean``, ``sd``, ``r_hat``, ``ess_bulk`` and
            ``ess_tail``. A mean or SD that does not exist, such as sigma2_2's, is NaN.
        """
        return parameter_table(self._run, probability("ci_prob", ci_prob))

    def loo(
        self,
        kind: str = "unit",
        *,
        max_refits: int = MAX_REFITS,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Any:
        """Cross-validate, on the response's original scale.

        Parameters
        ----------
        kind : {"unit", "cluster", "area"}
            What to leave out. Whole areas judge the predictions for unsampled ones. An area-level
            model always leaves out areas.
        max_refits : int
            At most this many terms whose Pareto k is high are refitted; they then show k = 0. If
            any high ones remain, there is a `ModelWarning`.
        executor : concurrent.futures.Executor, optional
            Where to run the refits. Those of an edited model always run here.
        progressbar : bool
            Whether to show progress.

        Returns
        -------
        arviz.ELPDData
            With pointwise values, so ``az.compare`` takes it.
        """
        result = leave_out(self._run, kind, max_refits, executor, progressbar)
        self._warn_if_edited()
        result.warn()
        return result.for_arviz()

    def posterior_predictive(self, *, max_draws: int | None = None) -> Any:
        """Replicate the sample from the posterior, for ArviZ's predictive plots.

        Parameters
        ----------
        max_draws : int, optional
            How many replicates. By default 1,000, or fewer for over 10,000 rows.

        Returns
        -------
        arviz container
            A new one, with ``posterior_predictive`` and ``observed_data`` on the model's scale.
        """
        most = None if max_draws is None else whole_number("max_draws", max_draws, 1)
        return container(predictive_groups(self._run, most))

    def save(self, path: PathLike, *, microdata: bool | None = None) -> None:
        """Write the fit as one netCDF file, which `load` and ArviZ open.

        Parameters
        ----------
        path : str or path-like
            Where to write. A failed write leaves any old file as it was.
        microdata : bool, optional
            Whether to include the sampled units. Pass False for a file that leaves the office.
            By default it does, unless the fit was loaded from a file that was saved without them.
        """
        check_writable(path)
        microdata = self._run.shows_microdata(microdata)
        groups = dict(posterior_groups(self._run))
        if microdata:
            groups |= self._unit_groups
            findings = {}
        else:  # the checks that need single units cannot be run again from the file
            findings = findings_to_save(self._usual_predictor, self.diagnostics)
        run = replace(self._run, saved_findings=findings)
        finite_means = self._usual_predictor.finite_means()
        write_fit(path, run, survey_of(self.data), groups, finite_means, microdata)

    def _displayed_results(self) -> tuple[pd.DataFrame, Verdict] | None:
        """Return the default estimates and their verdict, with what other targets have failed.

        Categories have no theta, so without their census there is nothing to show.
        """
        data = self._run.data
        census_is_absent = data.has_census and data.census is None
        if census_is_absent and data.is_categorical:
            return None
        target = "theta" if census_is_absent else usual_target(self.model, data)
        request = Request([as_target(target)]).for_model(self._run)
        shown = [each.name for each in request.targets]
        table, findings = judged_table(
            self._usual_predictor, request, describing.DISPLAY_CI_PROB, self.diagnostics
        )
        other_failures = [
            finding
            for name, failed in self._failed.items()
            if name not in shown
            for finding in failed
        ]
        return table, Verdict((*findings, *other_failures))

    def __repr__(self) -> str:
        return describing.as_text(self._run, self.diagnostics, self._displayed_results())

    def _repr_html_(self) -> str:
        return describing.as_html(self._run, self.diagnostics, self._displayed_results())


def fit(
    data: SAEData,
    model: Any = _USUAL_MODEL,
    *,
    sampler: str = "nuts",
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    random_seed: int | None = None,
    progressbar: bool = True,
    priors: Mapping[str, Any] | None = None,
    terms: Sequence[Any] | None = None,
    weighted: bool = False,
    family: str | None = None,
) -> Fit:
    """Sample a model's posterior, and check that the draws have converged.

    After divergences, NUTS runs again with smaller steps. Ctrl-C raises `KeyboardInterrupt`, and
    never gives a partial result.

    Parameters
    ----------
    data : SAEData
        From `prepare` or `prepare_areas`.
    model : str or pymc.Model
        A name, or a model from a factory such as `gdm_model`, edited or not. ``"auto"`` chooses
        the family, the scale and the terms, and is the most accurate on real populations.
        ``"gdm"``, ``"cdm"``, ``"dg"`` and ``"t"`` are for a continuous response. ``"logistic"``,
        ``"negative_binomial"`` and ``"multinomial"`` are for two values, a count and categories,
        and need a census or its cells. A table of direct estimates takes ``"auto"``, which is then
        the default, or Fay and Herriot's textbook model ``"fh"``.
    sampler : {"nuts", "gibbs", "exact"}
        ``"exact"`` gives independent draws, for ``"dg"`` and ``"fh"`` alone.
    draws : int, optional
        Draws in each chain. By default they are doubled until the checks pass, up to 16,000.
    tune : int, optional
        Warm-up draws in each chain, which are discarded.
    chains : int
        The number of chains. They run in parallel.
    random_seed : int, optional
        The same seed gives the same draws, with the same software on the same kind of processor.
        Different surveys get independent draws from it.
    progressbar : bool
        Whether to show progress.
    priors : dict, optional
        For a named model of a continuous response: proper priors, as in `gdm_model`.
    terms : list, optional
        For a model given by name: what it has beyond the formula, from `terms`.
    weighted : bool
        For a model given by name: whether to raise each unit's likelihood to its survey weight.
        The weights are scaled to sum to each area's effective sample size.
    family : {"continuous", "binary", "count", "categories"}, optional
        For ``"auto"``: the kind of response, in place of the one that it would recognise.

    Returns
    -------
    Fit
        The result.

    Warns
    -----
    ConvergenceWarning
        If the checks still fail. The message says what to do.
    """
    sampler = choose("sampler", sampler, SAMPLERS)
    if model is _USUAL_MODEL and survey_of(data).is_area_level:
        model = AUTOMATIC
    spec, survey = resolve_model(model, survey_of(data), priors, terms, weighted, family, sampler)
    if draws is not None:
        draws = whole_number("draws", draws, 2)
    if tune is not None:
        least_tune = 1 if sampler == "nuts" else 0
        tune = whole_number("tune", tune, least_tune)
    chains = whole_number("chains", chains, 1)
    seed = resolve_seed(random_seed)
    settings = first_settings(survey, spec, sampler, draws, tune, chains, seed, progressbar)
    run, diagnostics = sample_until_converged(
        survey, spec, sampler, settings, may_lengthen=draws is None
    )
    if not diagnostics.ok:
        notify(repr(diagnostics), ConvergenceWarning)
    call, inputs = written_fit(
        model,
        spec,
        terms,
        family=family,
        weighted=weighted or None,
        sampler=sampler,
        chains=chains,
        draws=draws,
        tune=tune,
        random_seed=seed,
    )
    return Fit(replace(run, call=call, inputs=inputs), diagnostics, data=data)


def load(path: PathLike, *, data: SAEData | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. Nothing in the file is evaluated or unpickled.

    Parameters
    ----------
    path : str or path-like
        The file.
    data : SAEData, optional
        The data that were fitted, prepared again. Targets that need the census need them, and so
        does anything about single units if the fit was saved without microdata.

    Returns
    -------
    Fit
        It gives the same results as the one that was saved, without sampling.

    Raises
    ------
    DataError
        If the file is damaged, foreign or in a newer format, or ``data`` are not those fitted.
    """
    saved = read_fit(path, None if data is None else survey_of(data))
    return Fit(saved.run, saved=saved, data=data or SAEData(saved.prepared))
