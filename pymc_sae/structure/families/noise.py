"""Where a family gets its random numbers when it simulates responses."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints


class Noise(Protocol):
    """Each call returns fresh random numbers, one for every response that is simulated."""

    def uniform(self) -> Floats:
        """Draw uniform numbers on [0, 1)."""

    def normal_and_uniform(self) -> tuple[Floats, Floats]:
        """Draw standard normal numbers, and independent uniform ones."""

    def integer_and_uniform(self, count: int) -> tuple[Ints, Floats]:
        """Draw integers below ``count``, and independent uniform numbers."""


@dataclass(frozen=True)
class GeneratorNoise:
    """Random numbers from a NumPy generator."""

    rng: np.random.Generator
    shape: tuple[int, ...]

    def uniform(self) -> Floats:
        """Draw uniform numbers on [0, 1)."""
        return self.rng.random(self.shape)

    def normal_and_uniform(self) -> tuple[Floats, Floats]:
        """Draw standard normal numbers, and independent uniform ones."""
        uniform = self.uniform()
        return self.rng.standard_normal(self.shape), uniform

    def integer_and_uniform(self, count: int) -> tuple[Ints, Floats]:
        """Draw integers below ``count``, and independent uniform numbers."""
        uniform = self.uniform()
        return self.rng.integers(count, size=self.shape), uniform
