"""Finding a table's columns in the names of coefficients."""

import re
from collections.abc import Callable, Sequence


def _pattern(columns: Sequence[str]) -> re.Pattern[str]:
    """Match a level in brackets, or a column as a whole word that is no attribute or function."""
    longest_first = sorted(columns, key=len, reverse=True)  # so "age group" is not taken for "age"
    names = "|".join(map(re.escape, longest_first)) or "(?!)"
    return re.compile(rf"(?<![\w.])`?(?P<column>{names})`?(?![\w.(])|\[.*?\]")


def mentioned_columns(name: str, columns: Sequence[str]) -> list[str]:
    """List those of some columns that a coefficient's name has as variables, in their order."""
    found = {match["column"] for match in _pattern(columns).finditer(name)}
    return [column for column in columns if column in found]


def with_columns_replaced(name: str, columns: Sequence[str], replace: Callable[[str], str]) -> str:
    """Rewrite each column in a coefficient's name."""
    return _pattern(columns).sub(
        lambda match: replace(match["column"]) if match["column"] else match[0], name
    )
