"""Posterior draws of any target, for any grouping."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.limits import check_draw_memory
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.population.census import Census
from pymc_sae.data.response.mistakes import mistaken_rows
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import (
    By,
    Grouping,
    require_census,
    require_sizes,
    resolve_grouping,
)
from pymc_sae.estimation.prediction.census.median import population_medians
from pymc_sae.estimation.prediction.census.posterior import posterior_for_units
from pymc_sae.estimation.prediction.census.tasks import Job, Observed, Work, predict_census
from pymc_sae.estimation.prediction.from_means import can_predict_from_means, finite_means
from pymc_sae.estimation.prediction.sample_errors.released_cut import released_errors
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.prediction.streamed import (
    Streamed,
    Values,
    changed,
    in_pieces,
    kept_if_small,
    whole,
)
from pymc_sae.estimation.targets.measures import RATIOS, from_averages
from pymc_sae.estimation.targets.moments import areas_lacking_moments, require_log_response
from pymc_sae.estimation.targets.poverty_lines import census_line_reader
from pymc_sae.estimation.targets.target import Target
from pymc_sae.estimation.targets.undefined import blank_where_undefined
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import RowDecoder

_UNIT_DRAWS = 1_000_000_000  # by default a census pass simulates no more values than this,
_FEWEST_DRAWS = 1000  # unless that would leave fewer draws than this


@dataclass(frozen=True)
class Predicted:
    """A target's draws."""

    source: Values  # (draw, group), with the chains end to end
    numbers: Ints  # which draws of each chain
    heavy: Bools  # the groups where moments do not exist

    @property
    def values(self) -> Floats:
        """The draws, all at once."""
        return whole(self.source)


def _needs_census(data: Survey, target: Target) -> bool:
    if target.kind in ("mean", "total"):
        return data.has_census or data.response.kind != "identity"
    return target.predicts_units


def _has_a_pole(data: Survey, target: Target, values: Floats) -> Bools:
    """Flag a ratio of values that may be negative: it divides by a sum that may be near 0."""
    outside = np.isinf(values) | ((values > 1) & (target.kind == "gini"))
    return (outside.any(axis=0) | (data.units.raw.min() < 0)) & (target.kind in RATIOS)


def check_available(data: Survey, targets: list[Target]) -> None:
    """Refuse targets that these data cannot give."""
    for target in targets:
        purpose = f"The target {quoted(target.name)}"
        if target.kind == "geometric_mean":
            require_log_response(data)
        elif _needs_census(data, target):
            linear = target.kind in ("mean", "total") and not data.has_census
            require_census(data, purpose + " of a transformed response" * linear)
        elif target.kind != "theta":
            require_sizes(data, purpose)
        if target.line_column:
            census_line_reader(data, target.line_column)


class Predictor:
    """Predicts targets from one run, and remembers what took a pass over the census."""

    def __init__(
        self, run: Run, saved_means: Floats | None = None, cut: float | None = None
    ) -> None:
        self.run = run
        self.cut = cut  # None to predict from the law
        self._means: Values | None = saved_means
        self._groupings: dict[By, Grouping] = {}
        self._from_census: dict[tuple[str, int, int], Predicted] = {}
        self._medians: dict[int, Floats] = {}  # by the number of draws

    @cached_property
    def errors(self) -> SampleErrors | None:
        """The sample's errors, unless predictions are from the law."""
        if self.cut is None:
            return None
        if self.run.data.microdata is None:  # so only the saved means can be given
            return SampleErrors(self.run, np.empty(0, int))
        mistakes = mistaken_rows(self.run.data, self.cut)
        released = released_errors(self.run, self.cut, mistakes) if self.run.has_old_cut else None
        return released or SampleErrors(self.run, mistakes)

    def grouping(self, by: By) -> Grouping:
        """Find the groups."""
        if not isinstance(by, By) or by not in self._groupings:
            groups = resolve_grouping(self.run.data, by)
            self._groupings[by] = groups
        return self._groupings[by]

    def finite_means(self) -> Values | None:
        """Give the (draw, area) means, if they follow from area means alone."""
        if self._means is None and can_predict_from_means(self.run):
            self._means = finite_means(self.run, self.errors)
        return self._means

    def weights(self, target: Target) -> Floats | None:
        """Give the weights that combine areas' values; a total's simply add."""
        return None if target.kind == "total" else np.nan_to_num(self.run.data.areas.mass, nan=1.0)

    def combined(self, target: Target, areas: Predicted, groups: Grouping) -> Predicted:
        """Combine areas' draws into their groups', draw by draw."""
        if groups.labels is self.run.data.areas.labels:
            return areas
        groups.whole_areas(f"The target {quoted(target.name)}")
        heavy = groups.combine(areas.heavy.astype(float), None) > 0
        values = groups.combine(areas.source, self.weights(target))
        if target.kind == "poverty_rate":
            values = np.minimum(values, 1)
        return Predicted(values, areas.numbers, heavy)

    def predict(
        self, targets: list[Target], groups: Grouping, max_draws: int | None, work: Work
    ) -> list[Predicted]:
        """Give each target's draws, with one pass over the census for all that need it."""
        check_available(self.run.data, targets)
        if any(target.averages for target in targets):
            return self._through_averages(targets, groups, max_draws, work)
        results = {
            t: self._without_census(t, groups, max_draws)
            for t in targets
            if not _needs_census(self.run.data, t)
        }
        if rest := [target for target in targets if target not in results]:
            # Sums by area serve every grouping of whole areas, so they are worth keeping.
            by_area = groups.of_area is not None and all(target.adds_up for target in rest)
            level = self.grouping(None) if by_area else groups
            for target, predicted in zip(
                rest, self._by_census(rest, level, max_draws, work), strict=True
            ):
                results[target] = self.combined(target, predicted, groups) if by_area else predicted
        return [results[target] for target in targets]

    def _through_averages(
        self, targets: list[Target], groups: Grouping, max_draws: int | None, work: Work
    ) -> list[Predicted]:
        """Predict functions of averages from those, which are streamed."""
        plain = list(
            dict.fromkeys(own for target in targets for own in target.averages or [target])
        )
        results = dict(zip(plain, self.predict(plain, groups, max_draws, work), strict=True))
        for target in filter(lambda own: own.averages, targets):
            mean, other = (results[own] for own in target.averages)
            values = from_averages(target.kind, target.argument, [mean.values, other.values])
            results[target] = replace(mean, source=blank_where_undefined(target, values))
        return [results[target] for target in targets]

    def _without_census(self, target: Target, groups: Grouping, max_draws: int | None) -> Predicted:
        data, draws = self.run.data, self.run.draws
        numbers, (chains, length) = draws.spaced(max_draws), draws.shape
        if target.kind in ("mean", "total"):
            values = self.finite_means()
            assert values is not None
        else:
            pieces = in_pieces(np.arange(len(data.areas.n)), chains * length)
            values = kept_if_small(
                Streamed(chains * length, pieces, lambda k: draws.theta(pieces[k]))
            )
        if target.kind == "total":
            values = changed(values, lambda own, at: own * data.areas.size[at], chains * length)
        if len(numbers) < length:
            rows = (length * np.arange(chains)[:, None] + numbers).ravel()
            values = changed(values, lambda own, _: own[rows], len(rows))
        areas = Predicted(values, numbers, areas_lacking_moments(self.run, original_scale=False))
        predicted = self.combined(target, areas, groups)
        if target.kind == "geometric_mean":
            values = changed(
                predicted.source, lambda own, _: data.response.inverse(own), chains * len(numbers)
            )
            return Predicted(values, numbers, np.ones_like(predicted.heavy))
        return predicted

    def _by_census(
        self, targets: list[Target], groups: Grouping, max_draws: int | None, work: Work
    ) -> list[Predicted]:
        data = self.run.data
        if max_draws is None:
            max_draws = max(_UNIT_DRAWS // max(int(np.nansum(data.areas.size)), 1), _FEWEST_DRAWS)
        numbers = self.run.draws.spaced(max_draws)
        level = id(groups)  # groupings are kept too, so this identifies one

        def key(target: Target) -> tuple[str, int, int]:
            return target.definition, level, len(numbers)

        results = {t: self._from_census[key(t)] for t in targets if key(t) in self._from_census}
        if new := [target for target in targets if target not in results]:
            for target, predicted in zip(
                new, self._census_pass(new, groups, numbers, work), strict=True
            ):
                results[target] = predicted
                if target.function is None:  # a user's function may not be the same next time
                    self._from_census[key(target)] = predicted
        return [results[target] for target in targets]

    def _observed(self, census: Census) -> Observed:
        """Give the responses of the sampled units that the census names, less any mistakes."""
        if census.links is None:
            return Observed(np.empty(0, np.int64), np.empty(0))
        rows = np.argsort(census.links.position)
        if self.errors:
            rows = rows[~np.isin(rows, self.errors.set_aside)]
        return Observed(census.links.position[rows], self.run.data.units.raw[rows])

    def _census_pass(
        self, targets: list[Target], groups: Grouping, numbers: Ints, work: Work
    ) -> list[Predicted]:
        run, data = self.run, self.run.data
        census = require_census(data, "Prediction")
        if not np.isfinite(run.errors()).all():  # else a NaN would count as "not poor"
            raise DataError(
                "The fit's draws are not finite, so nothing can be predicted from them. "
                "fit.diagnostics says why."
            )
        check_draw_memory(
            3 * len(targets) * len(groups.labels) * run.draws.shape[0] * len(numbers), "max_draws="
        )
        posterior = posterior_for_units(
            run.draws.take(numbers), run.structure, numbers, run.settings.seed, self.errors
        )
        observed = self._observed(census)
        decoder = RowDecoder.of(data, run.structure.reshaping, run.structure.added)
        light = replace(run.structure, averages=None)  # it goes to a worker with each task
        lines = {
            t.line_column: census_line_reader(data, t.line_column) for t in targets if t.line_column
        }
        job = Job(
            decoder, light, posterior, targets, groups.of_area, groups.column, observed, lines
        )
        if any(target.relative for target in targets):
            if len(numbers) not in self._medians:
                self._medians[len(numbers)] = population_medians(census, job, data.units.raw, work)
            job = replace(job, medians=self._medians[len(numbers)])
        values, unbounded = predict_census(census, job, groups.size, groups.mass, work)

        lacking = areas_lacking_moments(run, original_scale=True, bounded_errors=bool(self.errors))
        if groups.of_area is None:
            heavy = np.full(len(groups.labels), lacking.any())
        else:
            heavy = groups.combine(lacking.astype(float), None) > 0
        has_no_line = job.medians is not None and (job.medians <= 0).any()
        for k, target in enumerate(targets):
            if target.relative and has_no_line:
                values[k] = np.full_like(values[k], np.nan)
            values[k] = blank_where_undefined(target, values[k])
        return [
            Predicted(own, numbers, heavy & grows | _has_a_pole(data, target, own))
            for target, own, grows in zip(targets, values, unbounded, strict=True)
        ]
