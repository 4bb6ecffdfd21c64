"""Design columns that a model takes in logs, or holds within a range."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats


def _logged_name(name: str, shift: float) -> str:
    if np.isnan(shift):
        return name
    return f"log({name}{_name_ending(shift)}"


def _plain_name(name: str, shift: float) -> str:
    if np.isnan(shift):
        return name
    return name.removeprefix("log(").removesuffix(_name_ending(shift))


def _name_ending(shift: float) -> str:
    """Return what follows the column in the name of its log."""
    return f" + {shift:.4g})" if shift else ")"


@dataclass(frozen=True, eq=False)
class Reshaping:
    """For each design column: its bounds, and then the c of log(x + c), or NaN for no log."""

    low: Floats
    high: Floats
    shift: Floats

    def apply(self, x: Floats) -> Floats:
        """Reshape rows of the design."""
        x = np.clip(x, self.low, self.high)
        for column in np.flatnonzero(~np.isnan(self.shift)):
            x[:, column] = np.log(x[:, column] + self.shift[column])
        return x

    def names(self, coefs: tuple[str, ...]) -> tuple[str, ...]:
        """Name the reshaped columns."""
        return tuple(
            _logged_name(name, shift) for name, shift in zip(coefs, self.shift, strict=True)
        )

    def undo(self, x: Floats) -> Floats:
        """Give back the sample's rows, which the bounds leave as they are."""
        x = x.copy()
        for column in np.flatnonzero(~np.isnan(self.shift)):
            x[:, column] = np.exp(x[:, column]) - self.shift[column]
        return x

    def plain_names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Give back the names that the columns had before."""
        return tuple(
            _plain_name(name, shift) for name, shift in zip(names, self.shift, strict=True)
        )
