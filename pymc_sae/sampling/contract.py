"""What every sampler takes and gives."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sae._runtime.arrays import Floats, Ints

Arrays = dict[str, NDArray[Any]]

DIMS: dict[str, tuple[str, ...]] = {"beta": ("coef",), "v": ("area",), "theta": ("area",)}


@dataclass(frozen=True)
class Settings:
    """How long to run, and from which seed."""

    draws: int
    tune: int
    chains: int
    seed: int
    progressbar: bool = False
    target_accept: float = 0.9
    near_normal: bool = False  # NUTS may use an integrator that is exact for a normal posterior


@dataclass(frozen=True)
class Draws:
    """Arrays of shape (chain, draw, ...), on the user's scale."""

    variables: Arrays
    stats: Arrays = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=lambda: dict(DIMS))
    coords: dict[str, list[Any]] = field(default_factory=dict)  # beyond area and coef

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        chains, draws = self.variables["theta"].shape[:2]
        return chains, draws

    def flat(self, name: str) -> Floats:
        """Give a variable with its chains end to end."""
        values = self.variables[name]
        return np.ascontiguousarray(values.reshape(-1, *values.shape[2:]))

    def mean_of(self, name: str) -> Floats:
        """Give a variable's mean, shaped as one draw."""
        return self.flat(name).mean(axis=0, keepdims=True)

    def each(self) -> Iterator[Callable[[str], Floats]]:
        """Yield, for each draw, a function like `flat` of that draw alone."""
        for chain, draw in np.ndindex(self.shape):
            yield {
                name: x[chain, draw : draw + 1] for name, x in self.variables.items()
            }.__getitem__

    def spaced(self, most: int | None) -> Ints:
        """Give the numbers in a chain of evenly spaced draws, about ``most`` over all chains."""
        chains, length = self.shape
        count = length if most is None else min(length, max(most // chains, 1))
        return np.arange(count) * length // count

    def take(self, numbers: Ints | slice) -> "Draws":
        """Keep some draws of each chain."""
        variables = {name: values[:, numbers] for name, values in self.variables.items()}
        return replace(self, variables=variables, stats={})


def some_draws(flat: Mapping[str, Floats], some: slice) -> Callable[[str], Floats]:
    """Give a function like `Draws.flat`, for some of the draws of flattened variables."""
    return lambda name: flat[name][some]


# Compiling and other set-up happen once, when a sampler is made; it may then be run many times.
Sampler = Callable[[Settings], Draws]
