"""Outlier-robust small area estimation with hierarchical Bayes models.

The public interface is the names in ``__init__.pyi``; every other module is private. They are
imported on first use, so that importing the package is instant and PyMC is loaded only if needed.
"""

from importlib import import_module as _import_module

import lazy_loader as _lazy_loader

_public, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("pymc-sae")
    return _public(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
