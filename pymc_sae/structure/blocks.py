"""Blocks, the terms that build them, and the rows that they are built on.

A block is columns times coefficients. Samplers, prediction, LOO and storage know its two shapes,
and never the term that it came from.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError

if TYPE_CHECKING:
    from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True)
class Rows:
    """Units of the sample or the census, or the areas of a table of means."""

    x: Floats
    area: Ints
    cluster: Ints | None = None
    added: Floats | None = None

    def column(self, position: Any) -> Floats:
        """Give a design column or, counting on from them, an added one."""
        beyond = int(position) - self.x.shape[1]
        if beyond < 0:
            return self.x[:, int(position)]
        assert self.added is not None
        return self.added[:, beyond]

    def take(self, rows: Any) -> "Rows":
        """Keep some rows."""
        own = (getattr(self, part.name) for part in fields(self))
        return Rows(*(None if values is None else values[rows] for values in own))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, pieces: "list[Rows]") -> "Rows":
        """Put rows end to end."""
        columns = zip(*(vars(own).values() for own in pieces), strict=True)
        return cls(*(None if own[0] is None else np.concatenate(own) for own in columns))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Coefficients that are centred normal, with one SD.

    A learned SD has a half-t(4) prior of this ``scale``, and a fixed one equals it. An infinite
    scale makes the prior flat: on a learned variance, or else on the coefficients.
    """

    name: str
    term: "Term"
    labels: tuple[str, ...]
    scale: float
    learned: bool = True
    to_spread: bool = False  # it adds to the errors' log SD, not to the mean
    shared_dim: str | None = None  # "coef", "area" or "cluster", which bring their own labels
    constants: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.labels)

    @property
    def variance(self) -> str:
        """The name of a learned variance."""
        return f"sigma2_{self.name}"

    @property
    def dim(self) -> str:
        """The name of the coefficients' dimension."""
        return self.shared_dim or f"{self.name}_coef"


@dataclass(frozen=True, eq=False, kw_only=True)
class Dense(Block):
    """A matrix times coefficients. With no labels it is an offset: one column, added as it is."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Indexed(Block):
    """One coefficient for each group, times an optional multiplier."""

    multiplied: bool = False


class Groups(NamedTuple):
    """An indexed block on some rows. A code that has no coefficient draws a new one."""

    codes: Ints  # -1 for a unit that is a group of its own
    multiplier: Floats | float = 1.0


class Curve(NamedTuple):
    """A dense block along one column, for plotting."""

    title: str
    along: Floats
    columns: Floats
    position: int  # of the column, among those of `Rows`


class Term(ABC):
    """A part of a model, to pass in ``terms=[...]``. Only its constructor is for users."""

    needs_census: ClassVar[str] = ""  # why area means cannot serve it
    splits_zeros: ClassVar[bool] = False

    @abstractmethod
    def learn(self, setting: "Setting") -> list[Block]:
        """Build the blocks, with every constant that `replay` needs."""

    @abstractmethod
    def replay(self, block: Any, rows: Rows) -> Floats | Groups:
        """Give a block on any rows. A row's values must not depend on the other rows."""

    def curve(self, block: Block) -> Curve | None:
        """Give the block as a function of one column, if it is one."""
        return None

    def __repr__(self) -> str:
        given = (repr(value) for value in vars(self).values() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


def column_name(term: Term, value: Any) -> str:
    """Check that a term was given a column's name."""
    if not isinstance(value, str) or not value.strip():
        raise DataError(f"{type(term).__name__} takes a column's name, not {quoted(value)}.")
    return value


def block_name(*words: str) -> str:
    """Make a name that PyMC and netCDF take, whatever a column is called."""
    return re.sub(r"\W+", "_", "_".join(words)).strip("_")


def unit_variance(columns: Floats) -> tuple[Floats, float]:
    """Give the centre and the divisor that leave columns with a total variance of 1."""
    return columns.mean(axis=0), float(np.sqrt(columns.var(axis=0).sum()))
