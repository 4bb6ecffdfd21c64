"""``python -m benchmarks.one_job JOB ARGUMENT...``: time the waits of a whole job."""

import sys
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import pymc_sae as sae
from benchmarks import surveys
from benchmarks.cases import load_case
from benchmarks.measuring import Measurement, measure, send

_fit = partial(sae.fit, random_seed=1, progressbar=False)


def automatic(sampler: str, *sizes: str) -> Iterator[Measurement]:
    """Prepare, fit until the checks pass, and estimate means and poverty rates."""
    for size in sizes:
        survey = surveys.pakistan() if size == "pakistan" else surveys.simulated(int(size))
        targets = ["mean", sae.indicators.poverty_rate(survey.sample["y"].quantile(0.25))]

        def job(survey: surveys.Survey = survey, targets: list = targets) -> sae.Fit:
            fit = _fit(survey.prepared(), "auto", sampler=sampler)
            fit.estimates(targets, progressbar=False)
            return fit

        fit, measurement = measure(job)
        yield {**measurement, "converged": fit.diagnostics.ok}


def bambi() -> Iterator[Measurement]:
    """Fit the normal model with area and cluster effects to the Pakistan survey."""
    import bambi as bmb

    survey = surveys.pakistan()
    sample = survey.sample.astype({"area": "category", "cluster": "category"})
    formula = f"log_y ~ {survey.right_side} + (1 | area) + (1 | cluster)"

    def job() -> None:
        model = bmb.Model(formula, sample.assign(log_y=np.log(sample["y"])))
        model.fit(chains=4, random_seed=1, progressbar=False)

    yield measure(job)[1]


def loo(sampler: str) -> Iterator[Measurement]:
    """Fit GDM to 2,400 rows, and then cross-validate it."""
    case = load_case("2400")
    for _ in range(4):
        fit, fitting = measure(lambda: _fit(case.prepared(), sampler=sampler))
        yield {**measure(partial(fit.loo, progressbar=False))[1], "fit": fitting["wall"]}


def compare(sampler: str) -> Iterator[Measurement]:
    """Fit DG and GDM to the farms, on both scales, and then compare the four."""
    farms = sae.datasets.aagis()
    means = farms.means.assign(log_area=lambda own: own["log(farm_area)"])
    sample = farms.sample.assign(log_area=np.log(farms.sample["farm_area"]))

    def fits() -> dict[str, sae.Fit]:
        return {
            f"{model} {left}": _fit(
                sae.prepare(f"{left} ~ log_area", sample, area="region", means=means),
                model,
                sampler=sampler,
            )
            for left in ("cash_costs", "log(cash_costs)")
            for model in ("dg", "gdm")
        }

    for _ in range(4):
        four, fitting = measure(fits)
        yield {**measure(partial(sae.compare, four, progressbar=False))[1], "fit": fitting["wall"]}


def many_areas() -> Iterator[Measurement]:
    """Fit exact DG to 30,000 areas, and estimate their means."""
    for name in ("corn", "30k-areas"):
        case = load_case(name)
        yield measure(
            lambda case=case: _fit(case.prepared(), "dg", sampler="exact").estimates("mean")
        )[1]


def reruns(seeds: str) -> Iterator[Measurement]:
    """Fit reduced corn with many seeds, and count the times that NUTS ran."""
    import nutpie

    data, sample, calls = load_case("corn_reduced").prepared(), nutpie.sample, []
    _fit(data)
    nutpie.sample = lambda *given, **options: calls.append(1) or sample(*given, **options)
    for seed in range(int(seeds)):
        calls.clear()
        yield {**measure(partial(_fit, data, random_seed=seed))[1], "runs": len(calls)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SAEWarning)
    import nutpie  # noqa: F401  imports are not timed

    jobs = {job.__name__: job for job in (automatic, bambi, loo, compare, many_areas, reruns)}
    for result in jobs[sys.argv[1]](*sys.argv[2:]):
        send(result)
