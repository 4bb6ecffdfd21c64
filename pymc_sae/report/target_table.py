"""One target's table, with what the report needs to name it."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pymc_sae.estimation.results.record import TableRecord, stored_record
from pymc_sae.estimation.targets.measures import SHOWN_AS_PERCENTAGES
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.estimation.targets.target import Target
from pymc_sae.report.target_words import target_words
from pymc_sae.sampling.run import Run


@dataclass(frozen=True)
class TargetTable:
    """What the sections of levels and of changes share."""

    run: Run
    name: str
    table: pd.DataFrame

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
        return self.record.scales.get(self.name, "")

    @cached_property
    def words(self) -> tuple[str, str]:
        """The heading, and what the target means."""
        if self.target is None:
            return self.name, ""
        return target_words(self.run, self.name, self.target, self.scale)

    @property
    def is_share(self) -> bool:
        """Whether its values are shown as percentages."""
        return self.target is not None and self.target.kind in SHOWN_AS_PERCENTAGES

    @property
    def label_columns(self) -> list[str]:
        """The headings of the columns that name a group."""
        return list(map(str, self.table.index.names))
