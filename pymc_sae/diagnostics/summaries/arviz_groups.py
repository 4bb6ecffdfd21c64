"""A run as the labelled groups that ArviZ reads."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_sae._runtime.arrays import stream
from pymc_sae._runtime.limits import MAX_LOG_LIKELIHOOD_VALUES, check_draw_memory
from pymc_sae.diagnostics.loo.pointwise import Pointwise
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import sample_rows

_SAMPLE_DIMS = ("chain", "draw")


def _dataset(run: Run, arrays: dict[str, Any], dims: dict[str, tuple[str, ...]]) -> xr.Dataset:
    chains, length = run.draws.shape
    known = {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "area": run.data.areas.labels.to_numpy(),
        "coef": np.array(run.data.coefs, dtype=object),
        **run.draws.coords,
    }
    if run.data.microdata is not None:
        known["unit"] = run.data.units.labels.to_numpy()
    dataset = xr.Dataset(
        {name: ((*_SAMPLE_DIMS, *dims.get(name, ())), x) for name, x in arrays.items()}
    )
    return dataset.assign_coords(
        {dim: known[dim] for dim in map(str, dataset.dims) if dim in known}
    )


def _by_unit(run: Run, values: Any) -> xr.Dataset:
    return _dataset(run, {"y": values.reshape(*run.draws.shape, -1)}, {"y": ("unit",)})


def _observed(run: Run) -> xr.Dataset:
    units = run.data.units
    y = np.array(run.samples[0].y if run.structure.amount is None else units.y)
    y = _on_model_scale(run, y, units.raw > 0) if len(run.structure.parts) > 1 else y
    return xr.Dataset({"y": ("unit", y)}, {"unit": units.labels.to_numpy()})


def posterior_groups(run: Run) -> dict[str, xr.Dataset]:
    """Give the groups that say nothing about single units. All but theta is the run's memory."""
    variables = {**run.draws.variables, "theta": run.draws.variable("theta")}
    groups = {"posterior": _dataset(run, variables, run.draws.dims)}
    if run.draws.stats:
        groups["sample_stats"] = _dataset(run, run.draws.stats, {})
    return groups


def unit_groups(run: Run) -> dict[str, xr.Dataset]:
    """Give the response and, if it is small enough, the log likelihood."""
    if run.data.microdata is None:
        return {}
    groups = {"observed_data": _observed(run)}
    if np.prod(run.draws.shape) * run.data.information.n <= MAX_LOG_LIKELIHOOD_VALUES:
        groups["log_likelihood"] = _by_unit(
            run, Pointwise(run.data, run.spec, run.draws).all_units()
        )
    return groups


def _on_model_scale(run: Run, values: Any, above: Any) -> Any:
    """Show a zero where the transform puts it, or at 0 if the transform cannot take it."""
    with np.errstate(all="ignore"):
        zero = run.data.response.forward(np.zeros(1))
    return np.where(above, values, np.where(np.isfinite(zero), zero, 0))


def _replicated(run: Run, rng: np.random.Generator) -> Any:
    rows, flat, results = sample_rows(run.data), run.draws.flat, []
    for part in run.structure.parts:
        fitted, log_sd = (own.evaluate(own.design(rows), flat) for own in (part.mean, part.spread))
        results.append(part.law.respond(rng, fitted, log_sd, part.law.errors(flat)))
    return _on_model_scale(run, results[0], results[1] > 0) if len(results) > 1 else results[0]


def predictive_groups(run: Run, max_draws: int | None) -> dict[str, xr.Dataset]:
    """Replicate the sample in its own areas, on the model's scale."""
    units = run.data.units
    if max_draws is None:
        max_draws = min(MAX_LOG_LIKELIHOOD_VALUES // len(units.y), 1000)
    numbers = run.draws.spaced(max_draws)
    check_draw_memory(4 * run.draws.shape[0] * len(numbers) * len(units.y), "max_draws=")
    draws = run.draws.take(numbers)
    run = replace(run, draws=draws)
    rng = np.random.default_rng(stream(run.settings.seed, "posterior predictive"))
    replicated = _replicated(run, rng)
    # The replicates are given the effects, so the weights of ArviZ's LOO-PIT must be too.
    pointwise, rows = Pointwise(run.data, run.spec, draws), np.arange(len(units.y))
    terms = pointwise.for_arviz(pointwise.given_effects(rows), rows)
    return {
        **posterior_groups(run),
        "posterior_predictive": _by_unit(run, replicated),
        "log_likelihood": _by_unit(run, terms.T),
        "observed_data": _observed(run),
    }
