import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

import pymc_sae as sae
from tests.support import country_fit


def test_a_report_without_microdata_and_of_several_targets(tmp_path):
    fit = country_fit()
    sae.write_report(
        fit,
        tmp_path / "r.html",
        fit.estimates({"Poor": "poverty_rate(9000)", "Income": "mean"}, by="province"),
        microdata=False,
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("Northwest") == 2
    assert "Outliers" not in page
    assert "Direct" not in page


@pytest.mark.parametrize("size", ["awkward", "thousand"])
def test_the_report_in_a_real_browser(size, request, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )
    fit, path = request.getfixturevalue(size), tmp_path / "report.html"
    sae.write_report(fit, path, fit.estimates("mean"), title="<b>Title</b>")
    assert not re.search(r'(src|href)="(?!data:|#)', path.read_text(encoding="utf-8"))
    # The report allows no script of its own, so a page that frames it does the measuring.
    (tmp_path / "frame.html").write_text(
        """<meta charset="utf-8"><pre id="out"></pre><iframe src="report.html" width="420" onload="
        const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
        out.textContent = encodeURIComponent(JSON.stringify({
          title: page.querySelector('h1').textContent, scripts: page.scripts.length,
          labels: all('.estimates tbody th').map(cell => cell.textContent),
          images: all('img').map(image => image.naturalWidth),
          overflow: all('html')[0].scrollWidth - all('html')[0].clientWidth}))"></iframe>"""
    )
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        browser,
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "frame.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout
    seen = json.loads(unquote(re.search('"out">(.*?)</pre>', dom)[1]))
    assert seen["labels"] == list(map(str, fit.data.areas))
    assert (seen["title"], seen["scripts"], seen["overflow"]) == ("<b>Title</b>", 0, 0)
    assert len(seen["images"]) >= 5
    assert min(seen["images"]) > 500
