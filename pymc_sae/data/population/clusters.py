"""Finding the survey's clusters in the census."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sae._runtime.arrays import Bools, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.population.linkage import Links
from pymc_sae.data.sample.design import DesignColumns, SamplingDesign
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import first_rows
from pymc_sae.tables.labels import JOINT, complete_labels, label_text, loose_label
from pymc_sae.tables.source import Source

Hashes = NDArray[np.uint64]


def _label_hashes(frame: pd.DataFrame, names: list[str], title: str) -> Hashes:
    """Hash each row's labels, alike in any process and for any spelling that labels match in."""
    hashes = np.zeros(len(frame), dtype=np.uint64)
    for name in names:
        codes, labels = complete_labels(frame[name], title)
        texts = np.array([loose_label(label_text(label)) for label in labels], dtype=object)
        hashes = pd.util.hash_array(hashes) ^ pd.util.hash_array(texts, categorize=False)[codes]
    return hashes


@dataclass(frozen=True)
class ClusterColumn:
    """Numbers a census's clusters. It holds the sampled ones alone, and learns nothing."""

    names: list[str]
    title: str
    sampled: Hashes  # in the order of the survey's clusters

    @classmethod
    def of(
        cls, census: Source, sample: Sample, columns: DesignColumns, design: SamplingDesign
    ) -> "ClusterColumn | None":
        """Return the reader, or None if the census does not say which cluster a unit is in."""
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
        row_of_each_cluster = sample.frame.iloc[first_rows(design.cluster)]
        sample_names = list(map(sample.source.find, names))
        sampled = _label_hashes(row_of_each_cluster, sample_names, sample.source.title)
        return cls(list(map(census.find, names)), census.title, sampled)

    def read(self, frame: pd.DataFrame) -> Ints:
        """Return a sampled cluster's position in the survey, and a larger number for any other."""
        hashes = _label_hashes(frame, self.names, self.title)
        position = pd.Index(self.sampled).get_indexer(hashes)
        # Two bits are dropped, so that the sum fits in a signed integer.
        unsampled_number = len(self.sampled) + (hashes >> np.uint64(2)).astype(np.int64)
        return np.where(position >= 0, position, unsampled_number)


def check_census_clusters(
    design: SamplingDesign, is_in_census: Bools, links: Links | None, name: str, title: str
) -> None:
    """Say which sampled clusters the census lacks, and refuse linked units that changed theirs."""
    assert design.clusters is not None
    if not is_in_census.any():
        notify(
            f"No code of {quoted(name)} in {title} matches a sampled cluster of the same area, so "
            "every census cluster is predicted as unsampled. If the tables share their clusters, "
            "give them the same codes."
        )
        return
    if links is not None:
        moved = np.flatnonzero(links.cluster != design.cluster)
        if moved.size:
            raise DataError(
                f"Units are in different clusters in the sample and {title}: their keys are "
                f"{listing(links.keys[unit] for unit in moved)}. Correct {quoted(name)} or the "
                "key. If the tables number their clusters differently, remove the census's column."
            )
    if not is_in_census.all():
        notify(
            f"Some sampled clusters of {quoted(name)} are not in {title}: "
            f"{listing(design.clusters[~is_in_census])}. No census unit gets their effects. If "
            "the tables number their clusters differently, the codes that do match are accidents: "
            "remove the census's column."
        )
