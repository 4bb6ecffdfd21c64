"""Running a study's replications, and keeping account of every fit."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.present.text import listing
from pymc_sae._runtime.workers import map_in_order
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.errors import DataError
from pymc_sae.estimation.answers import Request, answer
from pymc_sae.estimation.estimates import as_table
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.prediction.sample_errors.resampling import checked_cut
from pymc_sae.models.resolving import resolve_model
from pymc_sae.models.spec import MODELS
from pymc_sae.sampling.escalation import first_settings, sample_until_converged
from pymc_sae.sampling.run import SAMPLERS
from pymc_sae.simulation.checkpoint import Checkpoint
from pymc_sae.structure.families import FAMILIES, Normal
from pymc_sae.tables.source import CHUNK_ROWS

Record = dict[str, Any]  # one fit's outcome, in plain values that JSON holds

_FIRST_DRAWS = 2000  # fewer than one fit's default: a study averages the Monte Carlo error away
_CHAINS = 4


def check_methods(models: str | Sequence[str], sampler: str) -> tuple[list[str], str]:
    """Check a study's models and sampler."""
    names = [models] if isinstance(models, str) else models
    kinds = list(dict.fromkeys(choose("models", name, MODELS) for name in names))
    sampler = choose("sampler", sampler, SAMPLERS)
    if not kinds or (sampler == "exact" and kinds != [Normal.name]):
        raise DataError('A study needs at least one model, and sampler="exact" serves "dg" alone.')
    nuts_only = [kind for kind in kinds if kind in FAMILIES and FAMILIES[kind].form is None]
    if nuts_only and sampler != "nuts":
        raise DataError(f'Only NUTS fits the model {listing(nuts_only)}. Use sampler="nuts".')
    return kinds, sampler


def tabulated(estimate: Callable[[float], pd.DataFrame]) -> Record:
    """Keep what the measures need, given a function from ``ci_prob`` to estimates."""
    tables = {90: estimate(0.9), 95: estimate(0.95)}
    record = {name: tables[90][name].tolist() for name in ("n", "estimate", "sd")}
    for level, table in tables.items():
        record[f"lower{level}"] = table["lower"].tolist()
        record[f"upper{level}"] = table["upper"].tolist()
    return record


def attempt_fit(
    data: Callable[[], SAEData],
    model: str,
    sampler: str,
    seed: int,
    target: Any,
    max_draws: int | None,
) -> Record:
    """Fit and estimate. A failure is an outcome to count, and does not stop the study."""
    try:
        spec, prepared = resolve_model(model, survey_of(data()), sampler=sampler)
        settings = first_settings(prepared, spec, sampler, None, None, _CHAINS, seed, False)
        settings = replace(settings, draws=min(settings.draws, _FIRST_DRAWS))
        run, diagnostics = sample_until_converged(
            prepared, spec, sampler, settings, may_lengthen=True
        )
        predictor = Predictor(run, cut=checked_cut(None, USUAL_CUT, run.usual_errors))
        request = Request.checked(target, None, None, max_draws, None, CHUNK_ROWS, False)
        if request.for_model(run).several:
            raise DataError("The model took the response for categories. Score one share.")
        # The truth is known, so the tables need no verdict.
        record = tabulated(lambda ci_prob: as_table(run, answer(predictor, request, ci_prob))[0])
    except Exception as error:
        return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
    if diagnostics.ok:
        return {"status": "ok", **record}
    return {"status": "unconverged", "reason": diagnostics.problems[0], **record}


def run_tasks(
    function: Callable[[Any], list[Record]],
    tasks: Mapping[str, Any],
    checkpoint: Checkpoint,
    executor: Executor | None,
    progressbar: bool,
) -> list[Record]:
    """Run the tasks that the checkpoint lacks, and return every task's records in order."""
    remaining = {key: task for key, task in tasks.items() if key not in checkpoint.done}
    with progress("Simulating", len(tasks), progressbar) as advance:
        advance(len(tasks) - len(remaining))
        outcomes = map_in_order(function, remaining.values(), executor)
        for key, records in zip(remaining, outcomes, strict=True):
            checkpoint.record(key, records)
            advance(1)
    return [record for key in tasks for record in checkpoint.done[key]]
