"""Setting up NUTS by the fastest way that works on this machine."""

import threading
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version

from packaging.version import Version

from pymc_sae._runtime.compile.fallback_notice import notice_public_path
from pymc_sae.data.survey import Survey
from pymc_sae.errors import SAEError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Sampler
from pymc_sae.sampling.nuts.damaged_cache import despite_damaged_cache

# Leapfrog steps must shrink as the areas grow in number. This integrator follows the normal part
# of a posterior exactly, so its steps need not. Python 3.11 has no nutpie that offers it.
HAS_NORMAL_INTEGRATOR = Version(version("nutpie")) >= Version("0.16.11")

_precompiled_failed = threading.Event()


def public_sampler(data: Survey, spec: ModelSpec) -> Sampler:
    """Compile the ``pm.Model`` through nutpie's public interface."""
    from pymc_sae.models.assembling import build_model
    from pymc_sae.sampling.nuts.custom import CustomSampler

    return CustomSampler(spec.pymc_model or build_model(data, spec)[0], spec.structure)


def precompiled_or_public(
    make_precompiled: Callable[[], Sampler], data: Survey, spec: ModelSpec
) -> Sampler:
    """Set up the precompiled sampler, unless the libraries' private parts have changed."""
    if _precompiled_failed.is_set():
        return public_sampler(data, spec)
    try:
        import_module("pymc_sae.sampling.nuts.precompiled").probe()
        return despite_damaged_cache(make_precompiled)
    except (SAEError, MemoryError, Warning):
        raise
    except Exception as error:
        sampler = public_sampler(data, spec)  # if this fails too, the model is at fault
        _precompiled_failed.set()
        notice_public_path("numba, nutpie or PyTensor", error)
        return sampler
