"""A finished run."""

import functools
import platform
from dataclasses import dataclass, field, replace
from importlib import metadata
from typing import Any

import numpy as np

from pymc_sae.constants.convergence import PROPER_PRIOR_MOMENT_LIMIT
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.structure.families import FAMILIES, Family
from pymc_sae.structure.model import PartSample, Structure
from pymc_sae.tables.inputs import Input

SAMPLERS = ("nuts", "gibbs", "exact")
SAMPLER_TITLES = {"nuts": "NUTS", "gibbs": "Gibbs sampling", "exact": "exact sampling"}


@functools.cache
def installed_versions() -> dict[str, str]:
    """Return the versions of what a result depends on."""
    packages: tuple[str, ...] = (
        "pymc-sae",
        "pymc",
        "pytensor",
        "nutpie",
        "numba",
        "numpy",
        "arviz",
    )
    packages += ("scipy", "pandas", "formulaic")
    return {
        **{name: metadata.version(name) for name in packages},
        "python": platform.python_version(),
    }


@dataclass(frozen=True)
class Run:
    """Everything that estimates and diagnostics are computed from."""

    data: Survey
    spec: ModelSpec
    sampler: str
    settings: Settings
    draws: Draws
    versions: dict[str, str] = field(default_factory=installed_versions)
    saved_findings: dict[str, Any] = field(default_factory=dict)  # by target, if without microdata
    has_old_cut: bool = False  # it was first saved before format 3
    has_old_level: bool = False  # its level is set by whole weights, even for units that are kept
    withholds_microdata: bool = False  # it was saved without them, even if they are back
    call: str = ""  # of `fit`, as Python. Early saved fits have none
    inputs: tuple[Input, ...] = ()  # what its terms read, beyond the data
    # Costly results that follow from the rest. A changed copy starts with none.
    memo: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)

    @property
    def structure(self) -> Structure:
        """The model's blocks."""
        return self.spec.structure

    @property
    def random_seed(self) -> int:
        """The seed that reproduces the run. Before format 3 it seeded the streams as it was."""
        given = self.settings.random_seed
        return self.settings.seed if given is None else given

    @functools.cached_property
    def samples(self) -> list[PartSample]:
        """Each part on the sample, the main one first."""
        return self.structure.on_sample(self.data)

    @property
    def family(self) -> Family:
        """The family of the main part."""
        return self.spec.family

    @property
    def usual_errors(self) -> str:
        """What predictions draw their errors from, unless the user says.

        A discrete family has none. There "sample" moves the level to that of the weighted sample.
        """
        if self.data.is_area_level:
            return "model"
        if self.spec.name in FAMILIES and self.family.is_discrete and self.data.has_units:
            weights = self.data.units.weight
            if weights is not None and np.ptp(weights) > 0:
                return "sample"
        return self.spec.usual_errors

    def shows_microdata(self, asked: bool | None) -> bool:
        """Tell whether a file gets single units. Unless asked, it follows the saved fit."""
        wanted = not self.withholds_microdata if asked is None else asked
        return bool(wanted) and self.data.observed is not None

    def thinned(self, most: int) -> "Run":
        """Keep about ``most`` evenly spaced draws."""
        return replace(self, draws=self.draws.take(self.draws.spaced(most)))

    @property
    def is_finite(self) -> bool:
        """Whether the family's parameters are finite in every draw."""
        return all(np.isfinite(self.draws.variables[name]).all() for name in self.family.parameters)

    def variance_moment_limits(self) -> tuple[float, float]:
        """Return the orders below which sigma2_v and the main unit variance have moments.

        A proper prior has a lighter tail than the flat one by at least one order.
        """
        counts = self.structure.main.information
        if counts is None:  # every prior is proper
            return PROPER_PRIOR_MOMENT_LIMIT, np.inf
        prior_orders = 1 if "sigma2_v" in self.spec.priors else 0
        area_variance_limit = (counts.m - counts.r) / 2 - 1 + prior_orders
        unit_variance_limit = (counts.n - counts.q) / 2 - 1 + prior_orders
        return area_variance_limit, unit_variance_limit


def require_fit(fit: object) -> Run:
    """Return a fit's run, or refuse what is not a fit."""
    run = getattr(fit, "_run", None)
    if not isinstance(run, Run):
        raise DataError(f"This needs a Fit from sae.fit or sae.load, not a {type(fit).__name__}.")
    return run
