"""``python -m benchmarks.one_census METHOD FOLDER``: poverty rates from a Parquet census."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

import pymc_sae as sae
from benchmarks.measuring import Measurement, measure, send

AREAS, DRAWS, LINE = 500, 200, 2.5
COVARIATES = [f"x{k}" for k in range(10)]


def write_tables(folder: Path, households: int) -> None:
    """Write a survey of 10,000 households, and a census in no order of area."""
    rng = np.random.default_rng(0)

    def units(count: int) -> pd.DataFrame:
        x = pd.DataFrame(rng.normal(size=(count, len(COVARIATES))).round(2), columns=COVARIATES)
        return x.assign(area=rng.integers(AREAS, size=count))

    sample = units(10_000)
    errors = rng.normal(0, 0.4, len(sample)) * np.where(rng.random(len(sample)) < 0.1, 3, 1)
    effects = rng.normal(0, 0.2, AREAS)[sample["area"]]
    sample.assign(
        y=np.exp(1.5 + 0.1 * sample[COVARIATES].sum(axis=1) + effects + errors)
    ).to_parquet(folder / "sample.parquet")
    with parquet.ParquetWriter(
        folder / "census.parquet", pa.Table.from_pandas(units(1)).schema
    ) as writer:
        for _ in range(households // 250_000):
            writer.write_table(pa.Table.from_pandas(units(250_000)))


def _timed_fit(folder: Path, model: str) -> tuple[sae.Fit, float]:
    formula = ("y ~ " if model == "auto" else "log(y) ~ ") + " + ".join(COVARIATES)
    data = sae.prepare(
        formula, folder / "sample.parquet", area="area", census=folder / "census.parquet"
    )
    fit, measurement = measure(partial(sae.fit, data, model, random_seed=1, progressbar=False))
    return fit, measurement["wall"]


def _ours(folder: Path, model: str = "gdm") -> Callable[[], Measurement]:
    target = sae.indicators.poverty_rate(LINE)

    def run() -> Measurement:
        fit, seconds = _timed_fit(folder, model)
        table = fit.estimates(target, max_draws=DRAWS, progressbar=False)
        return {"fit": seconds, "rate": table["estimate"].mean()}

    return run


def _numpy(folder: Path) -> Callable[[], Measurement]:
    def run() -> Measurement:
        fit, seconds = _timed_fit(folder, "gdm")
        rng = np.random.default_rng(1)
        census = pd.read_parquet(folder / "census.parquet")
        x = np.c_[np.ones(len(census)), census[COVARIATES]]
        area = fit.data.areas.get_indexer(census["area"])
        sizes, rates = np.bincount(area), []
        for number in range(DRAWS):
            draw = fit.idata.posterior.isel(chain=0, draw=number)
            variances = float(draw["sigma2_1"]), float(draw["sigma2_2"])
            sd = np.where(rng.random(len(x)) < float(draw["p_e"]), *np.sqrt(variances))
            y = x @ draw["beta"].to_numpy() + draw["v"].to_numpy()[area]
            y += sd * rng.standard_normal(len(x))
            rates.append(np.bincount(area, np.exp(y) < LINE) / sizes)
        return {"fit": seconds, "rate": np.mean(rates)}

    return run


def _svy_sae(folder: Path) -> Callable[[], Measurement]:
    import polars as pl
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    def run() -> Measurement:
        result = UnitLevel(pl.read_parquet(folder / "sample.parquet")).ebp(
            y="y",
            x=COVARIATES,
            area="area",
            pop_data=pl.read_parquet(folder / "census.parquet"),
            transformation="log",
            indicators=[Indicator.POVERTY_HEADCOUNT],
            threshold=LINE,
            n_mc=DRAWS,
            n_reps=0,
            rstate=1,
        )
        return {"rate": np.mean([prediction.pred for prediction in result.prediction])}

    return run


if __name__ == "__main__":
    method = {
        "ours": _ours,
        "auto": partial(_ours, model="auto"),
        "numpy": _numpy,
        "svy-sae": _svy_sae,
    }[sys.argv[1]]
    _ = sae.prepare, sae.fit, import_module("nutpie")  # imports are not timed
    result, measurement = measure(method(Path(sys.argv[2])))
    send(measurement | result)
