"""From the labels of periods to their places in time."""

import calendar
import re
from collections.abc import Callable, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats

Reader = Callable[[str], float | None]

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_GAP = r"[-_/.:, ]*"
# Quarters are trimesters, and halves are semesters, in much of the world.
_PARTS_OF_A_YEAR = {"q": 4, "t": 4, "h": 2, "s": 2, "m": 12, "w": 53}
_PART = rf"(?P<letter>[{''.join(_PARTS_OF_A_YEAR)}]){_GAP}(?P<number>\d\d?)"
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAYS_IN_A_YEAR = 365.2425


def _in_year(year: str, number: int, n_parts: int) -> float | None:
    return int(year) + (number - 1) / n_parts if 1 <= number <= n_parts else None


def _lettered_part(text: str) -> float | None:
    """Read 2023Q1, Q1 2023, 2023-M07 or 2023-W05."""
    found = re.fullmatch(_YEAR + _GAP + _PART, text) or re.fullmatch(_PART + _GAP + _YEAR, text)
    if not found:
        return None
    return _in_year(found["year"], int(found["number"]), _PARTS_OF_A_YEAR[found["letter"]])


def _numbered_part(pattern: str, n_parts: int) -> Reader:
    def read(text: str) -> float | None:
        found = re.fullmatch(pattern, text)
        return _in_year(found["year"], int(found["number"]), n_parts) if found else None

    return read


def _named_month(text: str) -> float | None:
    """Read Jan 2023 or 2023 January."""
    month = rf"(?P<month>{'|'.join(_MONTH_NAMES)})[a-z]*"
    found = re.fullmatch(month + _GAP + _YEAR, text) or re.fullmatch(_YEAR + _GAP + month, text)
    return _in_year(found["year"], _MONTH_NAMES.index(found["month"]) + 1, 12) if found else None


def _span_of_years(text: str) -> float | None:
    """Read 2015/16 or 2015-2019, as its middle."""
    found = re.fullmatch(_YEAR + r" ?[-/\N{EN DASH}] ?(?P<end>\d\d|\d{4})", text)
    if not found:
        return None
    start = int(found["year"])
    length = (int(found["end"]) - start) % 10 ** len(found["end"])
    return start + length / 2


def _in_years(moment: datetime) -> float:
    seconds = calendar.timegm(moment.utctimetuple())
    return 1970 + seconds / (86_400 * _DAYS_IN_A_YEAR)


def _iso_date(text: str) -> float | None:
    """Read 2023-01-31, with any time of day. Of a range of dates, the first counts."""
    found = re.match(_YEAR + r"(?:[-/.]\d\d?[-/.]\d\d?|\d{4}$)", text)
    if not found:
        return None
    start = text.split("/")[0] if "-" in found[0] else text
    moment = pd.to_datetime(start.upper(), yearfirst=True, errors="coerce", format="ISO8601")
    return None if moment is pd.NaT else _in_years(moment.to_pydatetime())


def _date_ending_in_year(first_two: str) -> Reader:
    def read(text: str) -> float | None:
        try:
            return _in_years(datetime.strptime(re.sub(r"[-.]", "/", text), f"{first_two}/%Y"))
        except ValueError:
            return None

    return read


def _number(text: str) -> float | None:
    return float(text) if re.fullmatch(r"-?\d+(?:\.\d+)?", text) else None


def _read_all(read: Reader, texts: Sequence[str]) -> Floats | None:
    times = [read(text) for text in texts]
    return None if None in times else np.array(times, float)


def _day_or_month_first(texts: Sequence[str]) -> Floats | None:
    """Read dates such as 01/04/2023, unless the two ways of reading them differ in their order."""
    readings = [_read_all(_date_ending_in_year(form), texts) for form in ("%d/%m", "%m/%d")]
    possible = [times for times in readings if times is not None]
    if len({tuple(np.argsort(times)) for times in possible}) != 1:
        return None
    return min(possible, key=lambda times: np.ptp(np.diff(np.sort(times))) if len(times) > 1 else 0)


def _numbered_rounds(texts: Sequence[str]) -> Floats | None:
    """Read wave 1, wave 2 and so on, which differ only in one number."""
    if len({re.sub(r"\d+", "0", text) for text in texts}) > 1:
        return None
    numbers = np.array([list(map(float, re.findall(r"\d+", text))) for text in texts])
    varying = np.flatnonzero(np.ptp(numbers, axis=0))
    return numbers[:, varying[0]] if len(varying) == 1 else None


# Months and quarters that are written as whole numbers come before numbers, since 202301 follows
# 202212 as closely as that follows 202211.
_READERS = (
    _lettered_part,
    _numbered_part(_YEAR + r"[-/]?(?P<number>\d\d)", 12),
    _numbered_part(r"(?P<number>\d\d?)[-/]" + _YEAR, 12),
    _numbered_part(_YEAR + r"(?P<number>\d)", 4),
    _named_month,
    _span_of_years,
    _iso_date,
    _number,
)


def times_of(labels: Sequence[str]) -> Floats | None:
    """Give each label's time, or None if they are not all of one known kind."""
    texts = [label.strip().lower() for label in labels]
    for read in _READERS:
        times = _read_all(read, texts)
        if times is not None:
            return times
    times = _day_or_month_first(texts)
    return _numbered_rounds(texts) if times is None else times
