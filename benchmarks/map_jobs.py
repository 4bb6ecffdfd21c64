"""Tables of the models in space and time: against ``pm.ICAR``, and as they grow."""

import argparse

from benchmarks.measuring import Measurement, heading, in_new_process, row

_WARMING_AREAS = 100  # enough to be sampled as the large maps are


def _timed(job: str, n_areas: int, n_periods: int) -> Measurement:
    return in_new_process("one_map", job, str(n_areas), str(n_periods))[0]


def bym2(options: argparse.Namespace) -> None:
    """Compare the seconds for 1,000 effective draws of the worst area or variance."""
    n_areas = 300 if options.quick else 3000
    columns = "method", "wall s", "largest R-hat", "least ESS", "s for 1,000", "against ours"
    heading(f"BYM2 on {n_areas:,} areas", *columns)
    costs = {}
    for method, job in {"fh with Neighbours": "fh", "pm.ICAR with nutpie": "icar"}.items():
        _timed(job, _WARMING_AREAS, 1)
        result = _timed(job, n_areas, 1)
        costs[job] = 1000 * result["wall"] / result["ess"]
        ratio = costs[job] / costs["fh"]
        row(method, result["wall"], f"{result['r_hat']:.3f}", result["ess"], costs[job], ratio)


def growing_maps(options: argparse.Namespace) -> None:
    """Time models with neighbours as the areas or the periods grow tenfold."""
    columns = "model", "areas", "periods", "wall s", "peak GB", "least ESS", "against a tenth"
    heading("Neighbours, from the tables to the estimates and changes", *columns)
    more_areas = [(100, 1), (1000, 1)] if options.quick else [(1000, 1), (10_000, 1)]
    more_periods = [(100, 4), (100, 40)]
    for job, sizes in [
        ("fh", more_areas),
        ("auto", more_areas),
        ("fh", more_periods),
        ("auto", more_periods),
        ("units", more_periods),
    ]:
        _timed(job, _WARMING_AREAS, sizes[0][1])
        results = [_timed(job, *size) for size in sizes]
        for (n_areas, n_periods), result in zip(sizes, results, strict=True):
            ratio = "" if result is results[0] else result["wall"] / results[0]["wall"]
            model = "auto, of units" if job == "units" else job
            row(
                model, f"{n_areas:,}", n_periods, result["wall"], result["gb"], result["ess"], ratio
            )
