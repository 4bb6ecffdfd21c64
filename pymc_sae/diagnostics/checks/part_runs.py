"""Each part of a discrete model as a fit by itself, to which every check and plot applies."""

from dataclasses import replace
from typing import NamedTuple

from scipy import sparse

from pymc_sae._runtime.present.text import quoted
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.model import Part, PartSample, Structure


class PartRun(NamedTuple):
    """One regression of a model."""

    subject: str  # what it describes, in words, or "" if it is the whole model
    run: Run


def _with_usual_names(part: Part) -> Part:
    """Call the formula's block and the area effects as a model of one part does."""
    names = {part.regression.name: "beta", part.areas.name: "v"}
    blocks = [replace(block, name=names.get(block.name, block.name)) for block in part.mean.blocks]
    family = Bernoulli() if part.family.is_categorical else part.family
    return replace(part, family=family, mean=replace(part.mean, blocks=tuple(blocks)))


def _run_of(run: Run, sample: PartSample) -> Run:
    """Keep one part's draws, and the units that it describes with their responses in its coding."""
    part = _with_usual_names(sample.part)
    averages = run.structure.area_averages(run.data, sample.part)
    structure = Structure(
        run.data.response,
        part,
        terms=run.structure.terms,
        averages=sparse.hstack(list(averages.values()), format="csr"),
        added=run.structure.added,
        reshaping=run.structure.reshaping,
        weighted=run.structure.weighted,
    )
    _, data = structure.on_rows(run.data, sample.rows)
    units = replace(data.observations, raw=sample.y, y=sample.y)
    data = replace(data, observed=units, labels={}, is_categorical=False)

    old_names = [*(block.name for block in sample.part), *sample.part.scalars]
    variables = {
        new: run.draws.variables[old]
        for new, old in zip(structure.variables, old_names, strict=True)
    }
    draws = replace(run.draws, variables=variables, theta_terms=structure.theta_terms(data))
    return replace(run, data=data, spec=replace(run.spec, structure=structure), draws=draws)


def part_subjects(run: Run) -> list[str]:
    """Say what each part of a model of categories or of counts with a hurdle describes."""
    if not run.structure.categories:
        return ["the events beyond the first", "whether there is any event"]
    reference, *others = (quoted(run.data.labels[code]) for code in run.structure.categories)
    return [f"{label} against {reference}" for label in others]


def part_runs(run: Run) -> list[PartRun]:
    """Split a model of categories, or of counts with a hurdle. Any other stays whole."""
    has_parts = run.structure.categories or (run.family.is_count and run.structure.hurdle)
    if not has_parts:
        return [PartRun("", run)]
    if "part runs" not in run.memo:
        runs = [_run_of(run, sample) for sample in run.samples]
        run.memo["part runs"] = list(map(PartRun, part_subjects(run), runs))
    return list(run.memo["part runs"])
