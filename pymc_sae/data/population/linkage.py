"""Finding the sampled units in the census, by their key."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import JOINT, complete_labels, label_text
from pymc_sae.tables.source import Source

_NO_CLUSTER = -1
_MOST_REPEATS_TRACED = 1000  # bounds the memory that the message about repeated keys takes


@dataclass(frozen=True)
class Links:
    """For each sampled unit: its key, and its position, area, weight and cluster in the census."""

    keys: list[str]
    position: Ints
    area: Ints
    weight: Floats
    cluster: Ints  # _NO_CLUSTER where the census has none

    def take(self, rows: Ints) -> "Links":
        """Keep some sampled units."""
        keys = [self.keys[row] for row in rows]
        return Links(
            keys, self.position[rows], self.area[rows], self.weight[rows], self.cluster[rows]
        )


def _key_texts(column: pd.Series, title: str) -> pa.Array:
    """Return the keys as text. A complete column of integers or strings is cast whole."""
    if column.dtype != object and column.dtype.kind in "iuOU" and not column.hasnans:
        texts = pa.chunked_array(pa.array(column)).combine_chunks().cast(pa.large_string())
        if pc.all(pc.not_equal(pc.utf8_trim_whitespace(texts), "")).as_py():
            return texts
    codes, labels = complete_labels(column, title)
    return pa.array([label_text(label) for label in labels], pa.large_string()).take(codes)


def _loosened(texts: pa.Array) -> pa.Array:
    """Return the keys without differences of case, spaces, Unicode form or padding zeros."""
    plain = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(texts, "NFKC")))
    return pc.replace_substring_regex(plain, r"^0*(\d+)(?:\.0+)?$", r"\1")


def _exact_and_loose_keys(columns: pd.DataFrame, title: str) -> tuple[pa.Array, pa.Array]:
    exact = [_key_texts(column, title) for _, column in columns.items()]
    loose = list(map(_loosened, exact))
    if len(exact) == 1:
        return exact[0], loose[0]
    joint = pa.scalar(JOINT, pa.large_string())
    return pc.binary_join_element_wise(*exact, joint), pc.binary_join_element_wise(*loose, joint)


def _hashes(texts: pa.Array) -> Ints:
    return pd.util.hash_array(texts.to_numpy(zero_copy_only=False), categorize=False)


def _repeated_keys_error(name: str, title: str, keys: list[str]) -> DataError:
    return DataError(
        f"The key {quoted(name)} must identify one unit, but {title} repeats {listing(keys)}. "
        "Remove the repeats, or give unit= a key that is unique across areas."
    )


class Linker:
    """Looks for the sample's keys as the census streams by. It keeps 8 bytes a census row."""

    def __init__(
        self, keys: pd.DataFrame, sample_title: str, census: Source, columns: list[str]
    ) -> None:
        """Take the sample's keys. A second column is the period, in which alone one is unique."""
        unit = columns[0]
        self.names = list(map(census.find, columns))
        self.name = self.names[0]
        self._census = census
        self._keys, self._loose_keys = _exact_and_loose_keys(keys, sample_title)
        texts = pd.Series(self._keys.to_pylist())
        repeated = list(texts[texts.duplicated()].unique())
        if repeated:
            raise _repeated_keys_error(unit, sample_title, repeated)
        self._hashes: list[Ints] = []
        self._candidates: list[pd.DataFrame] = []  # census rows that match a key loosely

    def add(
        self, frame: pd.DataFrame, first: int, area: Ints, weight: Floats, cluster: Ints | None
    ) -> None:
        """Take in the next census rows, of which the first has position ``first``."""
        texts, loose = _exact_and_loose_keys(frame[self.names], self._census.title)
        self._hashes.append(_hashes(texts))
        rows = np.flatnonzero(np.asarray(pc.is_in(loose, self._loose_keys)))
        candidates = {
            "key": texts.take(rows).to_pylist(),
            "loose": loose.take(rows).to_pylist(),
            "cluster": np.full(len(rows), _NO_CLUSTER) if cluster is None else cluster[rows],
            "position": first + rows,
            "area": area[rows],
            "weight": weight[rows],
        }
        self._candidates.append(pd.DataFrame(candidates))

    def _refuse_repeats(self) -> None:
        hashes = np.concatenate(self._hashes)
        hashes.sort()
        repeated_hashes = hashes[1:][hashes[1:] == hashes[:-1]][:_MOST_REPEATS_TRACED]
        if not repeated_hashes.size:
            return
        # Different keys may share a hash, so the keys themselves are read again.
        keys: list[str] = []
        for frame in self._census.frames(self.names):
            texts, _ = _exact_and_loose_keys(frame, self._census.title)
            keys += texts.filter(pa.array(np.isin(_hashes(texts), repeated_hashes))).to_pylist()
        counts = pd.Series(keys).value_counts(sort=False)
        repeated = list(counts.index[counts > 1])
        if repeated:
            raise _repeated_keys_error(self.name, self._census.title, repeated)

    def _with_loose_matches(self, candidates: pd.DataFrame, exact_rows: Ints) -> Ints:
        """Match each unit whose row is -1 to the one unclaimed candidate that is spelt like it."""
        unclaimed = np.setdiff1d(np.arange(len(candidates)), exact_rows)
        loose_keys = candidates["loose"].to_numpy()[unclaimed]
        rows_by_loose_key = pd.Series(unclaimed).groupby(loose_keys).agg(list).to_dict()
        rows = exact_rows.copy()
        for unit in np.flatnonzero(exact_rows < 0).tolist():
            options = rows_by_loose_key.pop(self._loose_keys[unit].as_py(), [])
            if len(options) > 1:
                raise DataError(
                    f"The sample's key {quoted(self._keys[unit].as_py())} could be any of "
                    f"{listing(candidates['key'].iloc[options])} in {self._census.title}. Spell "
                    "it as one of them."
                )
            if options:
                rows[unit] = options[0]
        return rows

    def finish(self) -> Links:
        """Check that each sampled unit is in the census once."""
        self._refuse_repeats()
        keys = self._keys.to_pylist()
        # Empty chunks would change the columns' types, but concat needs at least one.
        chunks = [chunk for chunk in self._candidates if len(chunk)]
        candidates = pd.concat(chunks or self._candidates[:1])
        exact_rows = pd.Index(candidates["key"]).get_indexer(keys)
        rows = self._with_loose_matches(candidates, exact_rows)
        absent = [keys[unit] for unit in np.flatnonzero(rows < 0)]
        if absent:
            raise DataError(
                f"Sampled units are absent from {self._census.title}: their {quoted(self.name)} is "
                f"{listing(absent)}. Correct the keys, or "
                "leave out unit= to treat the sample as separate from the census."
            )
        matched = candidates.iloc[rows]
        respellings = [
            f"{quoted(keys[unit])} as {quoted(matched['key'].iloc[unit])}"
            for unit in np.flatnonzero(exact_rows < 0)
        ]
        if respellings:
            notify(
                f"Keys in column {quoted(self.name)} differ between the tables only in case, "
                "spaces, Unicode form or leading zeros, and were matched: "
                f"{listing(respellings, quote=False)}."
            )
        return Links(
            keys,
            position=matched["position"].to_numpy(),
            area=matched["area"].to_numpy(),
            weight=matched["weight"].to_numpy(),
            cluster=matched["cluster"].to_numpy(),
        )
