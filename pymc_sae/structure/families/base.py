"""What every error law provides.

Each is a mixture of centred normals, so a draw of any of them is one row of ``errors``: the narrow
variance, the wide variance and the narrow one's weight. One normal's row is (s, s, 1).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats

Lookup = Callable[[str], Floats]  # from a parameter's name to its draws


class Units(NamedTuple):
    """Responses, with what a model says of them. The arrays broadcast together."""

    y: Floats
    fitted: Floats
    log_sd: Floats
    blur: Floats  # the variance that rounding adds to y

    @property
    def errors(self) -> Floats:
        """The errors, in units of their own spread."""
        return (self.y - self.fitted) * np.exp(-self.log_sd)

    @property
    def squares(self) -> Floats:
        """The squared errors, in units of their own spread."""
        return ((self.y - self.fitted) ** 2 + self.blur) * np.exp(-2 * self.log_sd)


@dataclass(frozen=True)
class Law(ABC):
    """The law of a unit's error. It owns its parameters' names, prior and moments."""

    name: ClassVar[str]  # as `fit` takes it
    words: ClassVar[str]  # a phrase
    method: ClassVar[str]  # a sentence, for the report
    meanings: ClassVar[dict[str, str]] = {}  # of the parameters, for the report
    variances: ClassVar[tuple[str, ...]]
    weight: ClassVar[str | None] = None  # the first component's
    least_weight: ClassVar[float] = 0.0
    ordered: ClassVar[bool] = False  # the first component is the narrow one

    @property
    def title(self) -> str:
        """The name for people."""
        return self.name.upper()

    @property
    def parameters(self) -> tuple[str, ...]:
        """Every parameter's name."""
        return (*self.variances, *filter(None, [self.weight]))

    @property
    def is_mixture(self) -> bool:
        """Whether there is more than one component."""
        return len(self.variances) > 1

    @abstractmethod
    def log_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Give the variances' default log prior, with any array library's ``log``."""

    @abstractmethod
    def errors(self, draws: Lookup) -> Floats:
        """Turn the named parameters into rows of ``errors``."""

    @abstractmethod
    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Name a sampler's components. Unless the law is ordered, either may come first."""

    def moment_limit(self, name: str, usual: float, n: int) -> float:
        """Give the order below which a parameter has moments, given a variance's usual one."""
        return usual if name in self.variances else np.inf

    def expected(self, fitted: Floats) -> Floats:
        """Give the response's mean."""
        return fitted

    def log_likelihood(self, units: Units, errors: Floats) -> Floats:
        """Give the log density of each response."""
        return self.log_density(units.squares, errors) - units.log_sd

    def scores(self, units: Units, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """Give the log likelihood's slope and curvature in the mean, and its slope in log SD."""
        squares = units.squares
        precision = self.precision(squares, errors)
        weight = precision * np.exp(-2 * units.log_sd)
        return weight * (units.y - units.fitted), weight, precision * squares - 1

    def respond(
        self, rng: np.random.Generator, fitted: Floats, log_sd: Floats, errors: Floats
    ) -> Floats:
        """Draw responses, as (draw, unit)."""
        return fitted + np.exp(log_sd) * self.simulate(rng, errors, fitted.shape[1])

    def log_density(self, square: Floats, errors: Floats) -> Floats:
        """Give the log density of errors, from their squares. ``errors`` is on its last axis."""
        narrow, wide, p = np.moveaxis(errors, -1, 0)
        terms = np.log(p) - 0.5 * (np.log(2 * np.pi * narrow) + square / narrow)
        if not self.is_mixture:
            return terms
        with np.errstate(divide="ignore"):
            other = np.log1p(-p) - 0.5 * (np.log(2 * np.pi * wide) + square / wide)
        return np.logaddexp(terms, other)

    def precision(self, square: Floats, errors: Floats) -> Floats:
        """Give the expected precision of each error's component."""
        narrow, wide, p = np.moveaxis(errors, -1, 0)
        if not self.is_mixture:
            return np.broadcast_to(1 / narrow, np.broadcast(square, narrow).shape)
        odds = special.logit(p) + 0.5 * (np.log(wide / narrow) - square * (1 / narrow - 1 / wide))
        return 1 / wide + special.expit(odds) * (1 / narrow - 1 / wide)

    def tail(self, error: Floats, errors: Floats) -> Floats:
        """Give the probability of an error further out on the same side."""
        narrow, wide, p = np.moveaxis(errors, -1, 0)
        distance = -np.abs(error)
        return p * special.ndtr(distance / np.sqrt(narrow)) + (1 - p) * special.ndtr(
            distance / np.sqrt(wide)
        )

    def simulate(self, rng: np.random.Generator, errors: Floats, count: int) -> Floats:
        """Draw ``count`` errors for each row of ``errors``."""
        narrow, wide, p = errors.T[..., None]
        is_narrow = rng.random((len(errors), count)) < p
        return rng.normal(0, np.sqrt(np.where(is_narrow, narrow, wide)))
