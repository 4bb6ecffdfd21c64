"""A fit in words: how it was made, and its display."""

import math
from html import escape

import pandas as pd

from pymc_sae._runtime.present.display import literal_html
from pymc_sae._runtime.present.text import counted, printable
from pymc_sae.diagnostics.verdict.reading import Verdict
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.models.spec import target_in_own_units
from pymc_sae.sampling.convergence import Diagnostics
from pymc_sae.sampling.run import SAMPLER_TITLES, Run

_SHOWN_ROWS = 20


def _most_have_one(run: Run) -> bool:
    """Tell whether most sampled areas have one cluster. Without microdata, go by the mean."""
    data = run.data
    if data.microdata is None:
        return data.clusters is not None and len(data.clusters) < 1.5 * data.information.m
    pairs = pd.DataFrame({"area": data.units.area, "cluster": data.units.cluster})
    return bool((pairs.groupby("area")["cluster"].nunique() == 1).mean() > 0.5)


def _clusters(run: Run) -> str:
    if (clusters := run.data.clusters) is None:
        return ""
    text = f"{len(clusters):,}, each with an effect of its own"
    if _most_have_one(run):
        text += (
            ". Most areas have one sampled cluster, so only the sum of sigma2_v and sigma2_u is "
            "well known. The intervals allow for that"
        )
    return text


def facts(run: Run) -> dict[str, str]:
    """List how a fit was made."""
    data, spec, counts = run.data, run.spec, run.data.information
    chains, length = run.draws.shape
    listed = {
        "Formula": data.formula,
        "Model": f"{spec.title}: {spec.law.words}",
        "Scale": data.response.written * (spec.automatic or data.response.chosen),
        "Terms": ", ".join(map(repr, run.structure.terms)),
        "Weights": "in the likelihood" * run.structure.weighted,
        "Priors": "; ".join(f"{name} ~ {prior.text}" for name, prior in spec.priors.items()),
        "Added": ", ".join(spec.additions),
        "Data": (
            f"{counted(counts.n, 'unit')} in {counts.m:,} of "
            f"{counted(len(data.areas.n), 'area')}, with {data.population_words}"
        ),
        "Clusters": _clusters(run),
        "Draws": (
            f"{counted(chains, 'chain')} of {length:,} by {SAMPLER_TITLES[run.sampler]}, seed "
            f"{run.random_seed}"
        ),
    }
    return {name: text for name, text in listed.items() if text}


def provenance(run: Run) -> dict[str, str]:
    """List how a fit was made, in enough detail to make it again."""
    tuning = {"Warm-up": f"{run.settings.tune:,} a chain"} if run.settings.tune else {}
    software = ", ".join(f"{name} {version}" for name, version in run.versions.items())
    return {**facts(run), **tuning, "Software": software}


def _caption(run: Run, estimates: pd.DataFrame) -> str:
    record = stored_record(estimates)
    target = str(record.name)
    if scale := record.scales.get(target):
        other = target_in_own_units(run.data)
        hint = f' ("{other}" is in the original units)' if other else ""
        return f"theta on the scale of {scale}{hint}, with 90% intervals"
    return f"{target}, with 90% intervals"


def _number(value: float) -> str:
    return (
        f"{value:#.4g}".rstrip(".") if abs(value) < 1000 or abs(value) >= 1e15 else f"{value:.0f}"
    )


def as_text(run: Run, diagnostics: Diagnostics, estimates: pd.DataFrame, verdict: Verdict) -> str:
    """Lay out a fit for the terminal."""
    lines = [f"{name + ':':8} {text}" for name, text in facts(run).items()]
    table = estimates.to_string(max_rows=_SHOWN_ROWS, float_format=_number)
    checks = [repr(diagnostics)] * diagnostics.ok + [repr(verdict)]  # which repeats a failure
    return printable("\n".join([*lines, *checks, "", f"{_caption(run, estimates)}:", table]))


def as_html(run: Run, diagnostics: Diagnostics, estimates: pd.DataFrame, verdict: Verdict) -> str:
    """Lay out a fit for Jupyter."""
    lines = "<br>".join(
        f"<strong>{name}:</strong> {escape(text)}" for name, text in facts(run).items()
    )
    table = estimates.to_html(max_rows=_SHOWN_ROWS, float_format=_number, border=0)
    checks = diagnostics._repr_html_() * diagnostics.ok + verdict._repr_html_()
    return literal_html(f"<p>{lines}</p>{checks}<p>{escape(_caption(run, estimates))}:</p>{table}")


def decimals_for(span: float) -> int:
    """Give the decimal places that show a typical interval's length to three digits."""
    if not 0 < abs(span) < math.inf:
        return 2
    return max(2 - math.floor(math.log10(abs(span))), 0)
