"""Tables of the models in space and time: against ``pm.ICAR``, and as they grow."""

import argparse

from benchmarks.measuring import Measurement, heading, in_new_process, row


def _timed(job: str, n_areas: int, n_periods: int, has_neighbours: bool = True) -> Measurement:
    apart = [] if has_neighbours else ["apart"]
    return in_new_process("one_map", job, str(n_areas), str(n_periods), *apart)[0]


def bym2(options: argparse.Namespace) -> None:
    """Compare the seconds for 1,000 effective draws of the worst area or variance."""
    n_areas = 300 if options.quick else 3000
    columns = "method", "wall s", "largest R-hat", "least ESS", "s for 1,000", "against ours"
    heading(f"BYM2 on {n_areas:,} areas", *columns)
    costs = {}
    for method, job in {"fh with Neighbours": "fh", "pm.ICAR with nutpie": "icar"}.items():
        _timed(job, n_areas, 1)  # warms the disk caches
        result = _timed(job, n_areas, 1)
        costs[job] = 1000 * result["wall"] / result["ess"]
        ratio = costs[job] / costs["fh"]
        row(method, result["wall"], f"{result['r_hat']:.3f}", result["ess"], costs[job], ratio)


def _tenfold(title: str, cases: list[tuple[str, bool]], sizes: list[tuple[int, int]]) -> None:
    columns = "areas", "periods", "wall s", "peak GB", "least ESS", "against the first"
    heading(title, "model", "neighbours", *columns)
    for job, has_neighbours in cases:
        for size in sizes:  # warms the disk caches. A large model has code of its own
            _timed(job, *size, has_neighbours)
        results = [_timed(job, *size, has_neighbours) for size in sizes]
        model = "auto, of units" if job == "units" else job
        for size, result in zip(sizes, results, strict=True):
            ratio = result["wall"] / results[0]["wall"]
            figures = result["wall"], result["gb"], result["ess"], ratio
            row(model, "yes" if has_neighbours else "no", *size, *figures)


def larger_maps(options: argparse.Namespace) -> None:
    """Time models with neighbours as the areas grow tenfold."""
    sizes = [(100, 1), (1000, 1)] if options.quick else [(1000, 1), (10_000, 1)]
    _tenfold("Neighbours among many areas", [("fh", True), ("auto", True)], sizes)


def more_periods(options: argparse.Namespace) -> None:
    """Time the estimates and their changes as the periods grow tenfold."""
    cases = [("fh", False), ("auto", False), ("fh", True), ("auto", True), ("units", False)]
    _tenfold("Many periods", cases[:2] if options.quick else cases, [(100, 4), (100, 40)])
