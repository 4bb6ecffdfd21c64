"""What identifies a model to the rest of the package."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_sae.data.survey import Survey
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.families import FAMILIES, PAPER_FAMILIES, Family, FayHerriot
from pymc_sae.structure.model import Part, Structure

AUTOMATIC = "auto"
KINDS = tuple(family.name for family in PAPER_FAMILIES)
MODELS = (*FAMILIES, AUTOMATIC)  # of sampled units
AREA_MODELS = (FayHerriot.name, AUTOMATIC)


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

    structure: Structure
    priors: dict[str, Prior] = field(default_factory=dict)
    additions: tuple[str, ...] = ()  # the names of variables that a user added
    altered: bool = False  # the edits change the posterior, unlike a Deterministic
    pymc_model: Any = None  # the user's own, when stock code cannot stand in for it
    parameterization: str = "whitened"
    automatic: bool = False
    choices: tuple[Choice, ...] = ()

    @property
    def family(self) -> Family:
        """The family of the main part."""
        return self.structure.main.family

    def priors_of(self, part: Part) -> dict[str, Prior]:
        """Return the user's priors on one part. A hurdle takes none."""
        return self.priors if part is self.structure.main else {}

    @property
    def name(self) -> str:
        """The model's name, as `fit` takes it."""
        return AUTOMATIC if self.automatic else self.family.name

    @property
    def usual_errors(self) -> str:
        """What predictions draw their errors from, unless the user says."""
        # Undoing a transform takes a power or the exponential of an error, and the result has no
        # mean or no variance if the family's tails are those of a power.
        is_transformed = self.structure.response.kind != "identity"
        would_explode = is_transformed and np.isfinite(self.family.moment_order)
        return "sample" if self.automatic or would_explode else "model"

    @property
    def scalars(self) -> tuple[str, ...]:
        """The parameters other than coefficients."""
        return self.structure.scalars

    @property
    def title(self) -> str:
        """The model's name for people."""
        edited = " (edited)" if self.altered or self.additions else ""
        title = "Automatic" if self.automatic else self.family.title
        return title + edited


def gives_a_mean(data: Survey) -> bool:
    """Tell whether the population table can give means in the response's own units."""
    if data.is_area_level:
        return True
    has_sizes = not np.isnan(data.areas.size).any()
    return has_sizes and (data.has_census or data.response.kind == "identity")


def target_in_response_units(data: Survey) -> str | None:
    """Name a target that is in the response's units, if these data give one."""
    if gives_a_mean(data):
        return "mean"
    return "geometric_mean" if data.response.kind == "log" else None


def usual_target(model: str, data: Survey) -> str:
    """Name what is estimated unless the user says: a mean, but theta for models of unit errors."""
    is_discrete = model in FAMILIES and FAMILIES[model].is_discrete
    prefers_mean = model == AUTOMATIC or is_discrete or data.is_area_level
    return "mean" if prefers_mean and gives_a_mean(data) else "theta"
