"""What identifies a model to the rest of the package."""

from dataclasses import dataclass, field
from typing import Any

KINDS = ("dg", "cdm", "gdm")


def unit_variances(kind: str) -> tuple[str, ...]:
    """Name a model's unit-level variances."""
    return ("sigma2_e",) if kind == "dg" else ("sigma2_1", "sigma2_2")


def scalar_parameters(kind: str) -> tuple[str, ...]:
    """Name a model's parameters other than ``beta`` and ``v``."""
    return ("sigma2_v", *unit_variances(kind), *(() if kind == "dg" else ("p_e",)))


@dataclass(frozen=True)
class Prior:
    """A user's prior on one parameter."""

    text: str  # for people
    key: str | None = None  # identifies it exactly; None if compiled code must not be reused
    inverse_gamma: tuple[float, float] | None = None
    distribution: Any = None  # PyMC's; a loaded fit has none


@dataclass(frozen=True)
class ModelSpec:
    """A model, with what the user changed in it."""

    kind: str
    priors: dict[str, Prior] = field(default_factory=dict)
    additions: tuple[str, ...] = ()  # the names of variables that a user added
    altered: bool = False  # the edits change the posterior, unlike a Deterministic
    pymc_model: Any = None  # the user's own, when stock code cannot stand in for it
    parameterization: str = "whitened"

    @property
    def title(self) -> str:
        """The model's name for people."""
        edited = " (edited)" if self.altered or self.additions else ""
        return f"{self.kind.upper()}{edited}"
