"""A run as the labelled groups that ArviZ reads."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_sae._runtime.arrays import Bools, Floats, stream
from pymc_sae._runtime.limits import MAX_LOG_LIKELIHOOD_VALUES, check_draw_memory
from pymc_sae.diagnostics.loo.pointwise import Pointwise
from pymc_sae.estimation.prediction.rule import draw_on_model_scale
from pymc_sae.estimation.prediction.sampled_units import replicated_responses
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.noise import GeneratorNoise
from pymc_sae.structure.population import sample_rows

_SAMPLE_DIMS = ("chain", "draw")
_MOST_DEFAULT_REPLICATES = 1000
_WORKING_ARRAYS = 4  # of (draw, unit) values, while replicates are made


def _dataset(run: Run, arrays: dict[str, Any], dims: dict[str, tuple[str, ...]]) -> xr.Dataset:
    chains, length = run.draws.shape
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(length),
        "area": run.data.areas.labels.to_numpy(),
        "coef": np.array(run.data.coefs, dtype=object),
        **run.draws.coords,
    }
    if run.data.observed is not None:
        coords["unit"] = run.data.observations.labels.to_numpy()
    dataset = xr.Dataset(
        {name: ((*_SAMPLE_DIMS, *dims.get(name, ())), values) for name, values in arrays.items()}
    )
    return dataset.assign_coords(
        {dim: coords[dim] for dim in map(str, dataset.dims) if dim in coords}
    )


def _by_unit(run: Run, values: Floats) -> xr.Dataset:
    return _dataset(run, {"y": values.reshape(*run.draws.shape, -1)}, {"y": ("unit",)})


def _observed(run: Run) -> xr.Dataset:
    units = run.data.observations
    y = np.array(run.samples[0].y if run.structure.is_binary else units.y)
    if run.structure.hurdle is not None:
        y = _with_zeros(run, y, units.raw > 0)
    return xr.Dataset({"y": ("unit", y)}, {"unit": units.labels.to_numpy()})


def posterior_groups(run: Run) -> dict[str, xr.Dataset]:
    """Give the groups that say nothing about single units. Only theta takes new memory."""
    variables = dict(run.draws.variables)
    if run.structure.has_theta:
        variables["theta"] = run.draws.variable("theta")
    groups = {"posterior": _dataset(run, variables, run.draws.dims)}
    if run.draws.stats:
        groups["sample_stats"] = _dataset(run, run.draws.stats, {})
    return groups


def unit_groups(run: Run) -> dict[str, xr.Dataset]:
    """Give the response and, if it is small enough, the log likelihood."""
    if run.data.observed is None:
        return {}
    groups = {"observed_data": _observed(run)}
    is_small = np.prod(run.draws.shape) * run.data.information.n <= MAX_LOG_LIKELIHOOD_VALUES
    if is_small and not run.data.error_correlation:  # such a likelihood has no term for each row
        groups["log_likelihood"] = _by_unit(
            run, Pointwise(run.data, run.spec, run.draws).all_units()
        )
    return groups


def _with_zeros(run: Run, values: Floats, is_positive: Bools) -> Floats:
    """Show a zero where the transform puts it, or at 0 if the transform cannot take it."""
    with np.errstate(all="ignore"):
        zero = run.data.response.forward(np.zeros(1))
    return np.where(is_positive, values, np.where(np.isfinite(zero), zero, 0))


def _replicated(run: Run, rng: np.random.Generator) -> Floats:
    """Draw a new response for each sampled unit, as (draw, unit)."""
    draws = run.draws.flat
    if run.family.is_count or run.family.is_categorical:
        return replicated_responses(
            run.structure, run.structure.on_every_unit(run.data), draws, rng
        )

    rows = sample_rows(run.data)
    by_part = []
    for part in run.structure.parts:
        fitted = part.mean.evaluate(part.mean.design(rows), draws)
        log_sd = part.spread.evaluate(part.spread.design(rows), draws)
        noise = GeneratorNoise(rng, fitted.shape)
        by_part.append(draw_on_model_scale(part.family, draws, fitted, log_sd, noise))
    if len(by_part) == 1:
        return by_part[0]
    if_positive, indicators = by_part
    return _with_zeros(run, if_positive, indicators > 0)


def predictive_groups(run: Run, max_draws: int | None) -> dict[str, xr.Dataset]:
    """Replicate the sample in its own areas, on the model's scale."""
    units = run.data.observations
    if max_draws is None:
        max_draws = min(MAX_LOG_LIKELIHOOD_VALUES // len(units.y), _MOST_DEFAULT_REPLICATES)
    draw_numbers = run.draws.spaced(max_draws)
    n_draws = run.draws.shape[0] * len(draw_numbers)
    check_draw_memory(_WORKING_ARRAYS * n_draws * len(units.y), "max_draws=")
    draws = run.draws.take(draw_numbers)
    run = replace(run, draws=draws)
    rng = np.random.default_rng(stream(run.settings.seed, "posterior predictive"))
    replicated = _replicated(run, rng)
    # The replicates are given the effects, so the weights of ArviZ's LOO-PIT must be too.
    pointwise = Pointwise(run.data, run.spec, draws)
    rows = np.arange(len(units.y))
    terms = pointwise.for_arviz(pointwise.given_effects(rows), rows)
    return {
        **posterior_groups(run),
        "posterior_predictive": _by_unit(run, replicated),
        "log_likelihood": _by_unit(run, terms.T),
        "observed_data": _observed(run),
    }
