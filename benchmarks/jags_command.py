"""Running one chain of any model through JAGS's command line."""

import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np


def _dump(values: Mapping[str, object]) -> str:
    """Write values as R would."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value)
        text = f"c({', '.join(map(repr, array.ravel(order='F').tolist()))})"
        if array.ndim == 2:
            text = f"structure({text}, .Dim = c{array.shape})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def run_chain(
    model: str,
    data: Mapping[str, object],
    start: Mapping[str, object],
    monitored: Sequence[str],
    *,
    tune: int,
    draws: int,
    seed: int = 1,
    glm: bool = False,
) -> dict[str, np.ndarray]:
    """Return the draws of each monitored element, under a name such as ``v[3]``."""
    script = [
        *(["load glm"] if glm else []),
        *('model in "model"', 'data in "data"', "compile", 'parameters in "start"', "initialize"),
        f"update {tune}",
        *(f"monitor {name}" for name in monitored),
        *(f"update {draws}", "coda *", "exit"),
    ]
    generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n'
    files = {
        "model": model,
        "data": _dump(data),
        "start": _dump(start) + generator,
        "script": "\n".join(script) + "\n",
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in files.items():
            (folder / file).write_text(text)
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        index = (folder / "CODAindex.txt").read_text().splitlines()
        values = np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(len(index), draws)
    return {line.split()[0]: chain for line, chain in zip(index, values, strict=True)}
