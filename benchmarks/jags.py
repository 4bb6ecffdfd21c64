"""GDM as one would write it in JAGS, run through its command line."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import Case

# With total = s1 + s2 and share = s1 / total, the prior (s1 + s2)^-2 is flat on (log total, share).
_MODEL = """
model {
  for (j in 1:n) {
    z[j] ~ dbern(p)
    y[j] ~ dnorm(inprod(x[j, ], beta) + v[area[j]], z[j] / s1 + (1 - z[j]) / s2)
  }
  for (i in 1:m) {
    v[i] ~ dnorm(0, 1 / sigma2_v)
    theta[i] <- inprod(means[i, ], beta) + v[i]
  }
  for (k in 1:q) { beta[k] ~ dnorm(0, 1.0E-10) }
  sigma2_v ~ dunif(0, 1.0E6)
  log_total ~ dunif(-20, 20)
  share ~ dunif(0, 1)
  s1 <- exp(log_total) * share
  s2 <- exp(log_total) * (1 - share)
  p ~ dunif(0.5, 1)
}
"""


def _dump(values: dict[str, object]) -> str:
    lines = []
    for name, value in values.items():
        array = np.asarray(value)
        text = f"c({', '.join(map(repr, array.ravel(order='F').tolist()))})"
        if array.ndim == 2:
            text = f"structure({text}, .Dim = c{array.shape})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def sample_theta(case: Case, tune: int, draws: int, *, glm: bool) -> np.ndarray:
    """Run one chain from least squares, which spares it a long burn-in. Give (1, draw, area)."""
    x, means = (
        np.c_[np.ones(len(table)), table[case.covariates]] for table in (case.sample, case.means)
    )
    y = case.sample["y"].to_numpy()
    beta = np.linalg.lstsq(x, y)[0]
    spread = np.var(y - x @ beta)
    data = {
        "n": len(y),
        "m": len(means),
        "q": len(beta),
        "x": x,
        "y": y,
        "means": means,
        "area": case.sample["area"] + 1,
    }
    start = {
        "beta": beta,
        "sigma2_v": spread / 4,
        "log_total": np.log(4 * spread),
        "share": 0.1,
        "p": 0.8,
    }
    script = [
        *(["load glm"] if glm else []),
        *('model in "model"', 'data in "data"', "compile", 'parameters in "start"', "initialize"),
        *(f"update {tune}", "monitor theta", f"update {draws}", "coda theta", "exit"),
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        seed = '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n'
        files = {
            "model": _MODEL,
            "data": _dump(data),
            "start": _dump(start) + seed,
            "script": "\n".join(script) + "\n",
        }
        for file, text in files.items():
            (folder / file).write_text(text)
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(len(means), draws).T[None]
