"""From --label to the words that readers see for columns."""

from argparse import Namespace
from collections.abc import Sequence

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted, suggestion
from pymc_sae.cli.levels import Levels
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.target import Target
from pymc_sae.tables.labels import JOINT, loose_name


def named_labels(options: Namespace) -> dict[str, str]:
    """Return the words that --label gives to columns."""
    labels = {}
    for text in options.label or ():
        column, _, label = map(str.strip, text.partition("="))
        if not (column and label):
            raise DataError(f"--label takes COL=TEXT, as in 'inc=Income', not {quoted(text)}.")
        labels[column] = label
    return labels


def _shown_columns(survey: Survey, levels: Levels, targets: Sequence[Target]) -> list[str]:
    """List the names that a label can replace."""
    formula = survey.parsed_formula
    names = [formula.response.column, *formula.columns, survey.exposure]
    names += [survey.origin.census_weights, *survey.areas.labels.names, *levels.by]
    names += [name for groups in levels.groups.values() for name in groups.labels.names]
    names += [target.line_column for target in targets]
    whole = [str(name) for name in names if name]
    return [*whole, *(part for name in whole for part in name.split(JOINT))]


def check_labels(
    options: Namespace, survey: Survey, levels: Levels, targets: Sequence[Target]
) -> None:
    """Warn of a label that has no column to go on, as when the column is misspelt."""
    shown = [*_shown_columns(survey, levels, targets), *(options.benchmark_by or ())]
    for column in named_labels(options):
        if loose_name(column) not in map(loose_name, shown):
            notify(
                f"--label names {quoted(column)}, which is not a column that this release shows."
                f"{suggestion(column, shown)}"
            )
