"""The model's parameters and blocks in a reader's words, in place of their names in the code."""

import re
from collections.abc import Iterable

from pymc_sae._runtime.present.text import quoted
from pymc_sae.diagnostics.checks.part_runs import part_subjects
from pymc_sae.publishing.naming import Naming
from pymc_sae.sampling.run import Run
from pymc_sae.structure.blocks import Block

_ADDED = "Added by the analyst"


def _part_phrases(run: Run) -> list[str]:
    """Say which part of the model a parameter is in, in words that follow its meaning."""
    structure = run.structure
    if structure.categories:
        return [f", for {subject}" for subject in part_subjects(run)]
    if structure.hurdle is None:
        return [""]
    of_main = ", for the events beyond the first" if run.family.is_count else ""
    return [of_main, ", in the model of whether the response is above 0"]


def block_subjects(run: Run, naming: Naming) -> dict[Block, str]:
    """Say what each block is, as in "a smooth curve in age", and which part it is of."""
    return {
        block: naming.reworded(block.term.subject(block)) + which_part
        for part, which_part in zip(run.structure.parts, _part_phrases(run), strict=True)
        for block in part
    }


def _scalar_meanings(run: Run, naming: Naming) -> dict[str, str]:
    meanings = dict(run.family.meanings)
    for block, subject in block_subjects(run, naming).items():
        meanings |= dict.fromkeys(block.hyperparameters, f"A parameter of {subject}")
        meanings[block.variance] = f"Variance of {subject}"
    for part, which_part in zip(run.structure.parts, _part_phrases(run), strict=True):
        if part.spatial_share is not None:
            name, *_ = part.spatial_share
            meanings[name] = f"Share of the area effect's variance that is spatial{which_part}"
    labels = [quoted(run.data.labels[code]) for code in run.structure.categories[1:]]
    for name, (j, k) in run.structure.correlations.items():
        meanings[name] = f"Correlation of the areas' effects on {labels[j]} and on {labels[k]}"
    return meanings


def _coefficient_meanings(run: Run, naming: Naming) -> dict[str, str]:
    """Word the coefficients that `Fit.summary` lists."""
    meanings = {}
    for part, which_part in zip(run.structure.parts, _part_phrases(run), strict=True):
        for block in part:
            where = ", in the errors' log SD" if block.to_spread else ""
            for label in () if block.learned else block.labels:
                name = f"{block.name}[{label}]"
                meanings[name] = f"Coefficient of {naming.expression(label)}{where}{which_part}"
    return meanings


def parameter_meanings(run: Run, naming: Naming, names: Iterable[str]) -> list[str]:
    """Say what some rows of `Fit.summary` stand for."""
    meanings = _scalar_meanings(run, naming) | _coefficient_meanings(run, naming)
    return [meanings.get(name, f"{_ADDED}: {name}") for name in names]


def without_internal_names(run: Run, naming: Naming, text: str) -> str:
    """Reword the variables that a sentence names, such as one that did not converge."""
    words = {name: f"“{text}”" for name, text in _scalar_meanings(run, naming).items()}
    words |= {block.name: text for block, text in block_subjects(run, naming).items()}

    def reworded(match: re.Match[str]) -> str:
        name, element = match["name"], match["element"]
        is_plain_word = "_" not in name and not element
        if name not in words or is_plain_word:
            return match[0]
        return f"{words[name]} ({element})" if element else words[name]

    return re.sub(r"(?<![\w'])(?P<name>\w+)(?:\[(?P<element>[^\]]*)\]+)?(?![\w'=])", reworded, text)
