"""A label is drawn in whichever of the machine's fonts has its letters."""

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import pymc_sae as sae
from pymc_sae._runtime.present import fonts
from tests.support import from_tables, simulated_tables

# For private use, so that no font of the machine's has them.
IN_OUR_FONT, IN_NO_FONT = "\U0010fff0", "\U0010fff1"


@pytest.fixture
def installed_font(tmp_path, monkeypatch):
    """Install a font after matplotlib has made its list. Its one letter is a solid block."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in ((0, 800), (1000, 800), (1000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    font = FontBuilder(1000)
    font.setupGlyphOrder([".notdef", "block"])
    font.setupCharacterMap({ord(IN_OUR_FONT): "block"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "block": pen.glyph()})
    font.setupHorizontalMetrics(dict.fromkeys([".notdef", "block"], (1000, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Blocks", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(tmp_path / "blocks.ttf")
    manager = font_manager.fontManager
    usual = [each for each in manager.ttflist if each.name.startswith("DejaVu")]
    monkeypatch.setattr(manager, "ttflist", usual)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "blocks.ttf")])
    for cached in (fonts._installed_families, fonts._family_with):
        cached.cache_clear()
    yield
    for cached in (fonts._installed_families, fonts._family_with):
        cached.cache_clear()


def share_of_ink(letter):
    tables = simulated_tables(m=6)
    named = [each.assign(area=each["area"].astype(str).replace("0", 6 * letter)) for each in tables]
    figure = sae.plots.intervals(sae.direct(from_tables(*named)))
    figure.canvas.draw()
    (label,) = (text for text in figure.axes[0].get_yticklabels() if letter in text.get_text())
    left, bottom, right, top = np.round(label.get_window_extent().extents).astype(int)
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, 0]
    return np.mean(pixels < 60)


@pytest.mark.usefixtures("installed_font")
def test_a_letter_is_drawn_in_the_font_that_has_it():
    assert share_of_ink(IN_OUR_FONT) > 0.5


@pytest.mark.usefixtures("installed_font")
@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_letter_that_no_font_has_gets_one_notice():
    with pytest.warns(sae.DataWarning, match="no font for") as said:
        assert share_of_ink(IN_NO_FONT) < 0.5
    assert sum(each.category is sae.DataWarning for each in said) == 1
