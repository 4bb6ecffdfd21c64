"""Private parts of numba, nutpie and PyTensor are a speed-up. Each is broken here in turn."""

import dataclasses
import functools
import sys
import threading

import numba
import pytest
from numba.core import caching, ccallback, codegen, compiler

import pymc_sae as sae
from pymc_sae._runtime.compile import fallback_notice as shortcuts
from pymc_sae._runtime.compile import jit, numba_private
from pymc_sae.sampling.nuts import choosing, precompiled
from tests.runtime.fresh import CORN, assert_corn_posterior, in_new_process


@pytest.fixture
def unprobed(monkeypatch):
    monkeypatch.setattr(shortcuts, "_told", threading.Event())
    monkeypatch.setattr(choosing, "_precompiled_failed", threading.Event())
    monkeypatch.setattr(jit, "_compiler", functools.cache(jit._compiler.__wrapped__))
    monkeypatch.setattr(precompiled, "probe", precompiled.probe.__wrapped__)


def twice(x):
    return 2 * x


def negative(x):
    return -x


def no_cache_class(patch):
    patch.delattr(caching, "NullCache")
    patch.delitem(sys.modules, numba_private.__name__)


def cache_kept_elsewhere(patch):
    ignored = property(lambda _: caching.NullCache(), lambda *_: None)
    patch.setattr(numba.core.dispatcher.Dispatcher, "_cache", ignored, raising=False)


def no_way_to_store(patch):
    patch.delattr(compiler.CompileResult, "_reduce")


def no_way_to_load(patch):
    numba_private.probe_cache()
    patch.delattr(compiler.CompileResult, "_rebuild")


def no_final_module(patch):
    """Hide it from the package alone, as a renaming within numba would."""

    def guarded(library):
        if sys._getframe(1).f_globals is vars(numba_private):
            raise AttributeError("_final_module")
        return vars(library)["_final_module"]

    def store(library, module):
        vars(library)["_final_module"] = module

    patch.setattr(codegen.CodeLibrary, "_final_module", property(guarded, store), raising=False)


@pytest.mark.parametrize(
    "damage",
    [no_cache_class, cache_kept_elsewhere, no_way_to_store, no_way_to_load, no_final_module],
)
def test_kernels_run_with_one_notice_when_numba_changes(damage, unprobed, tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_SAE_CACHE_DIR", str(tmp_path))
    damage(monkeypatch)
    with pytest.warns(sae.SAEWarning, match="installed numba") as notices:
        assert [jit.kernel()(own)(3) for own in (twice, negative)] == [6, -3]
    assert len(notices) == 1


def no_uncached_callback(patch):
    patch.delattr(ccallback.CFunc, "_compile_uncached")


def other_model_fields(patch):
    patch.setattr(precompiled, "CompiledPyMCModel", dataclasses.make_dataclass("Model", ["logp"]))


def data_passed_otherwise(patch):
    pack = precompiled.pack
    patch.setattr(precompiled, "pack", lambda arrays: pack(type(arrays)(0 * arrays.centre)))


@pytest.mark.parametrize(
    "damage", [no_uncached_callback, other_model_fields, data_passed_otherwise]
)
def test_a_failed_probe_chooses_the_public_sampler(damage, unprobed, monkeypatch):
    monkeypatch.setattr(choosing, "public_sampler", lambda *_: "public")
    assert choosing.precompiled_or_public(lambda: "precompiled", None, None) == "precompiled"
    damage(monkeypatch)
    with pytest.warns(sae.SAEWarning, match="public interface") as notices:
        assert [
            choosing.precompiled_or_public(lambda: "precompiled", None, None) for _ in "12"
        ] == ["public"] * 2
    assert len(notices) == 1


BREAKS = {
    "numba": """
import pymc, numba.core.ccallback, pytensor.link.numba.dispatch
del numba.core.caching.NullCache
""",
    "nutpie and pytensor": """
import pymc, nutpie, pytensor.link.numba.dispatch.basic as basic
del basic.register_funcify_and_cache_key
from pymc_sae.sampling.nuts import precompiled
precompiled.CompiledPyMCModel = object
sample = nutpie.sample
nutpie.sample = lambda *a, return_raw_trace=None, **k: sample(*a, **k)
""",
    "pytensor's function": """
from pymc_sae.sampling.nuts import precompiled, translation
translation.compile_graph = lambda *_, **__: object()
precompiled.version = lambda _: "next"
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("library", BREAKS)
def test_nuts_gives_the_posterior_with_one_notice(library):
    model = "gdm" if "nutpie" in library else "dg"
    done = in_new_process(f"{BREAKS[library]}{CORN}show('{model}')")
    assert_corn_posterior(done.stdout, model)
    assert done.stderr.count("SAEWarning: A speed-up does not work") == 1
