"""The report's summary of the whole release: its overall figures, and what the model has gained."""

from typing import Any

from pymc_sae.estimation.results.record import record_of
from pymc_sae.report.numbers import number
from pymc_sae.report.target_sections import Section


def overall_rows(sections: list[Section]) -> list[tuple[str, list[str]]]:
    """Give each target's overall figures once, unless its levels disagree on them."""
    by_target: dict[str, list[Section]] = {}
    for section in sections:
        by_target.setdefault(section.name, []).append(section)
    rows: list[tuple[str, list[str]]] = []
    for of_target in by_target.values():
        # A table of the whole population is itself the figure, from more draws than any other.
        sources = [section for section in of_target if section.is_overall] or of_target
        figures = [section.overall(sources[0].write) for section in sources]
        if all(each == figures[0] for each in figures):
            rows += figures[0].items()
            continue
        for section, each in zip(sources, figures, strict=True):
            rows += [(f"{name} ({section.level_title})", cells) for name, cells in each.items()]
    return rows


def gain_rows(sections: list[Section]) -> list[dict[str, Any]]:
    """Give a row for each table that has direct estimates to compare with."""
    rows = []
    for section in sections:
        gain = section.level.gain
        if gain is None:
            continue
        has_passed = record_of(section.table).may_publish
        rows.append(
            {
                "heading": section.heading,
                "numbers": [
                    number(gain.n_rows, 0),
                    number(gain.error_ratio, 2),
                    f"{gain.n_direct:,} ({gain.n_direct_without_caution:,})",
                    f"{gain.n_model:,} ({gain.n_model_without_caution:,})",
                    f"{gain.n_model - gain.n_direct:+,}" if gain.n_model != gain.n_direct else "0",
                ],
                "words": gain.words(has_passed),
                "has_passed": has_passed,
            }
        )
    return rows
