"""Working out a text file's encoding."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from charset_normalizer import from_bytes

from pymc_sae._runtime.present.text import notify, quoted
from pymc_sae.errors import DataError

ADVICE = "with encoding= in read_table or TableFile (--encoding on the command line)"

_MARKS = (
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
    while chunk := file.read(1 << 20):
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
    lines = sound = 0
    for chunk in _chunks(file):
        text = decoder.decode(chunk)
        stray = text.count("\ufffd")
        sound += len(text) - len(text.encode("ascii", "ignore")) - stray
        if stray and sound > 2 * stray:
            line = lines + text.count("\n", 0, text.index("\ufffd")) + 1
            raise DataError(
                f"Line {line:,} of {title} has bytes that are not UTF-8, though the rest is. "
                f"Retype that line or, if the file is in another encoding, name it {ADVICE}."
            )
        if stray:
            return
        lines += text.count("\n")


def _code_page(file: IO[bytes], title: str) -> str:
    _refuse_damaged_utf8(file, title)
    chunk = next(chunk for chunk in _chunks(file) if not chunk.isascii())
    cells = list(dict.fromkeys(_FOREIGN_CELL.findall(chunk)))[:500]
    words = b"\n".join(cells)
    page = "cp1252"
    if _GARBLED.search(words.decode(page, errors="replace")):
        best = from_bytes(words, cp_isolation=[p for p in _CODE_PAGES if p != page]).best()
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


def detect_encoding(file: IO[bytes], title: str) -> str:
    """Go by a byte-order mark, then UTF-16's zero bytes, then UTF-8, then a Windows code page."""
    start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise DataError(
            f"Cannot read {title}: it is not CSV, TSV, Excel, Parquet, Stata, SPSS or SAS."
        )
    return "utf-8" if _is_utf8(file) else _code_page(file, title)
