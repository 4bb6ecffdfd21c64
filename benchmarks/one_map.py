"""``python -m benchmarks.one_map JOB AREAS PERIODS [apart]``: time one job in space or time."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy import ndimage, sparse

from benchmarks.measuring import Measurement, measure, send

_COVARIATES = ["x0", "x1", "x2"]
_FORMULA = f"y ~ {' + '.join(_COVARIATES)}"
_UNITS_IN_AN_AREA = 10  # sampled, of ten times as many


def lattice(n_areas: int) -> np.ndarray:
    """Lay the areas out in a rectangle that is as near a square as their number allows."""
    rows = max(k for k in range(1, int(n_areas**0.5) + 1) if n_areas % k == 0)
    return np.arange(n_areas).reshape(rows, -1)


def pairs_of(cells: np.ndarray) -> np.ndarray:
    """Join each area to six others, as many as a real one has on average."""
    sides = [
        (cells[:, :-1], cells[:, 1:]),
        (cells[:-1], cells[1:]),
        (cells[:-1, :-1], cells[1:, 1:]),
    ]
    return np.vstack([np.column_stack([first.ravel(), second.ravel()]) for first, second in sides])


def direct_estimates(n_areas: int, n_periods: int) -> pd.DataFrame:
    """Simulate areas that are about half spatial, and that drift."""
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(3, *lattice(n_areas).shape))
    fields = [
        ndimage.gaussian_filter(each, width) for each, width in zip(noise, (1, 3, 9), strict=True)
    ]
    spatial = sum(field / field.std() for field in fields).ravel()
    lasting = 0.25 * spatial + rng.normal(0, 0.4, n_areas)
    walks = rng.normal(0, 0.1, (n_areas, n_periods)).cumsum(axis=1) * (n_periods > 1)
    area, period = np.indices(walks.shape).reshape(2, -1)
    x = rng.normal(size=(n_areas, len(_COVARIATES)))[area]
    truth = 20 + x @ [0.5, -0.3, 0.1] + lasting[area] + walks.ravel() + 0.05 * period
    se = 2 / np.sqrt(rng.integers(8, 60, len(area)))
    table = pd.DataFrame(x, columns=_COVARIATES)
    return table.assign(area=area, period=period, truth=truth, y=rng.normal(truth, se), se=se)


def _efficiency(posterior: Any) -> Measurement:
    """Give the worst R-hat and bulk ESS of the areas' values and the two variances."""
    variances = [posterior[name].to_numpy() for name in ("sigma2_v", "sigma2_neighbours")]
    draws = np.concatenate([np.moveaxis(posterior["theta"].to_numpy(), -1, 0), variances])
    return {
        "ess": float(array_stats.ess(draws).min()),
        "r_hat": float(array_stats.rhat(draws).max()),
    }


def ours(
    model: str, table: pd.DataFrame, has_neighbours: bool, *, has_units: bool = False
) -> Measurement:
    """Prepare, fit until the checks pass, and estimate every area and any changes."""
    import pymc_sae as sae

    has_periods = table["period"].nunique() > 1
    options = {"area": "area", "period": "period" if has_periods else None}
    pairs = pairs_of(lattice(table["area"].nunique()))
    prepare = partial(sae.prepare_areas, _FORMULA, table, se="se", **options)
    if has_units:
        rng = np.random.default_rng(1)
        census = table.loc[table.index.repeat(10 * _UNITS_IN_AN_AREA)].reset_index(drop=True)
        within = rng.normal(size=len(census))
        census = census.assign(x0=census["x0"] + within, y=rng.normal(census["truth"] + within / 2))
        prepare = partial(sae.prepare, _FORMULA, census[::10], census=census, **options)

    def job() -> Any:
        terms = [sae.terms.Neighbours(pairs)] if has_neighbours else []
        fit = sae.fit(prepare(), model, terms=terms, random_seed=1, progressbar=False)
        fit.estimates(progressbar=False)
        if has_periods:
            fit.changes(progressbar=False)
        return fit

    fit, measurement = measure(job)
    if not fit.diagnostics.ok:
        raise RuntimeError(repr(fit.diagnostics))
    if model == "fh" and has_neighbours and not has_periods:
        return measurement | _efficiency(fit.idata.posterior)
    return measurement | {"ess": float(fit.diagnostics.table["ess_bulk"].min())}


def icar(table: pd.DataFrame) -> Measurement:
    """Fit "fh" with BYM2 as PyMC's own example writes it, with our priors. It is timed alone."""
    import pymc as pm

    n_areas = len(table)
    first, second = pairs_of(lattice(n_areas)).T
    one_way = sparse.coo_array((np.ones(len(first), int), (first, second)), (n_areas, n_areas))
    adjacency = (one_way + one_way.T).toarray()
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    variances = np.diag(np.linalg.inv(laplacian + 1 / n_areas)) - 1 / n_areas
    scaling = np.exp(np.log(variances).mean())
    x = np.column_stack([np.ones(n_areas), table[_COVARIATES]])

    def job() -> Any:
        with pm.Model():
            beta = pm.Flat("beta", shape=x.shape[1])
            independent_variance = pm.HalfFlat("sigma2_v")
            spatial_sd = pm.HalfStudentT("sd_neighbours", nu=4, sigma=0.2 * table["y"].std())
            pm.Deterministic("sigma2_neighbours", spatial_sd**2)
            independent = independent_variance**0.5 * pm.Normal("z", shape=n_areas)
            spatial = spatial_sd * pm.ICAR("u", W=adjacency) / scaling**0.5
            theta = pm.Deterministic("theta", x @ beta + independent + spatial)
            pm.Normal("y", theta, table["se"].to_numpy(), observed=table["y"].to_numpy())
            options = {"compute_convergence_checks": False, "progressbar": False}
            return pm.sample(chains=4, cores=2, nuts_sampler="nutpie", random_seed=1, **options)

    trace, measurement = measure(job)
    return measurement | _efficiency(trace.posterior)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, n_areas, n_periods, *apart = sys.argv[1:]
    jobs = {
        "fh": partial(ours, "fh", has_neighbours=not apart),
        "auto": partial(ours, "auto", has_neighbours=not apart),
        "units": partial(ours, "auto", has_neighbours=not apart, has_units=True),
        "icar": icar,
    }
    send(jobs[name](direct_estimates(int(n_areas), int(n_periods))))
