"""``python -m benchmarks.one_area_table JOB AREAS ARGUMENT``: time one area-level job."""

import importlib
import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.measuring import Measurement, measure, send

_N_COVARIATES = 8
RIGHT_SIDE = " + ".join(f"x{k}" for k in range(_N_COVARIATES))


def table_of_rates(n_areas: int) -> pd.DataFrame:
    """Simulate direct rates from about 18 units an area, as a household survey gives."""
    rng = np.random.default_rng(n_areas)
    x = rng.normal(size=(n_areas, _N_COVARIATES)) + rng.normal(size=(n_areas, 1))
    log_odds = -1 + x @ np.linspace(0.2, -0.05, _N_COVARIATES) + rng.normal(0, 0.4, n_areas)
    n = 2 + rng.negative_binomial(2, 1 / 9, n_areas)
    successes = rng.binomial(n, 1 / (1 + np.exp(-log_odds)))
    rate = successes / n
    table = pd.DataFrame(x, columns=RIGHT_SIDE.split(" + "))
    table = table.assign(area=np.arange(n_areas), successes=successes, n=n, rate=rate)
    return table.assign(
        se=np.sqrt(rate * (1 - rate) / (n - 1)), N=n * rng.integers(20, 200, n_areas)
    )


def _import_seconds(*modules: str) -> Measurement:
    _, measurement = measure(lambda: [importlib.import_module(name) for name in modules])
    return {"imports": measurement["wall"]}


def ours(table: pd.DataFrame, model: str) -> Measurement:
    """Prepare, fit until the checks pass, and estimate every area with its verdict."""
    imports = _import_seconds("pymc_sae.fitting", "nutpie")
    import pymc_sae as sae

    def job() -> object:
        formula = f"rate ~ {RIGHT_SIDE}"
        data = sae.prepare_areas(formula, table, area="area", se="se", n="n", size="N")
        fit = sae.fit(data, model, random_seed=1, progressbar=False)
        fit.estimates()
        return fit.diagnostics

    diagnostics, measurement = measure(job)
    if not diagnostics.ok:
        raise RuntimeError(repr(diagnostics))
    return {**measurement, **imports, **_worst(diagnostics.table)}


def bambi(table: pd.DataFrame, inference_method: str) -> Measurement:
    """Fit the binomial regression with area effects, once. Its checks are not timed."""
    options = {} if inference_method == "default" else {"inference_method": inference_method}

    imports = _import_seconds("bambi", "arviz", *(["nutpie"] if options else []))
    import arviz as az
    import bambi as bmb

    def job() -> object:
        formula = f"p(successes, n) ~ {RIGHT_SIDE} + (1 | area)"
        model = bmb.Model(formula, table.astype({"area": "category"}), family="binomial")
        return model.fit(chains=4, random_seed=1, progressbar=False, **options)

    trace, measurement = measure(job)
    checks = az.summary(trace, kind="diagnostics", round_to="none")
    return {**measurement, **imports, **_worst(checks)}


def _worst(table: pd.DataFrame) -> Measurement:
    least_ess = table[["ess_bulk", "ess_tail"]].min(axis=None)
    return {"r_hat": float(table["r_hat"].max()), "ess": float(least_ess)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, n_areas, argument = sys.argv[1:]
    send({"ours": ours, "bambi": bambi}[name](table_of_rates(int(n_areas)), argument))
