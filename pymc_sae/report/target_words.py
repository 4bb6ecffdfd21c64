"""Each target's heading in the report, and a sentence on what it means."""

from collections.abc import Iterable

from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.survey import Survey
from pymc_sae.estimation.targets.measures import NUMBER, PER_EXPOSURE, POVERTY
from pymc_sae.estimation.targets.shares import Selection, Value, as_number
from pymc_sae.estimation.targets.target import Target
from pymc_sae.publishing.naming import Naming
from pymc_sae.sampling.run import Run

_WORDS = {
    "theta": ("Model mean", "The mean of {y} that the model expects in each area (theta)."),
    "geometric_mean": ("Geometric mean", "The geometric mean of {y}."),
    "mean": ("Mean", "The mean of {y} over each area's whole population."),
    "total": ("Total", "The total of {y} over each area's whole population."),
    "poverty_rate": ("Poverty rate", "The share of the population whose {y} is below {line}."),
    "poverty_gap": (
        "Poverty gap",
        "The mean shortfall of {y} from {line}, as a share of it. Those above it count as 0.",
    ),
    "poverty_severity": (
        "Poverty severity",
        "The mean squared shortfall of {y} from {line}, as a share of it.",
    ),
    "gini": ("Gini coefficient", "Inequality in {y}, from 0 (none) to 1 (one unit has it all)."),
    "quintile_share": (
        "Quintile share ratio",
        "The total {y} of the highest fifth over that of the lowest fifth.",
    ),
    "theil": ("Theil index", "Inequality in {y}, most sensitive to the top. Equality gives 0."),
    "mean_log_deviation": (
        "Mean log deviation",
        "Inequality in {y}, most sensitive to the bottom. Equality gives 0.",
    ),
    "atkinson": (
        "Atkinson index ({number:g})",
        "Inequality in {y} from 0 to 1, with an aversion to inequality of {number:g}.",
    ),
    PER_EXPOSURE: (
        "Rate per unit of {exposure}",
        "The total of {y} over the total of {exposure}, in each area's whole population.",
    ),
    "quantile": ("{number:.0%} quantile", "The {y} that {number:.0%} of the population is below."),
}
_WORDS_FOR_YES = {
    "mean": ("Share", "The share of each area's whole population whose {y} is {yes}."),
    "total": ("Number", "The number of units in each area whose {y} is {yes}."),
}


_WORDS_FOR_AREAS = {
    "mean": ("{y}", "Each area's value of {y}, from its direct estimate and from the model."),
    "total": ("Total", "Each area's value of {y}, times its population."),
}


def _line_words(naming: Naming, target: Target) -> str:
    if target.relative:
        return f"{100 * target.argument:g}% of the whole population's median"
    if target.line_column:
        return f"their own poverty line ({naming.label(target.line_column)})"
    return f"the line of {target.argument:,.10g}"


def _label(data: Survey, value: Value) -> Value:
    """Give the label of a value that the analyst named by its code."""
    number = as_number(value)
    if isinstance(value, str) or number is None or str(value) in data.labels.values():
        return value
    return data.labels.get(number, value)


def _alternatives(texts: Iterable[str]) -> str:
    *others, last = texts
    return f"{', '.join(others)} or {last}" if others else last


def _selection_words(naming: Naming, kind: str, selection: Selection) -> tuple[str, str]:
    """Word the share or the number of the units that have some values."""
    data = naming.data
    y = data.response.column
    values = [_label(data, value) for value in selection.values]
    in_title = f"with {naming.label(y)} = {_alternatives(map(str, values))}"
    in_sentence = f"whose {naming.in_sentence(y)} is {_alternatives(map(quoted, values))}"
    if kind == NUMBER:
        return f"Number {in_title}", f"The number of units in each area {in_sentence}."
    if selection.among is None:
        return f"Share {in_title}", f"The share of each area's whole population {in_sentence}."
    among = [_label(data, value) for value in selection.among]
    return (
        f"Share {in_title}, among {_alternatives(map(str, among))}",
        f"The share {in_sentence}, among those for whom it is {_alternatives(map(quoted, among))}.",
    )


def _is_named_by_user(name: str, target: Target) -> bool:
    """Tell whether the analyst chose a target's name, which then serves as its heading."""
    selection = target.selection
    if selection is None:
        return not name.startswith((target.kind, "median"))
    if selection.among is not None or len(selection.values) > 1:
        return name != target.definition
    (label,) = selection.values  # which names a category's own target
    return name not in (target.definition, label, f"mean: {label}", f"total: {label}")


def _usual_words(run: Run, naming: Naming, target: Target, scale: str) -> tuple[str, str]:
    data = run.data
    y = data.response.column
    if target.kind == "theta" and not run.family.has_errors:
        return f"Average {scale}", "The model's linear predictor, averaged over each area (theta)."
    if data.is_area_level and target.kind in _WORDS_FOR_AREAS:
        title, meaning = _WORDS_FOR_AREAS[target.kind]
        return title.format(y=naming.label(y)), meaning.format(y=naming.in_sentence(y))
    if target.selection is not None:
        return _selection_words(naming, target.kind, target.selection)
    fields = {
        "number": target.argument,
        "line": _line_words(naming, target),
        "y": scale or naming.in_sentence(y),
        "yes": quoted(data.yes),
        "exposure": naming.in_sentence(data.exposure or ""),
    }
    is_of_yes = data.yes and target.kind in _WORDS_FOR_YES
    title_template, meaning_template = (_WORDS_FOR_YES if is_of_yes else _WORDS)[target.kind]
    title = title_template.format(**fields)
    return f"{title} of {scale}" if scale else title, meaning_template.format(**fields)


def target_words(
    run: Run, naming: Naming, name: str, target: Target, scale: str, has_namesake: bool
) -> tuple[str, str]:
    """Return a target's heading, and what it means. One with a namesake has its line in both."""
    title, meaning = _usual_words(run, naming, target, scale)
    if has_namesake and target.kind in POVERTY:
        title = f"{title} at {_line_words(naming, target)}"
    return name if _is_named_by_user(name, target) else title, meaning
