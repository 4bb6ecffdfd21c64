"""Finding the survey's clusters in the census."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sae._runtime.arrays import Bools, Ints
from pymc_sae._runtime.present.text import listing, notify, quoted
from pymc_sae.data.population.linkage import Links
from pymc_sae.data.sample.design import DesignColumns, SamplingDesign
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import first_rows
from pymc_sae.tables.labels import JOINT, complete_labels, label_text, loose_label
from pymc_sae.tables.source import Source

Keys = NDArray[np.uint64]


def _keys(frame: pd.DataFrame, names: list[str], title: str) -> Keys:
    """Hash each row's labels, alike in any process and for any spelling that labels match in."""
    keys = np.zeros(len(frame), dtype=np.uint64)
    for name in names:
        codes, labels = complete_labels(frame[name], title)
        texts = np.array([loose_label(label_text(label)) for label in labels], dtype=object)
        keys = pd.util.hash_array(keys) ^ pd.util.hash_array(texts, categorize=False)[codes]
    return keys


@dataclass(frozen=True)
class ClusterColumn:
    """Numbers a census's clusters. It holds the sampled ones alone, and learns nothing."""

    names: list[str]
    title: str
    sampled: Keys  # in the order of the survey's clusters

    @classmethod
    def of(
        cls, census: Source, rows: Sample, columns: DesignColumns, design: SamplingDesign
    ) -> "ClusterColumn | None":
        """Give the reader, or None if the census does not say which cluster a unit is in."""
        if design.cluster is None:
            return None
        names = [*columns.area, *columns.cluster]
        if not all(census.has(name) for name in columns.cluster if name not in columns.strata):
            return None
        lacking = [name for name in columns.strata if not census.has(name)]
        if lacking and (design.needs_stratum or set(lacking) & set(columns.cluster)):
            raise DataError(
                f"One code of {quoted(JOINT.join(columns.cluster))} can mean a cluster in each of "
                f"an area's strata, so {census.title} needs the column {listing(lacking)} too. Add "
                "it, or remove the census's column of clusters."
            )
        if design.strata_share_codes and not lacking:
            names += columns.strata
        one_each = rows.frame.iloc[first_rows(design.cluster)]
        sampled = _keys(one_each, list(map(rows.source.find, names)), rows.source.title)
        return cls(list(map(census.find, names)), census.title, sampled)

    def read(self, frame: pd.DataFrame) -> Ints:
        """Give a sampled cluster's position in the survey, and any other a number past those."""
        keys = _keys(frame, self.names, self.title)
        position = pd.Index(self.sampled).get_indexer(keys)
        others = len(self.sampled) + (keys >> np.uint64(2)).astype(np.int64)
        return np.where(position >= 0, position, others)


def check_census_clusters(
    design: SamplingDesign, found: Bools, links: Links | None, name: str, title: str
) -> None:
    """Say which sampled clusters the census lacks, and refuse linked units that changed theirs."""
    assert design.clusters is not None
    if not found.any():
        notify(
            f"No code of {quoted(name)} in {title} matches a sampled cluster of the same area, so "
            "every census cluster is predicted as unsampled. If the tables share their clusters, "
            "give them the same codes."
        )
    elif links and (moved := np.flatnonzero(links.cluster != design.cluster)).size:
        raise DataError(
            f"Units are in different clusters in the sample and {title}: their keys are "
            f"{listing(links.keys[k] for k in moved)}. Correct {quoted(name)} or the key. If the "
            "tables number their clusters differently, remove the census's column."
        )
    elif not found.all():
        notify(
            f"Some sampled clusters of {quoted(name)} are not in {title}: "
            f"{listing(design.clusters[~found])}. No census unit gets their effects. If the tables "
            "number their clusters differently, the codes that do match are accidents: remove the "
            "census's column."
        )
