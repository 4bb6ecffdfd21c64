"""An MkDocs hook that runs each page's examples, and puts their real output under them.

A warning from the package fails the build, unless the example says "# This warns".
"""

import base64
import contextlib
import io
import re
import shlex
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd

import pymc_sae as sae
from pymc_sae.cli.main import main

_JOB = 'toml title="job.toml"'  # such an example is written to that file
_EXAMPLE = re.compile(rf"^```(python|sh|{_JOB})\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_WARNS = "# This warns"


def _run_commands(code: str) -> None:
    for line in code.replace("\\\n", " ").splitlines():
        if status := main([*shlex.split(line, comments=True)[1:], "--quiet"]):
            raise RuntimeError(f"{line} ended with {status}")


def _figures() -> str:
    images = ""
    for number in plt.get_fignums():
        image = io.BytesIO()
        plt.figure(number).savefig(image, format="png", dpi=100)
        encoded = base64.b64encode(image.getvalue()).decode()
        images += f'\n\n<img alt="The example\'s plot" src="data:image/png;base64,{encoded}">'
    plt.close("all")
    return images


def _with_output(example: re.Match[str], names: dict[str, Any]) -> str:
    language, code = example.groups()
    if language == _JOB:
        Path("job.toml").write_text(code, encoding="utf-8")
        return example[0]
    if language == "sh" and not code.startswith("pymc-sae "):
        return example[0]
    out = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with warnings.catch_warnings(record=True) as said, contextlib.redirect_stdout(out):
        warnings.simplefilter("always" if _WARNS in code else "error", sae.SAEWarning)
        exec(code, names) if language == "python" else _run_commands(code)
    ours = [own for own in said if issubclass(own.category, sae.SAEWarning)]
    if _WARNS in code and not ours:
        raise RuntimeError(f"This example should warn:\n{code}")
    text = "".join(f"{own.category.__name__}: {own.message}\n" for own in ours)
    text += out.buffer.getvalue().decode()
    return example[0] + f'\n\n```{{.text title="Output"}}\n{text}```' * bool(text) + _figures()


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Run a page's examples in order, in an empty folder."""
    matplotlib.use("Agg")
    names: dict[str, Any] = {}
    wide = pd.option_context(
        "display.width", 110, "display.max_columns", 20, "display.precision", 3
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        return _EXAMPLE.sub(lambda example: _with_output(example, names), markdown)
