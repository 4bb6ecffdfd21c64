"""Design columns that a model takes in logs, or holds within a range."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats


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
            name if np.isnan(c) else f"log({name} + {c:.4g})" if c else f"log({name})"
            for name, c in zip(coefs, self.shift, strict=True)
        )

    def undo(self, x: Floats) -> Floats:
        """Give back the sample's rows, which the bounds leave as they are."""
        x = x.copy()
        for column in np.flatnonzero(~np.isnan(self.shift)):
            x[:, column] = np.exp(x[:, column]) - self.shift[column]
        return x

    def plain_names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Give back the columns' own names."""
        return tuple(
            name
            if np.isnan(c)
            else name.removeprefix("log(").removesuffix(f" + {c:.4g})" if c else ")")
            for name, c in zip(names, self.shift, strict=True)
        )
