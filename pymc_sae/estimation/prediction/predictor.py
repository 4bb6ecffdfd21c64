"""Posterior draws of any target, for any grouping."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.limits import check_draw_memory
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.prediction import DEFAULT_FEWEST_DRAWS, DEFAULT_MOST_SIMULATED_VALUES
from pymc_sae.data.population.census import Census
from pymc_sae.data.response.mistakes import mistaken_rows
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import (
    By,
    Grouping,
    checked_columns,
    require_census,
    require_sizes,
    resolve_grouping,
)
from pymc_sae.estimation.prediction.area_values import area_values
from pymc_sae.estimation.prediction.census.choosing import simulator_for
from pymc_sae.estimation.prediction.census.job import Job, Observed
from pymc_sae.estimation.prediction.census.median import population_medians
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior, Simulator
from pymc_sae.estimation.prediction.census.tasks import Work, predict_census
from pymc_sae.estimation.prediction.from_means import can_predict_from_means, finite_means
from pymc_sae.estimation.prediction.ratios import Ratio, ratio_of, share_of_everyone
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
from pymc_sae.estimation.targets.for_data import check_suits_response
from pymc_sae.estimation.targets.for_model import check_cells_serve
from pymc_sae.estimation.targets.measures import EQUAL, RATIOS, SHARE, from_averages
from pymc_sae.estimation.targets.moments import areas_lacking_moments, require_log_response
from pymc_sae.estimation.targets.poverty_lines import census_line_reader
from pymc_sae.estimation.targets.target import Target, equal_to
from pymc_sae.estimation.targets.undefined import blank_where_undefined
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import RowDecoder

_COPIES_IN_A_PASS = 3  # of the targets' draws: the two halves of each exact sum, and the result

# A target's definition, its grouping's id, its number of draws, and the values drawn with it.
_PassKey = tuple[str, int, int, frozenset[float]]


@dataclass(frozen=True)
class Predicted:
    """A target's draws."""

    source: Values  # (draw, group), with the chains end to end
    numbers: Ints  # which draws of each chain
    heavy: Bools  # the groups where moments do not exist
    ratio: Ratio | None = None  # what a ratio's draws were computed from

    @property
    def values(self) -> Floats:
        """The draws, all at once."""
        return whole(self.source)


def _follows_from_mean(target: Target) -> bool:
    """Tell whether area means can give it. With those a response has shares only of two values."""
    return target.kind in ("mean", "total") or target.selection is not None


def _needs_census(data: Survey, target: Target) -> bool:
    if data.is_area_level:
        return False
    if _follows_from_mean(target):
        return data.has_census or data.response.kind != "identity"
    return target.predicts_units


def _has_a_pole(data: Survey, target: Target, values: Floats) -> Bools:
    """Flag a ratio of values that may be negative: it divides by a sum that may be near 0."""
    n_groups = values.shape[1]
    if target.kind not in RATIOS:
        return np.zeros(n_groups, bool)
    if data.units.raw.min() < 0:
        return np.ones(n_groups, bool)
    is_out_of_range = np.isinf(values)
    if target.kind == "gini":
        is_out_of_range |= values > 1
    return is_out_of_range.any(axis=0)


def _default_draws(run: Run) -> int:
    """Return the most draws that a pass over the census takes, unless the user says."""
    n_rows = run.data.n_cells or max(int(np.nansum(run.data.areas.size)), 1)
    values_per_row = max(len(run.structure.categories) - 1, 1)  # a category's log odds each
    return max(DEFAULT_MOST_SIMULATED_VALUES // (n_rows * values_per_row), DEFAULT_FEWEST_DRAWS)


def check_available(data: Survey, targets: list[Target]) -> None:
    """Refuse targets that these data cannot give."""
    for target in targets:
        purpose = f"The target {quoted(target.name)}"
        check_cells_serve(data, target)
        if data.is_area_level:
            check_suits_response(data, target)
        elif target.kind == "geometric_mean":
            require_log_response(data)
        elif _needs_census(data, target):
            if _follows_from_mean(target) and not data.has_census:
                purpose += " of a transformed response"
            require_census(data, purpose)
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
        self.cut = cut  # None to predict with the family's errors
        self._means: Values | None = saved_means
        self._groupings: dict[tuple[str, ...], Grouping] = {}
        self._from_census: dict[_PassKey, Predicted] = {}
        self._medians: dict[int, Floats] = {}  # by the number of draws

    @property
    def reports_mistakes(self) -> bool:
        """Whether a response could be taken for a mistake, so that tables say if any was."""
        family = self.run.family
        return self.cut is not None and (family.has_errors or family.is_binary)

    @cached_property
    def errors(self) -> SampleErrors | None:
        """The sample's errors, unless predictions use the family's."""
        if self.cut is None:
            return None
        if self.run.data.observed is None:  # so only the saved means can be given
            return SampleErrors(self.run, np.empty(0, int))
        if self.run.structure.keeps_every_value or not self.reports_mistakes:
            return SampleErrors(self.run, np.empty(0, int))
        mistakes = mistaken_rows(self.run.data, self.cut)
        if self.run.has_old_cut:
            released = released_errors(self.run, self.cut, mistakes)
            if released is not None:
                return released
        return SampleErrors(self.run, mistakes)

    def grouping(self, by: By) -> Grouping:
        """Find the groups."""
        columns = checked_columns(self.run.data, by)
        if columns not in self._groupings:
            self._groupings[columns] = resolve_grouping(self.run.data, by)
        return self._groupings[columns]

    def finite_means(self) -> Values | None:
        """Return the (draw, area) means, if they follow from area means alone."""
        if self._means is None and self.run.data.is_area_level:
            self._means = area_values(self.run)
        if self._means is None and can_predict_from_means(self.run):
            self._means = finite_means(self.run, self.errors)
        return self._means

    def combined(self, target: Target, areas: Predicted, groups: Grouping) -> Predicted:
        """Combine areas' draws into their groups', draw by draw."""
        if groups is self.grouping(None):
            return areas
        groups.whole_areas(f"The target {quoted(target.name)}")
        heavy = groups.combine(areas.heavy.astype(float), None) > 0
        values = groups.combine(areas.source, self.grouping(None).weights(target))
        is_discrete_share = target.kind == SHARE and self.run.family.is_discrete
        if target.kind == "poverty_rate" or is_discrete_share:
            values = np.minimum(values, 1)
        return Predicted(values, areas.numbers, heavy)

    def predict(
        self, targets: list[Target], groups: Grouping, max_draws: int | None, work: Work
    ) -> list[Predicted]:
        """Return each target's draws, with one pass over the census for all that need it."""
        check_available(self.run.data, targets)
        if any(target.averages for target in targets):
            return self._through_averages(targets, groups, max_draws, work)
        results = {
            target: self._without_census(target, groups, max_draws)
            for target in targets
            if not _needs_census(self.run.data, target)
        }
        census_targets = [target for target in targets if target not in results]
        if census_targets:
            predictions = self._with_census(census_targets, groups, max_draws, work)
            results.update(zip(census_targets, predictions, strict=True))
        return [results[target] for target in targets]

    def _through_averages(
        self, targets: list[Target], groups: Grouping, max_draws: int | None, work: Work
    ) -> list[Predicted]:
        """Predict functions of averages from those averages, which need no group gathered."""
        needed = []
        for target in targets:
            needed += target.averages or [target]
        if self.run.family.is_categorical:  # so that no share depends on which others are asked for
            needed = [*map(equal_to, self.run.data.labels), *needed]
        needed = list(dict.fromkeys(needed))
        results = dict(zip(needed, self.predict(needed, groups, max_draws, work), strict=True))
        for target in targets:
            if target.averages:
                averages = [results[average] for average in target.averages]
                results[target] = self._from_averages(target, averages, groups)
        return [results[target] for target in targets]

    def _from_averages(
        self, target: Target, averages: list[Predicted], groups: Grouping
    ) -> Predicted:
        average_values = [average.values for average in averages]
        ratio = None
        if target.is_ratio:
            ratio = ratio_of(target, average_values, groups)
            values = ratio.values
            if target.is_share_of_some and self.run.family.is_discrete:
                values = np.clip(values, 0, 1)
        elif target.selection is not None:
            values = share_of_everyone(target, average_values, groups, self.run.family.is_discrete)
        else:
            values = from_averages(target.kind, target.argument, average_values)
        return replace(averages[0], source=blank_where_undefined(target, values), ratio=ratio)

    def _area_values(self, target: Target) -> Values:
        """Return every draw of the areas' means or totals, or else of their theta."""
        areas = self.run.data.areas
        draws = self.run.draws
        n_draws = math.prod(draws.shape)
        if target.kind not in ("mean", "total"):
            pieces = in_pieces(np.arange(len(areas.n)), n_draws)
            theta = Streamed(n_draws, pieces, lambda number: draws.theta(pieces[number]))
            return kept_if_small(theta)
        means = self.finite_means()
        assert means is not None
        if target.kind == "mean":
            return means
        return changed(means, lambda columns, piece: columns * areas.size[piece], n_draws)

    def _without_census(self, target: Target, groups: Grouping, max_draws: int | None) -> Predicted:
        n_chains, chain_length = self.run.draws.shape
        numbers = self.run.draws.spaced(max_draws)
        n_draws = n_chains * len(numbers)
        values = self._area_values(target)
        if len(numbers) < chain_length:
            rows = (chain_length * np.arange(n_chains)[:, None] + numbers).ravel()
            values = changed(values, lambda columns, _: columns[rows], n_draws)
        is_transformed_back = self.run.data.is_area_level and target.predicts_units
        heavy = areas_lacking_moments(self.run, original_scale=is_transformed_back)
        areas = Predicted(values, numbers, heavy)
        predicted = self.combined(target, areas, groups)
        if target.kind == "geometric_mean":
            response = self.run.data.response
            values = changed(predicted.source, lambda theta, _: response.inverse(theta), n_draws)
            return Predicted(values, numbers, np.ones_like(predicted.heavy))
        return predicted

    def _with_census(
        self, targets: list[Target], groups: Grouping, max_draws: int | None, work: Work
    ) -> list[Predicted]:
        if max_draws is None:
            max_draws = _default_draws(self.run)
        numbers = self.run.draws.spaced(max_draws)
        adds_up = groups.of_area is not None and all(target.adds_up for target in targets)
        if not adds_up:
            return self._remembered_pass(targets, groups, numbers, work)
        # Sums by area serve every grouping of whole areas, so those are what is remembered.
        by_area = self._remembered_pass(targets, self.grouping(None), numbers, work)
        return [
            self.combined(target, areas, groups)
            for target, areas in zip(targets, by_area, strict=True)
        ]

    def _remembered_pass(
        self, targets: list[Target], groups: Grouping, numbers: Ints, work: Work
    ) -> list[Predicted]:
        """Pass over the census for those of the targets that no earlier pass has given."""
        # The values of one pass are drawn jointly, so none is mixed with those of another.
        joint_values = frozenset(target.argument for target in targets if target.kind == EQUAL)

        def key(target: Target) -> _PassKey:
            drawn_with = joint_values if target.kind == EQUAL else frozenset()
            # Groupings are kept too, so an id identifies one.
            return target.definition, id(groups), len(numbers), drawn_with

        results = {
            target: self._from_census[key(target)]
            for target in targets
            if key(target) in self._from_census
        }
        new_targets = [target for target in targets if target not in results]
        if new_targets:
            predictions = self._census_pass(new_targets, groups, numbers, work)
            for target, predicted in zip(new_targets, predictions, strict=True):
                results[target] = predicted
                if target.function is None:  # a user's function may not be the same next time
                    self._from_census[key(target)] = predicted
        return [results[target] for target in targets]

    def observed(self, census: Census) -> Observed:
        """Return the responses of the sampled units that the census names, less any mistakes."""
        if census.links is None:
            return Observed(np.empty(0, np.int64), np.empty(0))
        rows = np.argsort(census.links.position)
        if self.errors:
            rows = rows[~np.isin(rows, self.errors.set_aside)]
        return Observed(census.links.position[rows], self.run.data.units.raw[rows])

    def posterior(self, numbers: Ints) -> CensusPosterior:
        """Take these draws of each chain, with the errors that census units get."""
        return CensusPosterior.of(self.run, numbers, self.errors)

    def _simulator(self, numbers: Ints) -> Simulator:
        return simulator_for(self.posterior(numbers), has_cells=self.run.data.n_cells is not None)

    def _job(self, census: Census, targets: list[Target], groups: Grouping, numbers: Ints) -> Job:
        data = self.run.data
        structure = self.run.structure
        line_columns = [target.line_column for target in targets if target.line_column]
        return Job(
            simulator=self._simulator(numbers),
            observed=self.observed(census),
            decoder=RowDecoder.of(data, structure.reshaping, structure.added),
            lines={column: census_line_reader(data, column) for column in line_columns},
            targets=targets,
            of_area=groups.of_area,
            column=groups.column,
            period_of_area=np.zeros(len(data.areas.n), int)
            if data.periods is None
            else data.periods.of_area,
        )

    def _population_medians(self, census: Census, job: Job, numbers: Ints, work: Work) -> Floats:
        if len(numbers) not in self._medians:
            sample = self.run.data.units.raw
            self._medians[len(numbers)] = population_medians(census, job, sample, work)
        return self._medians[len(numbers)]

    def _groups_lacking_moments(self, groups: Grouping) -> Bools:
        """Flag the groups in which a target that grows with y has no posterior variance."""
        lacking = areas_lacking_moments(
            self.run, original_scale=True, bounded_errors=self.errors is not None
        )
        if groups.of_area is None:  # any group may hold units of any area
            return np.full(len(groups.labels), lacking.any())
        return groups.combine(lacking.astype(float), None) > 0

    def _census_pass(
        self, targets: list[Target], groups: Grouping, numbers: Ints, work: Work
    ) -> list[Predicted]:
        data = self.run.data
        census = require_census(data, "Prediction")
        if not self.run.is_finite:  # else a NaN would count as "not poor"
            raise DataError(
                "The fit's draws are not finite, so nothing can be predicted from them. "
                "fit.diagnostics says why."
            )
        n_draws = self.run.draws.shape[0] * len(numbers)
        n_values = len(targets) * len(groups.labels) * n_draws
        check_draw_memory(_COPIES_IN_A_PASS * n_values, "max_draws=")

        job = self._job(census, targets, groups, numbers)
        if any(target.relative for target in targets):
            job = replace(job, medians=self._population_medians(census, job, numbers, work))
        all_values, unbounded = predict_census(census, job, groups.size, groups.mass, work)

        lacks_moments = self._groups_lacking_moments(groups)
        has_no_line = job.medians is not None and (job.medians <= 0).any()
        predictions = []
        for k, target in enumerate(targets):
            if target.relative and has_no_line:
                all_values[k] = np.full_like(all_values[k], np.nan)
            all_values[k] = blank_where_undefined(target, all_values[k])
            heavy = _has_a_pole(data, target, all_values[k])
            if unbounded[k]:
                heavy |= lacks_moments
            predictions.append(Predicted(all_values[k], numbers, heavy))
        return predictions
