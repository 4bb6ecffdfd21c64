"""Errors that are wider for some units than for others."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.matmul import times
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import Block, Dense, Rows, Term, block_name, column_name
from pymc_sae.structure.term_context import Setting

_LIMIT = 3.0  # SDs; an extreme covariate must not make a unit's error vanish or explode


def _columns(own: Any, rows: Rows) -> Floats:
    if "pilot" in own:
        return times(rows.x, own["pilot"])[:, None]
    return np.column_stack([rows.column(position) for position in own["positions"]])


def _standardised(own: Any, rows: Rows) -> Floats:
    return np.clip((_columns(own, rows) - own["centre"]) / own["sd"], -_LIMIT, _LIMIT)


@dataclass(frozen=True, repr=False, init=False)
class Spread(Term):
    """A regression for the log of the errors' SD.

    Its coefficients are those of standardised columns, clipped at 3 SDs, and are shrunk toward 0.

    Parameters
    ----------
    *columns : str
        What the spread depends on. By default, the fitted value of a quick regression and every
        design column.
    known : str, optional
        A positive column, to which a unit's error variance on the model's scale is proportional.
        Given alone, it is the whole term.
    """

    columns: tuple[str, ...]
    known: str | None

    def __init__(self, *columns: str, known: str | None = None) -> None:
        object.__setattr__(self, "columns", tuple(column_name(self, name) for name in columns))
        object.__setattr__(self, "known", known if known is None else column_name(self, known))

    def __repr__(self) -> str:
        known = [f"known={self.known!r}"] if self.known else []
        return f"Spread({', '.join([*map(repr, self.columns), *known])})"

    def learn(self, setting: Setting) -> list[Block]:
        """Build an offset for known variances, and blocks for the rest."""
        blocks = [] if self.known is None else [self._offset(setting, self.known)]
        if self.columns:
            positions = [at for name in self.columns for at in setting.numbers(name)]
            blocks.append(self._of_columns(setting, list(dict.fromkeys(positions)), 0.25))
        elif self.known is None and np.ptp(times(setting.rows.x, setting.pilot)) > 0:
            own = {"pilot": setting.pilot}
            blocks.append(self._block(setting, "spread_fitted", ["fitted value"], own, 0.5, False))
            if len(setting.varying) > 1:
                blocks.append(self._of_columns(setting, setting.varying, 0.1))
        return blocks

    def _offset(self, setting: Setting, column: str) -> Block:
        return Dense(
            name=block_name("known_spread", column),
            term=self,
            labels=(),
            scale=0.0,
            learned=False,
            to_spread=True,
            constants={"known": np.array(setting.positive_number(column))},
        )

    def _of_columns(self, setting: Setting, positions: list[int], scale: float) -> Block:
        labels = [setting.name_of(position) for position in positions]
        for label, position in zip(labels, positions, strict=True):
            if not np.ptp(setting.rows.column(position)):
                raise DataError(f"{quoted(label)} is constant in the sample.")
        name = block_name("spread", *self.columns)
        return self._block(setting, name, labels, {"positions": np.array(positions)}, scale, True)

    def _block(
        self, setting: Setting, name: str, labels: list[str], own: Any, scale: float, learned: bool
    ) -> Block:
        values = _columns(own, setting.rows)
        own = {**own, "centre": values.mean(axis=0), "sd": values.std(axis=0)}
        return Dense(
            name=name,
            term=self,
            labels=tuple(labels),
            scale=scale,
            learned=learned,
            to_spread=True,
            constants={**own, "clipped_centre": _standardised(own, setting.rows).mean(axis=0)},
        )

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give half the log of known variances, or the standardised columns."""
        own = block.constants
        if "known" in own:
            return 0.5 * np.log(rows.column(own["known"]))
        return _standardised(own, rows) - own["clipped_centre"]
