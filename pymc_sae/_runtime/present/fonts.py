"""Drawing labels in any script, with whichever of the machine's fonts has their letters."""

import functools
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing

_REGULAR_WEIGHT = 400
_MISSING_GLYPH = r"Glyph \d+ .* missing from|Matplotlib currently does not support"


@functools.cache
def _letters_of(path: str) -> frozenset[int]:
    """Return the code points that a font draws. One of coloured bitmaps draws none here."""
    try:
        font = FT2Font(path)
        return frozenset(font.get_charmap()) if font.scalable else frozenset()
    except (OSError, RuntimeError):
        return frozenset()


@functools.cache
def _installed_families() -> list[str]:
    """List the machine's font families, the plainest first."""
    manager = font_manager.fontManager
    # Matplotlib's list is made once, and lacks any font that was installed later.
    for path in sorted(
        set(font_manager.findSystemFonts()) - {each.fname for each in manager.ttflist}
    ):
        with suppress(Exception):  # FreeType raises many types on a font that it cannot use
            manager.addfont(path)
    upright = (each for each in manager.ttflist if each.style == "normal")
    names = {each.name for each in upright if each.weight in (_REGULAR_WEIGHT, "normal")}
    # A font of last resort has a placeholder for every letter.
    usable = (name for name in names if not name.replace(" ", "").startswith("LastResort"))
    return sorted(usable, key=lambda name: ("Sans" not in name, "Mono" in name, len(name), name))


def _path_of(family: str | list[str]) -> str:
    families = [family] if isinstance(family, str) else family
    return str(font_manager.findfont(font_manager.FontProperties(family=families)))


@functools.cache
def _family_with(letter: str) -> str | None:
    """Find a font that has a letter."""
    families = _installed_families()
    return next((name for name in families if ord(letter) in _letters_of(_path_of(name))), None)


def add_fallback_fonts(text: Text) -> set[str]:
    """Give a text the further fonts that it needs. Return the letters that no font has."""
    if text.get_text().isascii():
        return set()
    families = list(text.get_fontfamily())
    lacking = set()
    for letter in dict.fromkeys(text.get_text()):
        is_invisible = unicodedata.category(letter) in ("Cc", "Cf")
        if is_invisible or any(ord(letter) in _letters_of(_path_of(name)) for name in families):
            continue
        family = _family_with(letter)
        if family is None:
            lacking.add(letter)
        else:
            families.append(family)
    text.set_fontfamily(families)
    return lacking


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """Silence matplotlib's warning for each letter that no font has. A figure gives one for all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSING_GLYPH, UserWarning)
        yield


class AnyScriptFigure(Figure):
    """A figure that finds fonts for its labels before it is drawn."""

    _has_given_notice = False

    def draw(self, renderer: Any) -> None:
        """Draw it, and give notice of any letters that no font has."""
        lacking = sorted(set().union(*map(add_fallback_fonts, self.findobj(Text))))
        if lacking and not self._has_given_notice:
            self._has_given_notice = True
            notify(
                f"This machine has no font for {listing(lacking)}, so plots show boxes in their "
                "place. Install one for that script, such as a Noto font."
            )
        with without_glyph_warnings():
            super().draw(renderer)

    def get_tightbbox(self, *arguments: Any, **options: Any) -> Any:
        """Measure it, as a notebook does after drawing it."""
        with without_glyph_warnings():
            return super().get_tightbbox(*arguments, **options)
