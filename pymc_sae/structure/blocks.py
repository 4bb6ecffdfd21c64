"""Blocks, the terms that build them, and the rows that they are built on.

A block is columns times coefficients. Samplers, prediction, LOO and storage know its two shapes,
and never the term that it came from.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.structure.priors import BlockPrior
from pymc_sae.tables.inputs import Input

if TYPE_CHECKING:
    from pymc_sae.structure.term_context import TermContext


# What a block has learned from the data. Saved fits hold the keys, so none may be renamed.
Constants = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Rows:
    """Units of the sample or the census, or the areas of a table of means."""

    x: Floats
    area: Ints
    cluster: Ints | None = None
    added: Floats | None = None
    exposure: Floats | None = None  # of a count

    def column(self, position: Any) -> Floats:
        """Give a design column or, counting on from them, an added one."""
        added_position = int(position) - self.x.shape[1]
        if added_position < 0:
            return self.x[:, int(position)]
        assert self.added is not None
        return self.added[:, added_position]

    def take(self, rows: Any) -> "Rows":
        """Keep some rows."""
        return Rows(
            x=self.x[rows],
            area=self.area[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
            added=None if self.added is None else self.added[rows],
            exposure=None if self.exposure is None else self.exposure[rows],
        )

    @classmethod
    def joined(cls, pieces: "list[Rows]") -> "Rows":
        """Put rows end to end."""
        joined: dict[str, Any] = {}
        for attribute in fields(cls):
            arrays = [getattr(piece, attribute.name) for piece in pieces]
            joined[attribute.name] = None if arrays[0] is None else np.concatenate(arrays)
        return cls(**joined)


@dataclass(frozen=True, eq=False, kw_only=True)
class Block:
    """Coefficients with their prior."""

    name: str
    term: "Term"
    labels: tuple[str, ...]
    prior: BlockPrior
    to_spread: bool = False  # it adds to the errors' log SD, not to the mean
    shared_dim: str | None = None  # "coef", "area" or "cluster", which bring their own labels
    constants: Constants = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.labels)

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        """The names of the prior's hyperparameters, of which the first is the `variance`."""
        return tuple(f"{name}_{self.name}" for name in self.prior.hyperparameters)

    @property
    def learned(self) -> bool:
        """Whether the coefficients share a variance that is learned."""
        return bool(self.prior.hyperparameters)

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

    codes: Ints  # -1 for a unit that is a group by itself
    multiplier: Floats | float = 1.0


class Curve(NamedTuple):
    """A dense block along one column, for plotting."""

    title: str
    along: Floats
    columns: Floats
    position: int  # of the column, among those of `Rows`


class ReportWords(NamedTuple):
    """How the report describes a term."""

    summary: str  # a sentence without its full stop
    variance_of: str  # what follows "Variance of" in the table of parameters


class Written(NamedTuple):
    """A term as the Python that makes it, with anything that it read."""

    text: str
    inputs: tuple[Input, ...] = ()


class Term(ABC):
    """A part of a model, to pass in ``terms=[...]``. Only its constructor is for users."""

    needs_census: ClassVar[str] = ""  # why area means cannot serve it
    serves_areas: ClassVar[bool] = False  # it can be in a model of direct estimates
    splits_zeros: ClassVar[bool] = False
    describes_areas: ClassVar[bool] = False  # it is a part of the areas' effects, and no covariate
    is_spatial_share: ClassVar[bool] = False  # its share of the areas' lasting variance is "phi"
    _report_words: ClassVar[ReportWords | None] = None
    _written: Written | None = None  # if its repr is not Python

    @abstractmethod
    def learn(self, setting: "TermContext") -> list[Block]:
        """Build the blocks, with every constant that `replay` needs."""

    @abstractmethod
    def replay(self, block: Any, rows: Rows) -> Floats | Groups:
        """Give a block on any rows. A row's values must not depend on the other rows."""

    def curve(self, block: Block) -> Curve | None:
        """Give the block as a function of one column, if it is one."""
        return None

    def columns_behind(self, block: Block, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Name the columns that each coefficient is about. ``names`` are those of `Rows`."""
        if "position" not in block.constants:
            return [()] * block.size
        return [(names[int(block.constants["position"])],)] * block.size

    def subject(self, block: Block) -> str:
        """Say for a reader what one of its blocks is, in words that can follow "Variance of"."""
        return report_words(self).variance_of

    def found(self, block: Block) -> dict[str, str]:
        """Say, under a heading, what a user should know of how the block was built."""
        return {}

    def __repr__(self) -> str:
        given = (repr(value) for value in vars(self).values() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


def report_words(term: Term) -> ReportWords:
    """Return the words that a term states for the report, or else its name."""
    stated = term._report_words  # noqa: SLF001
    return stated or ReportWords(summary=repr(term), variance_of=repr(term))


def as_written(term: Term) -> Written:
    """Write a term as a user would."""
    is_built_in = type(term).__module__.startswith("pymc_sae.")
    return term._written or Written(f"{'sae.terms.' if is_built_in else ''}{term!r}")  # noqa: SLF001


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


def column_products(first: Floats, second: Floats) -> Floats:
    """Multiply each column of the first by each column of the second."""
    products = first[:, :, None] * second[:, None, :]
    return products.reshape(len(first), first.shape[1] * second.shape[1])


def belongs_to_areas(block: Block) -> bool:
    """Tell whether a block's coefficients are effects of single areas, or of their clusters."""
    is_by_place = block.term.describes_areas or "place" in block.constants
    return is_by_place or block.shared_dim in ("area", "cluster")


def place_codes(block: Block, rows: Rows) -> Ints:
    """Give each row's code in a block that `TermContext.lasting_areas` describes."""
    return block.constants["place"][rows.area] if "place" in block.constants else rows.area
