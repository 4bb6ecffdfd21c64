"""A row is named as the user's own program shows it, and a key as it was typed."""

import re

import pandas as pd
import pyreadstat
import pytest

import pymc_sae as sae
from tests.diagnostics.faults import changed, prepared, world
from tests.support import quick

# How to write each format, and the number that its program gives the first unit.
FORMATS = {
    "dta": (lambda table, path: table.to_stata(path, write_index=False), 1),
    "sav": (lambda table, path: pyreadstat.write_sav(table, str(path)), 1),
    "xlsx": (lambda table, path: table.to_excel(path, index=False, startrow=3), 5),
    "csv": (lambda table, path: table.to_csv(path, index=False), 2),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
@pytest.mark.usefixtures("blank_pictures")
def test_every_output_names_the_row_that_the_program_shows(suffix, tmp_path):
    (write, first), (sample, census) = FORMATS[suffix], world(size=40)
    paths = [tmp_path / f"{name}.{suffix}" for name in ("sample", "census")]
    write(changed(sample, "income", [70], lambda y: 1000 * y), paths[0])
    write(changed(census, "age", [10], lambda _: 999), paths[1])
    quick(data := prepared(*paths), draws=600).save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc", data=data)

    found = " ".join(sae.verdict(fit.estimates("mean", max_draws=100)).findings)
    assert f"value in row {first + 70} stands" in found
    assert f"census unit (row {first + 10})" in found
    assert f"row {first + 70})" in fit.estimates("mean", errors="sample").attrs["note"]
    assert fit.outliers()["residual"].idxmax() == 70  # as read_table would index it
    sae.export(sae.load(tmp_path / "fit.nc"), tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx", "Outliers")["row"][0] == first + 70


def test_a_whole_number_key_has_no_decimal_point(tmp_path):
    sample, census = (table.astype({"id": float, "area": float}) for table in world(size=40))
    sae.write_report(quick(prepared(sample, census, unit="id"), draws=600), tmp_path / "r.html")
    labels = re.findall(r'class="text"[^>]*>([\d.]+)<', (tmp_path / "r.html").read_text("utf-8"))
    assert len(labels) > 30
    assert all(map(str.isdecimal, labels))
