"""What every sampler takes and returns."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, Ints, slices
from pymc_sae._runtime.workers import map_on_threads

Arrays = dict[str, NDArray[Any]]

DIMS: dict[str, tuple[str, ...]] = {"beta": ("coef",), "v": ("area",), "theta": ("area",)}


@dataclass(frozen=True)
class Settings:
    """How long to run, and from which seed."""

    draws: int
    tune: int
    chains: int
    seed: int  # of every random stream
    progressbar: bool = False
    target_accept: float = 0.9
    near_normal: bool = False  # NUTS may use an integrator that is exact for a normal posterior
    short_paths: bool = False  # and stop its paths before they turn
    random_seed: int | None = None  # the user's, from which `seed` was derived


@dataclass(frozen=True)
class Draws:
    """Arrays of shape (chain, draw, ...), on the user's scale."""

    variables: Arrays
    stats: Arrays = field(default_factory=dict)
    dims: dict[str, tuple[str, ...]] = field(default_factory=lambda: dict(DIMS))
    coords: dict[str, list[Any]] = field(default_factory=dict)  # beyond area and coef
    # Unless theta is among the variables, it is the sum of these (area, element) matrices' products
    # with the variables that they are named after.
    theta_terms: Mapping[str, sparse.csr_array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws in each."""
        chains, draws = next(iter(self.variables.values())).shape[:2]
        return chains, draws

    def flat(self, name: str) -> Floats:
        """Return a variable with its chains end to end."""
        values = self.variable(name)
        return np.ascontiguousarray(values.reshape(-1, *values.shape[2:]))

    def variable(self, name: str) -> NDArray[Any]:
        """Return a variable, whether it is stored or derived."""
        if name != "theta" or name in self.variables:
            return self.variables[name]
        theta = np.empty(self.variables["v"].shape)
        for areas in self._area_blocks():
            theta[..., areas] = self.theta(areas).reshape(*self.shape, -1)
        return theta

    def theta(self, areas: Ints | slice) -> Floats:
        """Return some areas' theta, as (draw, area)."""
        if "theta" in self.variables:
            stored = self.variables["theta"][..., areas].reshape(math.prod(self.shape), -1)
            return np.asfortranarray(stored)  # as a derived one is, so that sums round alike
        return self.combined(self.theta_terms, areas)

    def theta_moments(self, transform: Callable[[Floats], Floats] = np.asarray) -> Floats:
        """Return each area's mean and SD of theta, or of a function of it."""

        def moments(areas: slice) -> Floats:
            values = transform(self.theta(areas))
            return np.array([values.mean(axis=0), values.std(axis=0)])

        return np.concatenate(list(map_on_threads(moments, self._area_blocks())), axis=1)

    def _area_blocks(self) -> Iterator[slice]:
        """Yield slices of the areas, whose draws are small enough for a thread to hold."""
        n_areas = self.variables["v"].shape[-1]
        return slices(n_areas, SLICE_VALUES // (8 * math.prod(self.shape)))

    def combined(self, terms: Mapping[str, sparse.csr_array], areas: Ints | slice) -> Floats:
        """Return some areas' sums, as `theta_terms` defines them. None depends on the others."""
        n_areas = len(np.arange(terms["v"].shape[0])[areas])
        total: Any = np.zeros((n_areas, math.prod(self.shape)))
        for name, matrix in terms.items():
            rows = matrix[areas]
            used = np.unique(rows.indices)
            if used.size:
                values = self.variables[name].take(used, axis=-1).reshape(-1, len(used))
                total += rows[:, used].sorted_indices() @ values.T
        return total.T

    def mean_of(self, name: str) -> Floats:
        """Return a variable's mean, shaped as one draw."""
        return self.flat(name).mean(axis=0, keepdims=True, dtype=float)

    def each(self) -> Iterator[Callable[[str], Floats]]:
        """Yield, for each draw, a function like `flat` of that draw alone."""
        for chain, draw in np.ndindex(self.shape):
            one_draw = {
                name: values[chain, draw : draw + 1] for name, values in self.variables.items()
            }
            yield one_draw.__getitem__

    def spaced(self, most: int | None) -> Ints:
        """Return the numbers in a chain of evenly spaced draws, about ``most`` over all chains."""
        chains, length = self.shape
        count = length if most is None else min(length, max(most // chains, 1))
        return np.arange(count) * length // count

    def take(self, numbers: Ints | slice) -> "Draws":
        """Keep some draws of each chain."""
        variables = {name: values[:, numbers] for name, values in self.variables.items()}
        return replace(self, variables=variables, stats={})


def some_draws(flat: Mapping[str, Floats], draws: slice) -> Callable[[str], Floats]:
    """Return a function like `Draws.flat`, for some of the draws of flattened variables."""
    return lambda name: flat[name][draws]


# Compiling and other set-up happen once, when a sampler is made; it may then be run many times.
Sampler = Callable[[Settings], Draws]
