from dataclasses import replace

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.cli.main import main
from pymc_sae.storage import netcdf, schema
from pymc_sae.storage.prepared_data import restore_prepared
from tests.features import TERMS, fitted, population
from tests.storage import released_fits
from tests.support import (
    ROOT,
    VERDICT_ASIDE,
    awkward_corn,
    corn_data,
    country_data,
    country_fit,
    country_tables,
    paper_data,
    paper_fit,
    quick,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def pixels(figure):
    figure.canvas.draw()
    return bytes(figure.canvas.buffer_rgba())


@pytest.mark.parametrize("make", [paper_fit, lambda: quick(corn_data(*awkward_corn()))])
def test_a_loaded_fit_is_identical(make, path):
    fit = make()
    fit.save(path)
    loaded = sae.load(path)
    for call in (
        lambda f: f.estimates(["theta", "total"]),
        lambda f: f.estimates("mean", benchmark="direct", by="N"),
        sae.Fit.outliers,
        sae.Fit.summary,
        lambda f: sae.direct(f.data),
    ):
        assert_frame_equal(call(loaded), call(fit), check_exact=True)
    assert repr(loaded) == repr(fit)
    assert pixels(sae.plots.qq(loaded)) == pixels(sae.plots.qq(fit))
    opened = az.from_netcdf(path)
    assert list(opened.posterior["area"].values) == list(fit.data.areas)
    assert np.array_equal(opened.log_likelihood["y"], fit.idata.log_likelihood["y"])
    if fit.model == "dg":
        assert str(loaded.loo()) == str(fit.loo())
    loaded.save(path)
    assert_frame_equal(sae.load(path).outliers(), fit.outliers(), check_exact=True)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=37, tz="UTC"),
        pd.Index(["a"] * 37),
        pd.MultiIndex.from_product([["x"], range(37)], names=["wave", "id"]),
    ],
)
def test_any_index_survives(index, path):
    fit = quick(corn_data(sae.datasets.corn().sample.set_axis(index)), draws=400)
    fit.save(path)
    assert_frame_equal(sae.load(path).outliers(), fit.outliers(), check_freq=False)


@VERDICT_ASIDE
def test_census_targets_need_the_same_data(path):
    fit = country_fit("dg")
    fit.save(path)
    with pytest.raises(sae.DataError, match=r"load\(path, data="):
        sae.load(path).estimates("mean")
    assert_frame_equal(
        sae.load(path, data=country_data()).estimates("gini"),
        fit.estimates("gini"),
        check_exact=True,
    )
    sample, census = country_tables()
    sample.loc[0, "income"] += 1
    census.loc[0, "schooling"] += 1
    for other in (
        country_data(sample),
        country_data(census=census),
        country_data(unit=None),
        country_data(formula="income ~ schooling + urban + members"),
    ):
        with pytest.raises(sae.DataError, match="differ"):
            sae.load(path, data=other)


def test_without_microdata_no_unit_is_in_the_file(path):
    fit = paper_fit()
    fit.save(path, microdata=False)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert not [node.path for node in tree.subtree if 37 in node.sizes.values()]
    content = path.read_bytes()
    assert not [y for y in fit.data._survey.units.y if y % 1 and y.tobytes() in content]
    loaded = sae.load(path)
    assert_frame_equal(loaded.estimates("mean"), fit.estimates("mean"), check_exact=True)
    for call in (loaded.outliers, loaded.loo, lambda: sae.check_model(loaded)):
        with pytest.raises(sae.DataError, match="microdata=False"):
            call()
    assert_frame_equal(sae.load(path, data=paper_data("corn")).outliers(), fit.outliers())


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["pymc_sae_format"] = 99


def flipped(path):
    with h5py.File(path) as file:
        at = file["posterior/theta"].id.get_chunk_info(0).byte_offset + 50
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-1000]), "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (lambda path: path.write_text("a,b\n"), "not a fit saved by pymc_sae"),
        (
            lambda path: xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf"),
            "not a fit saved by pymc_sae",
        ),
        (newer, "version 99.*Upgrade"),
        (lambda path: path.unlink(), "Cannot find"),
    ],
)
def test_bad_files_get_a_clear_error(spoil, message, path):
    quick(paper_data("corn"), draws=400).save(path)
    spoil(path)
    with pytest.raises(sae.DataError, match=message):
        sae.load(path)


def test_loading_does_not_evaluate_the_formula(path):
    run, marker = quick(paper_data("corn"), draws=400)._run, path.with_name("ran")
    formula = f"corn_hectares ~ I(np.save({str(marker)!r}, 1))"
    sae.Fit(replace(run, data=replace(run.data, formula=formula))).save(path)
    assert formula in repr(sae.load(path))
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("python", ["3.11", "3.12"])
@VERDICT_ASIDE
def test_format_1_opens(python):
    """These files are what users saved. Never write them again."""
    stem = ROOT / "tests" / "storage" / f"format1-python{python}"
    expected = pd.read_csv(f"{stem}.csv", index_col=[0, 1])
    for data in (None, paper_data("corn")):
        fit = sae.load(f"{stem}.nc", data=data)
        np.testing.assert_allclose(fit.estimates(["theta", "mean"]), expected, rtol=1e-13)
        assert fit.outliers()["p_wide"].idxmax() == 32
        assert fit.idata.log_likelihood["y"].shape == (2, 50, 37)


def saved_survey():
    """The tables behind the format 2 files, which are kept beside them."""
    sample, census = (
        ROOT / "tests" / "storage" / f"format2-{name}.csv" for name in ("sample", "census")
    )
    design = {"unit": "id", "weights": "w", "cluster": "village"}
    return sae.prepare("y ~ a + b", sample, area="area", census=census, **design)


@pytest.mark.parametrize("name", ["terms-python3.11", "auto-python3.12"])
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_format_2_opens(name):
    """These files are what users saved. Never write them again."""
    stem = ROOT / "tests" / "storage" / f"format2-{name}"
    expected = pd.read_csv(f"{stem}.csv", index_col=[0, 1])
    np.testing.assert_allclose(
        sae.load(f"{stem}.nc").estimates("theta"), expected.loc["theta"], rtol=1e-12
    )
    fit = sae.load(f"{stem}.nc", data=saved_survey())
    np.testing.assert_allclose(fit.estimates(["theta", "mean"]), expected, rtol=1e-6)
    assert list(fit.outliers()["id"]) == list(sae.load(f"{stem}.nc").outliers()["id"])


@pytest.mark.parametrize(("model", "table"), released_fits.CASES)
@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_each_model_of_the_last_release_gives_the_same_numbers(model, table):
    saved = released_fits.path_of(model, table)
    expected = pd.read_csv(saved.with_suffix(".csv"))["value"]
    fit = sae.load(saved, data=released_fits.data_of(model, table))
    np.testing.assert_allclose(released_fits.results_of(fit, table), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_format_3_opens():
    """This file is what users saved. Never write it again."""
    folder = ROOT / "tests" / "storage"
    sample = pd.read_csv(folder / "format2-sample.csv")
    sample["y"] = (1.0 + (sample["y"] > 29)).mask(sample["village"] == sample["village"][0])
    design = {"unit": "id", "weights": "w", "cluster": "village", "missing": "drop"}
    data = sae.prepare(
        "y ~ a + b", sample, area="area", census=folder / "format2-census.csv", **design
    )
    path = folder / "format3-binary-python3.12.nc"
    fit, expected = (
        sae.load(path, data=data),
        pd.read_csv(path.with_suffix(".csv"), index_col=[0, 1]),
    )
    np.testing.assert_allclose(fit.estimates(["theta", "mean"]), expected, rtol=1e-6)
    assert fit.random_seed == 1
    assert_frame_equal(sae.direct(sae.load(path).data), sae.direct(data))


def test_a_file_cannot_name_code_as_a_term(path):
    path.write_bytes((ROOT / "tests" / "storage" / "format2-terms-python3.11.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        record = file["pymc_sae/json"]
        record[:] = np.frombuffer(record[:].tobytes().replace(b'["Smooth"', b'["system"'), np.uint8)
    with pytest.raises(sae.DataError, match="newer release.*the term 'system'.*Upgrade"):
        sae.load(path)


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_a_column_that_only_a_term_reads_must_be_the_same(path):
    people = population()
    fitted(people.prepared(), "dg", terms=[TERMS["effect"]], draws=4, tune=0).save(path)
    other = people.prepared(census=people.census.assign(trade=np.roll(people.census["trade"], 1)))
    with pytest.raises(sae.DataError, match="differ.*'trade'"):
        sae.load(path, data=other)


@pytest.mark.parametrize("formula", ["y ~ a + b", "boxcox(y) ~ a + b", "sqrt(y) ~ a + b"])
@pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
def test_a_loaded_fits_data_are_those_that_were_fitted(formula, path):
    tables = (own.assign(a=np.exp(own["a"]), y=np.exp(own["y"] / 4)) for own in population(wide=0))
    data = type(population())(*tables).prepared(formula, weights="w")
    fit = fitted(data, "auto", weighted=True, draws=4, tune=0)
    assert "logs" in fit.choices.table.index
    fit.save(path)
    sae.load(path).save(path)
    loaded = sae.load(path).data
    assert loaded.coefs == data.coefs
    assert_frame_equal(quick(loaded).estimates(), quick(data).estimates(), check_exact=True)
    assert_frame_equal(sae.direct(loaded, "theta"), sae.direct(data, "theta"), check_exact=True)

    groups = netcdf._read_groups(path, "")
    view, spec, _, record = schema.restore(groups)
    del record["prepared"]  # as in format 2
    older = sae.SAEData(restore_prepared(view, spec.structure, record, groups))
    assert older.coefs == data.coefs
    assert_frame_equal(sae.direct(older, "theta"), sae.direct(data, "theta"))
    with pytest.raises(sae.DataError, match="cannot be fitted again"):
        quick(older)


def test_the_data_of_a_format_2_automatic_fit_are_on_the_formulas_scale():
    loaded = sae.load(ROOT / "tests" / "storage" / "format2-auto-python3.12.nc").data
    assert_frame_equal(sae.direct(loaded, "theta"), sae.direct(saved_survey(), "theta"))


@pytest.mark.usefixtures("blank_pictures")
def test_the_choice_to_leave_out_microdata_outlives_giving_the_data_again(path):
    folder, corn = path.parent, sae.datasets.corn()
    corn.sample.to_csv(folder / "sample.csv", index=False)
    corn.means.to_csv(folder / "means.csv", index=False)
    data = corn_data(folder / "sample.csv", folder / "means.csv")
    quick(data, "gdm").save(path, microdata=False)
    fit, page, book = sae.load(path, data=data), folder / "r.html", folder / "e.xlsx"

    def shown():
        return {'id="outliers"' in page.read_text("utf-8"), "Outliers" in pd.read_excel(book, None)}

    for options, flags in (({}, []), ({"microdata": True}, ["--microdata"])):
        sae.write_report(fit, page, **options)
        sae.export(fit, book, **options)
        fit.save(folder / "copy.nc", **options)
        assert shown() == {bool(options)}
        assert (sae.load(folder / "copy.nc")._run.data.observed is None) != bool(options)
        files = [f"--{name}={folder / name}.csv" for name in ("sample", "means")]
        outputs = [f"--report={page}", f"--output={book}"]
        assert main(["estimate", str(path), *files, "--size=N", *outputs, *flags]) == 0
        assert shown() == {bool(options)}
