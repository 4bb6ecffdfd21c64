"""One target's table at one level, with what the report needs to name it."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pymc_sae.estimation.results.record import TableRecord, stored_record
from pymc_sae.estimation.targets.measures import SHOWN_AS_PERCENTAGES
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.estimation.targets.target import Target
from pymc_sae.publishing.naming import Naming
from pymc_sae.publishing.release import Level, subject_at
from pymc_sae.report.target_words import target_words
from pymc_sae.sampling.run import Run
from pymc_sae.tables.shapes.outlines import Outlines

WITHHELD = "withheld"  # in place of a value


@dataclass(frozen=True)
class TargetTable:
    """What the sections of estimates and of changes share."""

    level: Level
    name: str
    table: pd.DataFrame  # as it may be seen
    outlines: Outlines | None

    @property
    def run(self) -> Run:
        """The fit."""
        return self.level.run

    @property
    def naming(self) -> Naming:
        """The words for its columns."""
        return self.level.policy.naming

    @cached_property
    def record(self) -> TableRecord:
        """What the table knows about itself."""
        return stored_record(self.table)

    @cached_property
    def target(self) -> Target | None:
        """The target, unless it is the analyst's own function."""
        definition = self.record.definitions.get(self.name)
        return None if definition is None else as_target(definition)

    @property
    def scale(self) -> str:
        """The scale of a target that is not in the response's units."""
        return self.naming.expression(self.record.scales.get(self.name, ""))

    @cached_property
    def words(self) -> tuple[str, str]:
        """The target's heading, and what it means."""
        if self.target is None:
            return self.name, ""
        has_namesake = (
            sum(
                definition.startswith(f"{self.target.kind}(")
                for definition in set(self.record.definitions.values())
            )
            > 1
        )
        return target_words(self.run, self.naming, self.name, self.target, self.scale, has_namesake)

    @property
    def level_title(self) -> str:
        """The level's name, if the release has named levels."""
        return self.naming.label(self.level.name)

    @property
    def heading(self) -> str:
        """The target's heading, with any level."""
        return subject_at(self.level_title, self.words[0])

    @property
    def subject(self) -> str:
        """What the release's verdict calls it."""
        return subject_at(self.level.name, self.name)

    @property
    def interval(self) -> str:
        """The words for its intervals, with their probability."""
        return f"{100 * self.record.ci_prob:g}% interval" if self.record.ci_prob else "interval"

    @property
    def is_share(self) -> bool:
        """Whether its values are shown as percentages."""
        return self.target is not None and self.target.kind in SHOWN_AS_PERCENTAGES

    @property
    def label_columns(self) -> list[str]:
        """The headings of the columns that name a group."""
        return list(map(self.naming.label, self.table.index.names))

    @property
    def recorded_notes(self) -> list[str]:
        """What the table's record has to say to readers."""
        return list(map(self.naming.reworded, self.record.notes.get(self.name, ())))
