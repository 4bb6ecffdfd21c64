"""From the ``target`` argument to checked targets. Text is read, and never evaluated."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets import indicator_makers as makers
from pymc_sae.estimation.targets.indicator_makers import Indicator, target_of
from pymc_sae.estimation.targets.measures import NUMBER, POVERTY, SHARE
from pymc_sae.estimation.targets.share_text import QUOTED, read_selection
from pymc_sae.estimation.targets.target import BARE, NAMED, Target

_ARGUMENTS = {
    **dict.fromkeys((*POVERTY, "standard"), "LINE"),
    "quantile": "Q",
    "atkinson": "EPSILON",
    SHARE: "VALUE",
}
_MAKERS = {name: getattr(makers, name) for name in (*BARE, *_ARGUMENTS)}


def read_argument(text: str) -> Any:
    """Read a number, ``of_median(share)``, or a column's name with or without quotes."""
    relative_line = re.fullmatch(r"\s*of_median\((.*)\)\s*", text)
    if relative_line:
        share = relative_line[1]
        return makers.of_median(read_argument(share)) if share.strip() else makers.of_median()
    try:
        return float(text)
    except ValueError:
        is_quoted = re.fullmatch(QUOTED, text.strip())
    try:
        return ast.literal_eval(text.strip()) if is_quoted else text.strip()
    except (SyntaxError, ValueError):
        return text.strip()


def _of_selection(kind: str, argument_text: str) -> Target:
    """Return the share or the number of the units that have some values."""
    selection = read_selection(argument_text)
    if kind == NUMBER and selection.among is not None:
        raise DataError("A number of units has no denominator, so it takes no among=.")
    target = Target("", kind, selection=selection)
    return replace(target, name=target.definition)


def _from_text(text: str) -> Any:
    """Return a named target, an indicator, or the dict of the standard ones."""
    if text in NAMED:
        return Target(text, text)
    call = re.fullmatch(r"(\w+)(?:\((.*)\))?", text)
    if call:
        name = call[1]
        argument_text = (call[2] or "").strip()
        if argument_text and name in (SHARE, NUMBER):
            return _of_selection(name, argument_text)
        if argument_text and name in _ARGUMENTS:
            return _MAKERS[name](read_argument(argument_text))
        if not argument_text and name in (*BARE, "standard"):
            return _MAKERS[name]()
    known = [*NAMED, *BARE, *(f"{name}({argument})" for name, argument in _ARGUMENTS.items())]
    raise DataError(
        f"There is no target {quoted(text)}.{suggestion(text, known)} The targets are "
        f"{listing(known, 20, quote=False)}, and any function f(y, weights)."
    )


def as_target(target: Any) -> Target:
    """Check one target."""
    target = _from_text(target) if isinstance(target, str) else target
    if isinstance(target, Target):
        return target
    if isinstance(target, Indicator):
        return target_of(target)
    if any(target is maker for maker in _MAKERS.values()):
        raise DataError(f"Call {target.__name__}(...) to make the indicator, and pass the result.")
    if isinstance(target, Mapping | list | tuple):
        raise DataError("This takes one target at a time.")
    if not callable(target):
        raise DataError(
            "target must be a name, an indicator or a function f(y, weights), not "
            f"{quoted(target)}."
        )
    return Target(getattr(target, "__name__", "function").strip("<>"), "function", function=target)


def _collected_targets(target: Any) -> list[Target] | None:
    """Return the targets in a dict or in nested lists, or None for a single target."""
    target = _from_text(target) if isinstance(target, str) else target
    if isinstance(target, Mapping):
        return [replace(as_target(item), name=str(name)) for name, item in target.items()]
    if isinstance(target, list | tuple):
        targets = []
        for item in target:
            targets.extend(_collected_targets(item) or [as_target(item)])
        return targets
    return None


def require_distinct_names(targets: list[Target]) -> None:
    """Refuse targets that a table could not tell apart."""
    names = [target.name for target in targets]
    if not names or len(set(names)) < len(names):
        raise DataError(
            f"The targets need distinct names, but have [{listing(names)}]. Name them in a dict."
        )


def as_targets(targets: Any) -> tuple[list[Target], bool]:
    """Check a target, a list of them or a dict of them; also tell whether there were several."""
    checked = _collected_targets(targets)
    if checked is None:
        return [as_target(targets)], False
    require_distinct_names(checked)
    return checked, True
