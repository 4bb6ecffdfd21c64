"""Working out a text file's encoding."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from charset_normalizer import from_bytes

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.reading import CODE_PAGE_SAMPLE_CELLS, MIN_VALID_PER_INVALID_CHARACTER
from pymc_sae.errors import DataError

ADVICE = "with encoding= in read_table or TableFile (--encoding on the command line)"

_CHUNK_BYTES = 1 << 20
_START_BYTES = 4096
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 932, 936, 949)]
_FOREIGN_CELL = re.compile(rb'[^,;\t"\r\n]{0,40}[\x80-\xff][^,;\t"\r\n]{0,40}')
# Signs that Western European is the wrong reading: symbols inside words, or runs of accents.
_GARBLED = re.compile(
    r"[A-Za-z][£¥³¹¾¿¼½¬¯]|[£¥³¹¾¼½¬¯][A-Za-z]|[^\x00-\x7f\xa0]{3}|[ŒœŸ][cl]|\ufffd"
)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk


def _is_utf8(file: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for chunk in _chunks(file):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _refuse_damaged_utf8(file: IO[bytes], title: str) -> None:
    """Refuse UTF-8 with stray bytes, since a code page would garble every accent in it."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    lines = 0
    n_valid = 0  # characters beyond ASCII
    for chunk in _chunks(file):
        text = decoder.decode(chunk)
        n_invalid = text.count("\ufffd")
        n_ascii = len(text.encode("ascii", "ignore"))
        n_valid += len(text) - n_ascii - n_invalid
        if n_invalid and n_valid > MIN_VALID_PER_INVALID_CHARACTER * n_invalid:
            line = lines + text.count("\n", 0, text.index("\ufffd")) + 1
            raise DataError(
                f"Line {line:,} of {title} has bytes that are not UTF-8, though the rest is. "
                f"Retype that line or, if the file is in another encoding, name it {ADVICE}."
            )
        if n_invalid:
            return
        lines += text.count("\n")


def _code_page(file: IO[bytes], title: str) -> str:
    """Guess the Windows code page: Western European, unless that reads as garbled."""
    _refuse_damaged_utf8(file, title)
    chunk = next(chunk for chunk in _chunks(file) if not chunk.isascii())
    cells = list(dict.fromkeys(_FOREIGN_CELL.findall(chunk)))[:CODE_PAGE_SAMPLE_CELLS]
    words = b"\n".join(cells)
    page = "cp1252"
    if _GARBLED.search(words.decode(page, errors="replace")):
        other_pages = [other for other in _CODE_PAGES if other != page]
        best = from_bytes(words, cp_isolation=other_pages).best()
        if best is None:
            raise DataError(f"The encoding of {title} is not clear. Name it {ADVICE}.")
        page = best.encoding
    # Code pages cannot be told apart for certain, so the user sees what the guess gives.
    notify(
        f"Reading {title} as the Windows code page {page}, which gives "
        f"{quoted(cells[0].decode(page, errors='replace'))}. If that is garbled, name the "
        f"encoding {ADVICE}."
    )
    return page


def _utf16_byte_order(start: bytes) -> str | None:
    """Recognise UTF-16 with no mark: its ASCII characters put zeros in alternate bytes."""
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    zeros_are_common = more > len(start) / 8
    zeros_alternate = fewer < more / 8
    if not (zeros_are_common and zeros_alternate):
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def detect_encoding(file: IO[bytes], title: str) -> str:
    """Go by a byte-order mark, then UTF-16's zero bytes, then UTF-8, then a Windows code page."""
    start = file.read(_START_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    utf16 = _utf16_byte_order(start)
    if utf16:
        return utf16
    if b"\0" in start:
        raise DataError(
            f"Cannot read {title}: it is not CSV, TSV, Excel, Parquet, Stata, SPSS or SAS."
        )
    return "utf-8" if _is_utf8(file) else _code_page(file, title)
