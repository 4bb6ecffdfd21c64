"""A model's blocks as plain values and arrays. A term is made again from its name and arguments."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_sae import terms
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.population.added_columns import AddedColumn
from pymc_sae.formulas.response import Response
from pymc_sae.structure.blocks import Block, Dense, Indexed, Term
from pymc_sae.structure.building import ALWAYS
from pymc_sae.structure.families import LAWS, Law
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum

_TERMS = {name: getattr(terms, name) for name in terms.__all__}
_TERMS |= {type(term).__name__: type(term) for term in ALWAYS}
_SHAPES = {shape.__name__: shape for shape in (Dense, Indexed)}
_LAWS = {**LAWS, Bernoulli.name: Bernoulli()}


def _tuples(record: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(own) if isinstance(own, list) else own for key, own in record.items()}


class UnknownPartError(Exception):
    """A file names a part of a model that this release lacks."""


def _known(parts: Mapping[str, Any], kind: str, name: str) -> Any:
    if name not in parts:
        raise UnknownPartError(f"the {kind} {quoted(name)}")
    return parts[name]


def law_named(name: str) -> Law:
    """Find a law by the name that a file gives it."""
    return _known(_LAWS, "model", name)


def _term_record(term: Term) -> list[Any]:
    return [type(term).__name__, vars(term)]


def _term_from(record: list[Any]) -> Term:
    term = object.__new__(_known(_TERMS, "term", record[0]))
    arguments = _tuples(record[1])
    vars(term).update({own.name: arguments[own.name] for own in fields(term)})
    return term


def describe_structure(structure: Structure) -> tuple[dict[str, Any], xr.Dataset]:
    """Give a record that JSON can hold, and the arrays that it names."""
    arrays: dict[str, Any] = {}

    def stored(named: dict[str, Any]) -> dict[str, Any]:
        record = {}
        for key, values in named.items():
            name = f"array_{len(arrays)}"
            arrays[name] = (f"{name}_value", np.ravel(values))
            record[key] = [name, np.shape(values)]
        return record

    def block_record(block: Block) -> dict[str, Any]:
        own = {"term": _term_record(block.term), "constants": stored(dict(block.constants))}
        return {**vars(block), **own, "shape": type(block).__name__}

    def part_record(part: Part) -> dict[str, Any]:
        return {
            "law": part.law.name,
            "mean": list(map(block_record, part.mean.blocks)),
            "spread": list(map(block_record, part.spread.blocks)),
            "scale": part.scale,
            "information": asdict(part.information) if part.information else None,
        }

    assert structure.averages is not None
    averages = structure.averages
    record = {
        "amount": part_record(structure.amount) if structure.amount else None,
        "presence": part_record(structure.presence) if structure.presence else None,
        "terms": list(map(_term_record, structure.terms)),
        "averages": stored({key: getattr(averages, key) for key in ("data", "indices", "indptr")}),
        "added": list(map(asdict, structure.added)),
        "added_digest": structure.added_digest,
        "reshaping": stored(vars(structure.reshaping)) if structure.reshaping else None,
        "weighted": structure.weighted,
        "limits": structure.limits,
        "local_errors": structure.local_errors,
        "levels": structure.levels,
    }
    return record, xr.Dataset(arrays)


def restore_structure(record: dict[str, Any], group: xr.Dataset, response: Response) -> Structure:
    """Rebuild what `describe_structure` described."""

    def arrays(named: dict[str, Any]) -> dict[str, Any]:
        return {key: group[name].to_numpy().reshape(shape) for key, (name, shape) in named.items()}

    def block_from(own: dict[str, Any]) -> Block:
        settings: Any = _tuples(own) | {"term": _term_from(own["term"])}
        return _known(_SHAPES, "kind of block", settings.pop("shape"))(
            **settings | {"constants": arrays(own["constants"])}
        )

    def part_from(own: dict[str, Any] | None) -> Part | None:
        if own is None:
            return None
        mean, spread = (Sum(tuple(map(block_from, own[key]))) for key in ("mean", "spread"))
        information = Information(**own["information"]) if own["information"] else None
        return Part(law_named(own["law"]), mean, spread, own["scale"], information)

    amount, presence = part_from(record["amount"]), part_from(record["presence"])
    main = amount or presence
    assert main is not None
    shape = main.mean.indexed[0].size, sum(block.size for block in main.mean)
    averages = sparse.csr_array(tuple(arrays(record["averages"]).values()), shape)
    averages.check_format(full_check=True)
    levels = record.get("levels", (0, 1))  # format 2 knew no others
    return Structure(
        response,
        amount,
        presence,
        tuple(map(_term_from, record["terms"])),
        averages,
        tuple(AddedColumn(**_tuples(own)) for own in record["added"]),
        record["added_digest"],
        Reshaping(**arrays(record["reshaping"])) if record["reshaping"] else None,
        record["weighted"],
        (float(record["limits"][0]), float(record["limits"][1])),
        record["local_errors"],
        (float(levels[0]), float(levels[1])),
    )
