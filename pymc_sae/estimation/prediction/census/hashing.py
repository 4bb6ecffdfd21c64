"""Random numbers that are hashes of the seed, a unit's row and the draw's number.

A unit's prediction is therefore the same whichever chunk or worker holds the row, and whichever
targets are asked for. Saved fits rely on every bit here.
"""

from typing import Any

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints, child_seed

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step
# A unit's other random numbers come from its key, changed by one of these.
CLUSTER_SALT = np.uint64(0xD1B54A32D192ED03)
BINARY_SALT = np.uint64(0x8CB92BA72F3D8DD7)
_FURTHER_SALT = np.uint64(0xA0761D6478BD642F)

# Added to the salt of clusters, so that a cluster's effects in different parts are independent.
CONTINUOUS_PART = 0
BINARY_PART = 1
FIRST_CATEGORY_PART = 2


def scrambled(state: Any) -> Any:
    """Scramble 64 bits, with the constants of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


def draw_keys(seed: int, chains: int, numbers: Ints) -> Any:
    """Return a key for each of these draws of every chain."""
    starts = np.array([child_seed(seed, "census", chain) for chain in range(chains)], np.uint64)
    return (starts[:, None] + numbers.astype(np.uint64) * _GOLDEN_GAMMA).ravel()


def unit_keys(positions: Ints) -> Any:
    """Return a key for each census row."""
    return scrambled(positions.astype(np.uint64) + np.uint64(1))


class HashedNoise:
    """(draw, unit) random numbers. Each call uses the 64 bits of one new hash."""

    def __init__(self, of_draws: Any, of_units: Any) -> None:
        self._of_draws = of_draws[:, None]
        self._of_units = of_units

    def _bits(self) -> Any:
        bits = scrambled(self._of_units + self._of_draws)
        self._of_units = scrambled(self._of_units + _FURTHER_SALT)
        return bits

    def uniform(self) -> Floats:
        """Draw uniform numbers on [0, 1), from the top 53 bits."""
        return (self._bits() >> np.uint64(11)) / 2.0**53

    def normal_and_uniform(self) -> tuple[Floats, Floats]:
        """Use 39 bits for a normal's size, 1 for its sign, and 24 for a uniform number."""
        bits = self._bits()
        tail_chance = ((bits >> np.uint64(25)) + 0.5) / 2.0**40
        size = -special.ndtri(tail_chance)
        normal = np.where(bits & np.uint64(1 << 24), size, -size)
        return normal, ((bits & np.uint64(0xFFFFFF)) + 0.5) / 2.0**24

    def integer_and_uniform(self, count: int) -> tuple[Ints, Floats]:
        """Use the low bits for an integer below ``count``, and the top 20 for a uniform number."""
        bits = self._bits()
        return (bits % np.uint64(count)).astype(np.intp), (bits >> np.uint64(44)) / 2.0**20
