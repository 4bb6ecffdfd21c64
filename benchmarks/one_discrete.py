"""``python -m benchmarks.one_discrete JOB ARGUMENT...``: time a discrete fit, or some cells."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import pandas as pd

import pymc_sae as sae
from benchmarks.cell_surveys import CELLS_IN_AN_AREA, RIGHT_SIDE, survey_of_cells, table_of_cells
from benchmarks.measuring import Measurement, measure, send
from pymc_sae.sampling.convergence import worst_measures

# By family: the response, and Bambi's name for the family.
FAMILIES = {
    "logistic": ("yes", "bernoulli"),
    "negative_binomial": ("visits", "negativebinomial"),
    "multinomial": ("status", "categorical"),
}
PEOPLE_IN_A_CELL = (10, 10_000)
_ROWS_IN_AN_AREA = 25
_PREDICTED_DRAWS = 1000  # for either census, whatever its default would be
_POVERTY_LINE = 6000


def _prepared(response: str, sample: pd.DataFrame, cells: pd.DataFrame) -> sae.SAEData:
    formula = f"{response} ~ {RIGHT_SIDE}"
    return sae.prepare(formula, sample, area="area", census=cells, count="people")


def _tables(rows: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    cells = table_of_cells(rows // _ROWS_IN_AN_AREA, 1000 * rows)
    return survey_of_cells(cells, rows), cells


def ours(family: str, rows: str, model: str) -> Iterator[Measurement]:
    """Prepare, and fit until the checks pass."""
    response, _ = FAMILIES[family]
    tables = _tables(int(rows))
    fit, measurement = measure(
        lambda: sae.fit(_prepared(response, *tables), model, random_seed=1, progressbar=False)
    )
    if not fit.diagnostics.ok:
        raise RuntimeError(repr(fit.diagnostics))
    if fit._run.family.name not in (family, "bernoulli"):
        raise RuntimeError(f"{model} chose the family {fit._run.family.name}")
    r_hat, ess = worst_measures(fit.diagnostics)
    yield {**measurement, "r_hat": r_hat, "ess": ess}


def bambi(family: str, rows: str, inference_method: str) -> Iterator[Measurement]:
    """Fit the regression with area effects, once. Its checks are not timed."""
    import arviz as az
    import bambi as bmb

    response, bambi_family = FAMILIES[family]
    sample = _tables(int(rows))[0].astype({"area": "category", "status": "category"})
    options = {} if inference_method == "default" else {"inference_method": inference_method}

    def job() -> object:
        model = bmb.Model(f"{response} ~ {RIGHT_SIDE} + (1 | area)", sample, family=bambi_family)
        return model.fit(chains=4, random_seed=1, progressbar=False, **options)

    trace, measurement = measure(job)
    table = az.summary(trace, kind="diagnostics", round_to="none")
    least_ess = table[["ess_bulk", "ess_tail"]].min(axis=None)
    yield {**measurement, "r_hat": float(table["r_hat"].max()), "ess": float(least_ess)}


def cells(response: str, n_cells: str, turns: str) -> Iterator[Measurement]:
    """Estimate from the automatic model, with few people and with many in turn."""
    n_areas = int(n_cells) // CELLS_IN_AN_AREA
    tables = [table_of_cells(n_areas, size * int(n_cells)) for size in PEOPLE_IN_A_CELL]
    sample = survey_of_cells(tables[0], 5 * n_areas)
    targets = ["mean", sae.indicators.poverty_rate(_POVERTY_LINE)] if response == "income" else None
    fits = [
        sae.fit(_prepared(response, sample, table), "auto", random_seed=1, progressbar=False)
        for table in tables
    ]
    for fit in fits * int(turns):
        fresh = sae.Fit(fit._run.thinned(_PREDICTED_DRAWS), fit.diagnostics)  # remembers no result
        yield measure(
            partial(fresh.estimates, targets, max_draws=_PREDICTED_DRAWS, progressbar=False)
        )[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SAEWarning)
    import nutpie  # noqa: F401  imports are not timed

    _ = sae.prepare, sae.fit
    jobs = {job.__name__: job for job in (ours, bambi, cells)}
    for result in jobs[sys.argv[1]](*sys.argv[2:]):
        send(result)
