"""Reading numbers from text, with either decimal mark and any thousands separator."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pymc_sae._runtime.arrays import Bools, Floats

MISSING_WORDS = ("", "NA", "N/A", ".", "#N/A", "NAN", "NULL")

_GROUPERS = "[ '\u00a0\u202f\u2009\u2019]"
_EXPONENT = r"(?:[eE][-+]?\d+)?"


def _pattern(decimal: str) -> str:
    mark, other = (r"\.", ",") if decimal == "." else (",", r"\.")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:{_GROUPERS}\d{{3}})+)"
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
        point, comma = marked.readable("."), marked.readable(",")
        either = np.flatnonzero(point & comma)
        example = marked.text[int(either[0])].as_py() if either.size else None
        return int((point & ~comma).sum()), int((comma & ~point).sum()), example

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
        text = pc.replace_substring_regex(
            text, _GROUPERS + ("|," if decimal == "." else r"|\."), ""
        )
        text = pc.replace_substring(pc.replace_substring(text, ",", "."), "\u2212", "-")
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
