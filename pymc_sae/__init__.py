"""Outlier-robust unit-level small area estimation with hierarchical Bayes models.

The public interface is the names in ``__all__``; every other module is private. They are imported
on first use, so that importing the package is instant and PyMC is loaded only where it is needed.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pymc_sae import datasets, indicators, plots, simulation
    from pymc_sae.data.preparation import prepare
    from pymc_sae.data.prepared import SAEData
    from pymc_sae.diagnostics.agreement import GibbsCheck, check_against_gibbs
    from pymc_sae.diagnostics.checks import ModelCheck, check_model
    from pymc_sae.diagnostics.comparison import compare
    from pymc_sae.errors import (
        ConvergenceWarning,
        DataError,
        DataWarning,
        ModelWarning,
        SAEError,
        SAEWarning,
    )
    from pymc_sae.estimation.direct_estimates import direct
    from pymc_sae.estimation.grouping import OVERALL
    from pymc_sae.estimation.publication import DirectComparison, compare_direct, publication_flags
    from pymc_sae.exporting.tables import export
    from pymc_sae.fitting import Fit, fit, load
    from pymc_sae.models.factories import cdm_model, dg_model, gdm_model
    from pymc_sae.report.page import write_report
    from pymc_sae.sampling.convergence import Diagnostics
    from pymc_sae.tables.files.location import TableFile
    from pymc_sae.tables.reading import read_table

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "DirectComparison",
    "Fit",
    "GibbsCheck",
    "ModelCheck",
    "ModelWarning",
    "OVERALL",
    "SAEData",
    "SAEError",
    "SAEWarning",
    "TableFile",
    "cdm_model",
    "check_against_gibbs",
    "check_model",
    "compare",
    "compare_direct",
    "datasets",
    "dg_model",
    "direct",
    "export",
    "fit",
    "gdm_model",
    "indicators",
    "load",
    "plots",
    "prepare",
    "publication_flags",
    "read_table",
    "simulation",
    "write_report",
]

_SUBMODULES = ("datasets", "indicators", "plots", "simulation")
_HOMES = {
    "errors": [
        "ConvergenceWarning",
        "DataError",
        "DataWarning",
        "ModelWarning",
        "SAEError",
        "SAEWarning",
    ],
    "tables.files.location": ["TableFile"],
    "data.preparation": ["prepare"],
    "data.prepared": ["SAEData"],
    "tables.reading": ["read_table"],
    "diagnostics.agreement": ["GibbsCheck", "check_against_gibbs"],
    "diagnostics.checks": ["ModelCheck", "check_model"],
    "diagnostics.comparison": ["compare"],
    "sampling.convergence": ["Diagnostics"],
    "estimation.direct_estimates": ["direct"],
    "estimation.grouping": ["OVERALL"],
    "estimation.publication": ["DirectComparison", "compare_direct", "publication_flags"],
    "exporting.tables": ["export"],
    "fitting": ["Fit", "fit", "load"],
    "models.factories": ["cdm_model", "dg_model", "gdm_model"],
    "report.page": ["write_report"],
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("pymc-sae")
    if name in _SUBMODULES:
        return _import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
