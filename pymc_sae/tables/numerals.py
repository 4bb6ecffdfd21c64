"""Reading numbers from text, with either decimal mark and any thousands separator."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.constants.reading import MISSING_WORDS

_GROUPERS = "[ '\u00a0\u202f\u2009\u2019]"  # the spaces and apostrophes that separate thousands
_EXPONENT = r"(?:[eE][-+]?\d+)?"


def _thousands_mark(decimal: str) -> str:
    """Return the regular expression of the mark that is not the decimal one."""
    return "," if decimal == "." else r"\."


def _pattern(decimal: str) -> str:
    """Return the regular expression of a number that has this decimal mark."""
    mark = r"\." if decimal == "." else ","
    thousands = _thousands_mark(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{thousands}\d{{3}})+|(?:{_GROUPERS}\d{{3}})+)"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores
    digits = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+){_EXPONENT}"
    return rf"^[-+\x{{2212}}]?(?:{digits}|(?i:inf|infinity))$"


def _flags(array: pa.Array) -> Bools:
    return np.asarray(array.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


@dataclass(frozen=True)
class Numerals:
    """Cells of text that may be numbers; a missing cell is null."""

    text: pa.Array

    @classmethod
    def of(cls, cells: pa.Array) -> "Numerals":
        """Trim the cells, and blank those that say that a number is missing."""
        text = pc.utf8_trim_whitespace(cells)
        missing = pc.is_in(pc.ascii_upper(text), pa.array(MISSING_WORDS, text.type))
        return cls(pc.if_else(missing, None, text))

    @property
    def present(self) -> Bools:
        """Which cells are not missing."""
        return _flags(self.text.is_valid())

    def matches(self, pattern: str) -> Bools:
        """Which cells match a regular expression."""
        return _flags(pc.match_substring_regex(self.text, pattern))

    def readable(self, decimal: str) -> Bools:
        """Which cells are numbers when ``decimal`` is the decimal mark."""
        return self.matches(_pattern(decimal))

    def evidence(self) -> tuple[int, int, str | None]:
        """Count the cells that need a decimal point, and a comma; show one that fits both."""
        marked = Numerals(self.text.filter(pc.match_substring_regex(self.text, "[.,]")))
        fits_point = marked.readable(".")
        fits_comma = marked.readable(",")
        n_points = int((fits_point & ~fits_comma).sum())
        n_commas = int((fits_comma & ~fits_point).sum())
        ambiguous = np.flatnonzero(fits_point & fits_comma)
        example = marked.text[int(ambiguous[0])].as_py() if ambiguous.size else None
        return n_points, n_commas, example

    def values(self, decimal: str) -> tuple[Floats, Bools]:
        """Read the numbers (NaN where there is none), and flag the cells that are not numbers."""
        if decimal == ".":
            try:
                plain = _floats(self.text)
                return plain, np.zeros(len(plain), dtype=bool)
            except pa.ArrowInvalid:
                pass
        readable = self.readable(decimal)
        text = pc.if_else(pa.array(readable), self.text, None)
        text = pc.replace_substring_regex(text, f"{_GROUPERS}|{_thousands_mark(decimal)}", "")
        text = pc.replace_substring(text, ",", ".")
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        return _floats(text), self.present & ~readable


def _floats(text: pa.Array) -> Floats:
    return np.array(text.cast(pa.float64()).to_numpy(zero_copy_only=False))


def looks_numeric(cells: list[str]) -> Bools:
    """Which cells are numbers under either decimal mark."""
    numerals = Numerals.of(pa.array(cells, pa.string()))
    return numerals.readable(".") | numerals.readable(",")


def looks_missing(cells: list[str]) -> Bools:
    """Which cells are empty, or say that a number is missing."""
    return ~Numerals.of(pa.array(cells, pa.string())).present
