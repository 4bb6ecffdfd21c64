"""A model's blocks as plain values and arrays. A term is made again from its name and arguments."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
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
from pymc_sae.structure.families import ESTIMATE_FAMILIES, FAMILIES, Family
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.in_time import TIME_TERMS
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.priors import PRIORS, BlockPrior, Fixed, Flat, FlatVariance, Independent
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.terms.sampling_errors import SamplingErrors

_TERMS = {name: getattr(terms, name) for name in terms.__all__}
_TERMS |= {type(term).__name__: type(term) for term in (*ALWAYS, SamplingErrors())}
_TERMS |= {term.__name__: term for term in TIME_TERMS}
_SHAPES = {shape.__name__: shape for shape in (Dense, Indexed)}
_FAMILIES = {**FAMILIES, Bernoulli.name: Bernoulli()}
_WITH_CONSTANTS = {family.name: family for family in ESTIMATE_FAMILIES}


def _with_tuples(record: dict[str, Any]) -> dict[str, Any]:
    """Turn back into tuples the values that JSON has made lists."""
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in record.items()
    }


class UnknownPartError(Exception):
    """A file names a part of a model that this release lacks."""


def _known(parts: Mapping[str, Any], kind: str, name: str) -> Any:
    if name not in parts:
        raise UnknownPartError(f"the {kind} {quoted(name)}")
    return parts[name]


def family_named(name: str, constants: Mapping[str, float] | None = None) -> Family:
    """Find a family by the name that a file gives it, with any constants that the data gave it."""
    if name in _WITH_CONSTANTS:
        return _WITH_CONSTANTS[name](**(constants or {}))
    return _known(_FAMILIES, "model", name)


def _term_record(term: Any) -> list[Any]:
    return [type(term).__name__, {field.name: getattr(term, field.name) for field in fields(term)}]


def _term_from(record: list[Any]) -> Term:
    """Rebuild a term from its fields, since its constructor may take them in another form."""
    term = object.__new__(_known(_TERMS, "term", record[0]))
    arguments = _with_tuples(record[1])
    vars(term).update({field.name: arguments[field.name] for field in fields(term)})
    return term


def _prior_from_scale(scale: float, learned: bool) -> BlockPrior:
    """Make the prior of a block that an older file describes by a scale and a flag."""
    if np.isinf(scale):
        return FlatVariance() if learned else Flat()
    return Independent(scale) if learned else Fixed(scale)


def _store_arrays(named: Mapping[str, Any], store: dict[str, Any]) -> dict[str, Any]:
    """Add arrays to the store, flattened, and return the name and shape of each there."""
    record = {}
    for key, values in named.items():
        name = f"array_{len(store)}"
        store[name] = (f"{name}_value", np.ravel(values))
        record[key] = [name, np.shape(values)]
    return record


def _arrays_from(record: dict[str, Any], group: xr.Dataset) -> dict[str, Any]:
    """Return the arrays that `_store_arrays` recorded."""
    return {key: group[name].to_numpy().reshape(shape) for key, (name, shape) in record.items()}


def _prior_record(prior: BlockPrior, store: dict[str, Any]) -> list[Any]:
    tables = {key: value for key, value in vars(prior).items() if np.ndim(value)}
    numbers = {key: float(value) for key, value in vars(prior).items() if key not in tables}
    return [type(prior).__name__, numbers, _store_arrays(tables, store)]


def _prior_from(record: list[Any], group: xr.Dataset) -> BlockPrior:
    name, numbers, tables = record
    return _known(PRIORS, "prior", name)(**numbers, **_arrays_from(tables, group))


def _block_record(block: Block, store: dict[str, Any]) -> dict[str, Any]:
    return {
        **vars(block),
        "term": _term_record(block.term),
        "constants": _store_arrays(block.constants, store),
        "prior": _prior_record(block.prior, store),
        "shape": type(block).__name__,
    }


def _block_from(record: dict[str, Any], group: xr.Dataset) -> Block:
    arguments = _with_tuples(record)
    arguments["term"] = _term_from(record["term"])
    if "prior" in record:
        arguments["prior"] = _prior_from(record["prior"], group)
    else:
        arguments["prior"] = _prior_from_scale(arguments.pop("scale"), arguments.pop("learned"))
    block_class = _known(_SHAPES, "kind of block", arguments.pop("shape"))
    arguments["constants"] = _arrays_from(record["constants"], group)
    return block_class(**arguments)


def _part_record(part: Part | None, store: dict[str, Any]) -> dict[str, Any] | None:
    if part is None:
        return None
    return {
        "law": part.family.name,
        "law_constants": vars(part.family),
        "mean": [_block_record(block, store) for block in part.mean.blocks],
        "spread": [_block_record(block, store) for block in part.spread.blocks],
        "scale": part.scale,
        "has_exposure": part.mean.has_exposure,
        "information": asdict(part.information) if part.information else None,
    }


def _part_from(record: dict[str, Any] | None, group: xr.Dataset) -> Part | None:
    if record is None:
        return None
    mean_blocks = tuple(_block_from(block, group) for block in record["mean"])
    mean = Sum(mean_blocks, record.get("has_exposure", False))
    spread = Sum(tuple(_block_from(block, group) for block in record["spread"]))
    information = Information(**record["information"]) if record["information"] else None
    family = family_named(record["law"], record.get("law_constants"))
    return Part(family, mean, spread, record["scale"], information)


def describe_structure(structure: Structure) -> tuple[dict[str, Any], xr.Dataset]:
    """Give a record that JSON can hold, and the arrays that it names."""
    assert structure.averages is not None
    averages = {key: getattr(structure.averages, key) for key in ("data", "indices", "indptr")}
    continuous_part = None if structure.is_binary else structure.main
    reshaping = structure.reshaping
    store: dict[str, Any] = {}
    record = {
        "amount": _part_record(continuous_part, store),
        "presence": _part_record(structure.binary_part, store),
        "terms": list(map(_term_record, structure.terms)),
        "averages": _store_arrays(averages, store),
        "added": list(map(asdict, structure.added)),
        "added_digest": structure.added_digest,
        "reshaping": _store_arrays(vars(reshaping), store) if reshaping else None,
        "weighted": structure.weighted,
        "limits": structure.limits,
        "local_errors": structure.local_errors,
        "keeps_every_value": structure.keeps_every_value,
        "levels": structure.levels,
        "categories": structure.categories,
        "further": [_part_record(part, store) for part in structure.further],
    }
    return record, xr.Dataset(store)


def _averages_from(
    record: dict[str, Any], group: xr.Dataset, structure: Structure
) -> sparse.csr_array:
    """Rebuild the matrix from the coefficients to the areas' means, and check its indices."""
    n_areas = structure.main.areas.size
    n_coefficients = sum(block.size for part in structure.averaged_parts for block in part.mean)
    arrays = tuple(_arrays_from(record, group).values())
    averages = sparse.csr_array(arrays, (n_areas, n_coefficients))
    averages.check_format(full_check=True)
    return averages


def restore_structure(record: dict[str, Any], group: xr.Dataset, response: Response) -> Structure:
    """Rebuild what `describe_structure` described."""
    continuous_part = _part_from(record["amount"], group)
    binary_part = _part_from(record["presence"], group)
    main = continuous_part or binary_part
    assert main is not None
    reshaping = None
    if record["reshaping"]:
        reshaping = Reshaping(**_arrays_from(record["reshaping"], group))
    levels = record.get("levels", (0, 1))  # format 2 knew no others
    further = [_part_from(part, group) for part in record.get("further", ())]
    structure = Structure(
        response=response,
        main=main,
        hurdle=binary_part if continuous_part else None,
        terms=tuple(map(_term_from, record["terms"])),
        added=tuple(AddedColumn(**_with_tuples(column)) for column in record["added"]),
        added_digest=record["added_digest"],
        reshaping=reshaping,
        weighted=record["weighted"],
        limits=(float(record["limits"][0]), float(record["limits"][1])),
        local_errors=record["local_errors"],
        levels=(float(levels[0]), float(levels[1])),
        keeps_every_value=record.get("keeps_every_value", False),
        categories=tuple(map(float, record.get("categories", ()))),
        further=tuple(part for part in further if part is not None),
    )
    return replace(structure, averages=_averages_from(record["averages"], group, structure))
