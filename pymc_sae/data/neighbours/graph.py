"""The graph of neighbours among a survey's areas, with notice of what does not match."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae.constants.space import LEAST_MATCHED_SHARE
from pymc_sae.data.neighbours.sources import NeighbourSource
from pymc_sae.data.neighbours.touching import touching_pairs
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import LabelMatcher, factorize
from pymc_sae.tables.shapes.outlines import Outlines, scattered_areas


class Graph(NamedTuple):
    """Positions are among `Survey.sorted_places`."""

    pairs: Ints  # a row for each, with the lower position first
    n_across_gaps: int = 0


def _distinct(pairs: Ints) -> Ints:
    """Keep each pair of two known areas once, whichever way round it came."""
    is_kept = (pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1])
    return np.unique(np.sort(pairs[is_kept], axis=1), axis=0).astype(np.int64)


def _check_matches(places: pd.Index, found: Ints, strays: list[Any], title: str) -> None:
    """Name the areas that the source lacks, and its labels that are no area's."""
    lacking = places[np.setdiff1d(np.arange(len(places)), found)]
    faults = []
    if len(lacking):
        faults.append(f"lack {counted(len(lacking), 'area')} ({listing(lacking, 10)})")
    if strays:
        faults.append(f"have {counted(len(strays), 'label')} of no area ({listing(strays, 10)})")
    if not faults:
        return
    seen = f"{title} {', and '.join(faults)}."
    if len(lacking) > (1 - LEAST_MATCHED_SHARE) * len(places):
        raise DataError(f"{seen} Label them as the areas are.")
    consequences = ["An area that they lack has no neighbours."] if len(lacking) else []
    consequences += ["A label of no area is left out."] if strays else []
    notify(" ".join([seen, *consequences, "Correct any that is misspelt."]))


def _from_outlines(outlines: Outlines, places: pd.Index) -> Graph:
    shapes, positions = outlines.located(places)
    is_matched = positions >= 0
    strays = list(
        dict.fromkeys(np.asarray(outlines.labels_of(shapes, places))[~is_matched].tolist())
    )
    _check_matches(places, positions, strays, "The shapes")
    scattered = scattered_areas(shapes, positions)
    if scattered:
        notify(
            f"The shapes have more than one outline for {listing(places[scattered])}, far apart, "
            "and the neighbours of all of them count. If they are different places with one name, "
            "label them apart."
        )
    pairs, touches = touching_pairs(shapes.geometry.to_numpy()[is_matched], positions[is_matched])
    distinct = _distinct(pairs)
    return Graph(distinct, len(distinct) - len(_distinct(pairs[touches])))


def _from_pairs(table: pd.DataFrame, places: pd.Index, n_area_columns: int) -> Graph:
    n_columns = table.shape[1]
    if n_columns == 2:
        sides = [flat_labels(table.iloc[:, k]) for k in range(2)]
    elif n_columns == 2 * n_area_columns:
        halves = table.iloc[:, :n_area_columns], table.iloc[:, n_area_columns:]
        sides = [flat_labels(half.itertuples(index=False, name=None)) for half in halves]
    else:
        raise DataError(
            "A table of neighbours needs two columns, an area and one of its neighbours, but it "
            f"has {listing(table.columns, 10)}."
        )
    codes, labels = factorize(pd.Series([*sides[0], *sides[1]], dtype=object))
    matcher = LabelMatcher(places)
    positions = matcher.positions(labels, "the pairs")
    strays = [labels[k] for k in np.flatnonzero(positions < 0)]
    _check_matches(places, positions, strays, "The pairs of neighbours")
    matcher.report("the pairs of neighbours")
    return Graph(_distinct(np.append(positions, -1)[codes].reshape(2, -1).T))  # a blank has -1


def find_graph(source: NeighbourSource, survey: Survey) -> Graph:
    """Find the neighbours among all areas, sampled or not."""
    places = pd.Index(survey.sorted_places[0], name=survey.places.name)
    if isinstance(source, Outlines):
        graph = _from_outlines(source, places)
    else:
        graph = _from_pairs(source, places, len(survey.design["area"]))
    if not len(graph.pairs):
        raise DataError("No two areas are neighbours. For places that lie apart, use Surface.")
    return graph
