"""A fit in words: how it was made, and its display."""

import math
from html import escape

import pandas as pd

from pymc_sae._runtime.present.display import literal_html
from pymc_sae._runtime.present.text import counted, listing, printable, quoted
from pymc_sae.data.area_level.kinds import kind_words
from pymc_sae.data.sample.replicate_columns import describe_replicates
from pymc_sae.diagnostics.verdict.reading import Verdict
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.models.spec import target_in_response_units
from pymc_sae.sampling.convergence import Diagnostics
from pymc_sae.sampling.run import SAMPLER_TITLES, Run

DISPLAY_CI_PROB = 0.9  # as the estimates' default is
_SHOWN_ROWS = 20
_NEEDS_CENSUS = "Estimates need the census. Load the fit with sae.load(path, data=...)."

Results = tuple[pd.DataFrame, Verdict] | None  # None if a loaded fit can give no estimates


def _most_areas_have_one_cluster(run: Run) -> bool:
    """Tell whether most sampled areas have one cluster. Without microdata, go by the mean."""
    data = run.data
    if data.observed is None:
        # Under 1.5 clusters an area, over half of the areas must have only one.
        return data.clusters is not None and len(data.clusters) < 1.5 * data.information.m
    pairs = pd.DataFrame({"area": data.observations.area, "cluster": data.observations.cluster})
    cluster_counts = pairs.groupby("area")["cluster"].nunique()
    return bool((cluster_counts == 1).mean() > 0.5)


def _describe_clusters(run: Run) -> str:
    clusters = run.data.clusters
    if clusters is None:
        return ""
    text = f"{len(clusters):,}, each with an effect of its own"
    if _most_areas_have_one_cluster(run):
        text += (
            ". Most areas have one sampled cluster, so only the sum of the areas' and the "
            "clusters' variances is well known. The intervals allow for that"
        )
    return text


def _describe_design(run: Run) -> str:
    replicates = describe_replicates(run.data.design)
    return f"{replicates}, for direct standard errors" if replicates else ""


def _describe_categories(run: Run) -> str:
    if not run.structure.categories:
        return ""
    labels = run.data.labels
    reference = labels[run.structure.categories[0]]
    return f"{listing(labels.values(), len(labels))}, with odds against {quoted(reference)}"


def _describe_exposure(run: Run) -> str:
    exposure = run.data.exposure
    return f"{exposure}, whose log is an offset" if exposure else ""


def _describe_data(run: Run) -> str:
    data = run.data
    areas = data.sampled_areas_words
    if data.area_table is None:
        return f"{counted(data.information.n, 'unit')} in {areas}, with {data.population_words}"
    return f"direct estimates of {kind_words(data.area_table.kind, data.bounds)} in {areas}"


def _describe_periods(run: Run) -> str:
    data = run.data
    if data.periods is None:
        return ""
    if not data.error_correlation:
        return data.periods.words
    correlation = f"{data.error_correlation:g}"
    return f"{data.periods.words}. Adjacent sampling errors have a correlation of {correlation}"


def _describe_columns(run: Run) -> str:
    """Name the columns of a table of direct estimates, as `prepare_areas` took them."""
    if run.data.area_table is None:
        return ""
    columns = run.data.area_table.columns.items()
    return ", ".join(f"{argument}={quoted(name)}" for argument, name in columns if name is not None)


def facts(run: Run) -> dict[str, str]:
    """List how a fit was made."""
    data = run.data
    spec = run.spec
    chains, length = run.draws.shape
    scale_was_chosen = (spec.automatic and run.family.has_errors) or data.response.chosen
    listed = {
        "Formula": data.formula,
        "Model": f"{spec.title}: {spec.family.words}",
        "Scale": data.response.written if scale_was_chosen and not data.is_area_level else "",
        "Categories": _describe_categories(run),
        "Exposure": _describe_exposure(run),
        "Terms": ", ".join(map(repr, run.structure.terms)),
        "Weights": "in the likelihood" if run.structure.weighted else "",
        "Priors": "; ".join(f"{name} ~ {prior.text}" for name, prior in spec.priors.items()),
        "Added": ", ".join(spec.additions),
        "Data": _describe_data(run),
        "Periods": _describe_periods(run),
        **run.structure.found,
        "Columns": _describe_columns(run),
        "Clusters": _describe_clusters(run),
        "Design": _describe_design(run),
        "Draws": (
            f"{counted(chains, 'chain')} of {length:,} by {SAMPLER_TITLES[run.sampler]}, seed "
            f"{run.random_seed}"
        ),
    }
    return {name: text for name, text in listed.items() if text}


def provenance(run: Run) -> dict[str, str]:
    """List how a fit was made, with its warm-up."""
    tuning = {"Warm-up": f"{run.settings.tune:,} a chain"} if run.settings.tune else {}
    return {**facts(run), **tuning}


def _caption(run: Run, estimates: pd.DataFrame) -> str:
    record = stored_record(estimates)
    target = str(record.name)
    intervals = f"with {DISPLAY_CI_PROB:.0%} intervals"
    if run.data.is_categorical:
        return f"the share of each category, {intervals}"
    scale = record.scales.get(target)
    if not scale:
        return f"{target}, {intervals}"
    other_target = target_in_response_units(run.data)
    hint = f' ("{other_target}" is in the original units)' if other_target else ""
    return f"theta on the scale of {scale}{hint}, {intervals}"


def _format_number(value: float) -> str:
    """Write four significant digits, or a large number whole unless it is astronomical."""
    if 1000 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:#.4g}".rstrip(".")


def as_text(run: Run, diagnostics: Diagnostics, results: Results) -> str:
    """Lay out a fit for the terminal."""
    listed = facts(run)
    width = max(map(len, listed)) + len(":")
    lines = [f"{name + ':':{width}} {text}" for name, text in listed.items()]
    if results is None:
        return printable("\n".join([*lines, repr(diagnostics), "", _NEEDS_CENSUS]))
    estimates, verdict = results
    table = estimates.to_string(max_rows=_SHOWN_ROWS, float_format=_format_number)
    if diagnostics.ok:  # a failure is part of the verdict
        lines.append(repr(diagnostics))
    lines += [repr(verdict), "", f"{_caption(run, estimates)}:", table]
    return printable("\n".join(lines))


def as_html(run: Run, diagnostics: Diagnostics, results: Results) -> str:
    """Lay out a fit for Jupyter."""
    lines = "<br>".join(
        f"<strong>{name}:</strong> {escape(text)}" for name, text in facts(run).items()
    )
    if results is None:
        return literal_html(f"<p>{lines}</p>{diagnostics._repr_html_()}<p>{_NEEDS_CENSUS}</p>")
    estimates, verdict = results
    table = estimates.to_html(max_rows=_SHOWN_ROWS, float_format=_format_number, border=0)
    checks = verdict._repr_html_()
    if diagnostics.ok:  # a failure is part of the verdict
        checks = diagnostics._repr_html_() + checks
    return literal_html(f"<p>{lines}</p>{checks}<p>{escape(_caption(run, estimates))}:</p>{table}")


def decimals_for(span: float) -> int:
    """Return the decimal places that show a typical interval's length to three digits."""
    if not 0 < abs(span) < math.inf:
        return 2
    return max(2 - math.floor(math.log10(abs(span))), 0)
