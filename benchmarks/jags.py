"""GDM as one would write it in JAGS."""

import numpy as np

from benchmarks.cases import Case
from benchmarks.jags_command import run_chain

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
    theta = run_chain(_MODEL, data, start, ["theta"], tune=tune, draws=draws, glm=glm)
    return np.column_stack(list(theta.values()))[None]
