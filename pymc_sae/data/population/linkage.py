"""Finding the sampled units in the census, by their key."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import listing, notify, quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import complete_labels, label_text
from pymc_sae.tables.source import Source


@dataclass(frozen=True)
class Links:
    """For each sampled unit: its key, and its position, area, weight and cluster in the census."""

    keys: list[str]
    position: Ints
    area: Ints
    weight: Floats
    cluster: Ints  # -1 where the census has none

    def take(self, rows: Ints) -> "Links":
        """Keep some sampled units."""
        keys = [self.keys[row] for row in rows]
        return Links(
            keys, self.position[rows], self.area[rows], self.weight[rows], self.cluster[rows]
        )


def _key_texts(column: pd.Series, title: str) -> pa.Array:
    if column.dtype != object and column.dtype.kind in "iuOU" and not column.hasnans:
        texts = pa.chunked_array(pa.array(column)).combine_chunks().cast(pa.large_string())
        if pc.all(pc.not_equal(pc.utf8_trim_whitespace(texts), "")).as_py():
            return texts
    codes, labels = complete_labels(column, title)
    return pa.array([label_text(label) for label in labels], pa.large_string()).take(codes)


def _loosened(texts: pa.Array) -> pa.Array:
    plain = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(texts, "NFKC")))
    return pc.replace_substring_regex(plain, r"^0*(\d+)(?:\.0+)?$", r"\1")


def _hashes(texts: pa.Array) -> Ints:
    return pd.util.hash_array(texts.to_numpy(zero_copy_only=False), categorize=False)


def _repeated(name: str, title: str, keys: list[str]) -> DataError:
    return DataError(
        f"The key {quoted(name)} must identify one unit, but {title} repeats {listing(keys)}. "
        "Remove the repeats, or give unit= a key that is unique across areas."
    )


class Linker:
    """Looks for the sample's keys as the census streams by. It keeps 8 bytes a census row."""

    def __init__(self, keys: pd.Series, sample_title: str, census: Source, unit: str) -> None:
        self.name, self._census = census.find(unit), census
        self._keys = _key_texts(keys, sample_title)
        repeats = pd.Series(self._keys.to_pylist())
        if repeats.duplicated().any():
            raise _repeated(unit, sample_title, list(repeats[repeats.duplicated()].unique()))
        self._loose_keys = _loosened(self._keys)
        self._hashes: list[Ints] = []
        self._candidates: list[pd.DataFrame] = []

    def add(
        self, frame: pd.DataFrame, first: int, area: Ints, weight: Floats, cluster: Ints | None
    ) -> None:
        """Take in the next census rows, of which the first has position ``first``."""
        texts = _key_texts(frame[self.name], self._census.title)
        self._hashes.append(_hashes(texts))
        loose = _loosened(texts)
        rows = np.flatnonzero(np.asarray(pc.is_in(loose, self._loose_keys)))
        found = {"key": texts.take(rows).to_pylist(), "loose": loose.take(rows).to_pylist()}
        found["cluster"] = np.full(len(rows), -1) if cluster is None else cluster[rows]
        self._candidates.append(
            pd.DataFrame(
                {**found, "position": first + rows, "area": area[rows], "weight": weight[rows]}
            )
        )

    def _refuse_repeats(self) -> None:
        hashes = np.concatenate(self._hashes)
        hashes.sort()
        suspects = hashes[1:][hashes[1:] == hashes[:-1]][:1000]
        if suspects.size:
            keys: list[str] = []
            for frame in self._census.frames([self.name]):
                texts = _key_texts(frame[self.name], self._census.title)
                keys += texts.filter(pa.array(np.isin(_hashes(texts), suspects))).to_pylist()
            counts = pd.Series(keys).value_counts(sort=False)
            if (counts > 1).any():
                raise _repeated(self.name, self._census.title, list(counts.index[counts > 1]))

    def finish(self) -> Links:
        """Check that each sampled unit is in the census once."""
        self._refuse_repeats()
        title, keys = self._census.title, self._keys.to_pylist()
        found = pd.concat([part for part in self._candidates if len(part)] or self._candidates[:1])
        rows = pd.Index(found["key"]).get_indexer(keys)
        unclaimed = np.setdiff1d(np.arange(len(found)), rows)
        near = (
            pd.Series(unclaimed).groupby(found["loose"].to_numpy()[unclaimed]).agg(list).to_dict()
        )
        respelt = np.flatnonzero(rows < 0)
        for unit in respelt:
            options = near.pop(self._loose_keys[int(unit)].as_py(), [])
            if len(options) > 1:
                raise DataError(
                    f"The sample's key {quoted(keys[unit])} could be any of "
                    f"{listing(found['key'].iloc[options])} in {title}. Spell it as one of them."
                )
            rows[unit] = options[0] if options else -1
        if (rows < 0).any():
            raise DataError(
                f"Sampled units are absent from {title}: their {quoted(self.name)} is "
                f"{listing(keys[unit] for unit in np.flatnonzero(rows < 0))}. Correct the keys, or "
                "leave out unit= to treat the sample as separate from the census."
            )
        found = found.iloc[rows]
        if respelt.size:
            pairs = (
                f"{quoted(keys[unit])} as {quoted(found['key'].iloc[unit])}" for unit in respelt
            )
            notify(
                f"Keys in column {quoted(self.name)} differ between the tables only in case, "
                "spaces, Unicode form or leading zeros, and were matched: "
                f"{listing(pairs, quote=False)}."
            )
        columns = ("position", "area", "weight", "cluster")
        return Links(keys, *(found[name].to_numpy() for name in columns))
