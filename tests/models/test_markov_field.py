"""The field's hand-written density and gradient, against plain ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sae as sae
from pymc_sae.models.markov_field import whitening
from pymc_sae.models.markov_field.kernel import field_effects, field_gradient
from pymc_sae.models.markov_field.whitening import field_arrays
from pymc_sae.models.pilot import fit_pilot
from pymc_sae.models.resolving import resolve_model
from pymc_sae.structure import layout
from tests.panels import area_panel, named_pairs, prepared_areas, prepared_units, unit_panel


@pytest.fixture(params=["space", "lasting effects absorb", "spatial effects absorb"])
def field(request, monkeypatch):
    """A layout and its preliminary fit."""
    monkeypatch.setattr(layout, "_MOST_LABELS_BESIDE_A_FIELD", 0)
    periods = [1] if request.param == "space" else [1, 2, 4]
    period = "year" if len(periods) > 1 else None
    data = prepared_units(*unit_panel(periods=periods, spatial=0.5), period=period)
    terms = [sae.terms.Neighbours(named_pairs(3, 4))]
    spec, survey = resolve_model("dg", data._survey, terms=terms)
    laid_out = layout.lay_out(spec.structure.on_sample(survey)[0], survey)
    name = "neighbours" if request.param.startswith("spatial") else "lasting"
    absorbing = np.array([block.name == name for block in laid_out.field])
    monkeypatch.setattr(whitening, "_absorbing_blocks", lambda *_: absorbing)
    return laid_out, fit_pilot(laid_out).mean


def unpacked(laid_out, pilot):
    """The field's constants, before they are packed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(whitening, "pack", lambda arrays: arrays)
        patch.setattr(whitening, "packed_rows", lambda matrix: matrix)
        return field_arrays(laid_out, pilot)


def test_the_density_is_the_prior_with_the_jacobian(field):
    laid_out, pilot = field
    sum_precisions = unpacked(laid_out, pilot).sum_precisions
    packed, rng = field_arrays(laid_out, pilot), np.random.default_rng(0)
    sizes = [block.size for block in laid_out.field]

    def excess(noise, distance, variances):
        def mapped(at):
            return field_effects(at, packed, distance, variances, np.zeros(laid_out.starts[-1]))

        logp, effects, sums, _ = mapped(noise)
        # The map is affine, so its differences are exact. It leads to the effects and the sums.
        moves = [np.r_[mapped(noise + unit)[1:3]] for unit in np.eye(len(noise))]
        plain = np.log(np.linalg.svd(moves - np.r_[effects, sums], compute_uv=False)).sum()
        plain -= 0.5 * sum_precisions @ sums**2
        for block, values in zip(laid_out.field, np.split(effects, np.cumsum(sizes)), strict=False):
            root = np.eye(block.size) if block.prior.is_independent else block.prior.root()
            sd = np.sqrt(variances[laid_out.part.variances.index(block.variance)])
            normals = np.linalg.lstsq(root, values, rcond=None)[0]
            assert_allclose(root @ normals, values, atol=1e-9)
            plain += stats.norm.logpdf(normals, scale=sd).sum()
        return logp - plain

    excesses = [
        excess(
            rng.normal(size=sum(sizes)),
            rng.normal(size=len(pilot.mode)).astype(np.float32),
            pilot.variances * np.exp(rng.normal(0, 2, len(pilot.variances))),
        )
        for _ in range(5)
    ]
    assert_allclose(excesses, excesses[0], atol=1e-6)


@pytest.mark.parametrize(("spatial", "lasting", "name"), [(1, 0, "neighbours"), (0, 1, "lasting")])
def test_the_effects_that_the_data_determine_absorb(spatial, lasting, name):
    data = prepared_areas(area_panel(10, 10, spatial=spatial, lasting=lasting))
    terms = [sae.terms.Neighbours(named_pairs(10, 10))]
    spec, survey = resolve_model("fh", data._survey, terms=terms)
    laid_out = layout.lay_out(spec.structure.on_sample(survey)[0], survey)
    arrays = unpacked(laid_out, fit_pilot(laid_out).mean)
    moved = arrays.compensation.nonzero()[0]
    blocks = np.searchsorted(arrays.block_starts, moved, side="right") - 1
    assert {laid_out.field[block].name for block in blocks} == {name}


def test_the_gradient_is_that_of_differences(field):
    laid_out, pilot = field
    packed, rng = field_arrays(laid_out, pilot), np.random.default_rng(0)
    sizes = [laid_out.field_effects.stop - laid_out.field_effects.start, len(pilot.mode)]
    point = rng.normal(size=sum(sizes) + len(pilot.variances))
    weights = rng.normal(size=1 + sizes[0] + laid_out.starts[-1])

    def outputs(at):
        noise, distance, log_ratios = np.split(at, np.cumsum(sizes))
        variances, means = pilot.variances * np.exp(log_ratios), np.zeros(laid_out.starts[-1])
        logp, *kept = field_effects(noise, packed, distance.astype(np.float32), variances, means)
        return weights @ np.r_[logp, kept[0], means], variances, kept

    _, variances, kept = outputs(point)
    d_distance, d_variances = np.zeros(sizes[1], np.float32), np.zeros(len(variances))
    upstream = weights[0], *np.split(weights[1:], [sizes[0]])
    d_noise = field_gradient(packed, variances, *kept, *upstream, d_distance, d_variances)
    step = 0.01  # long enough for the slopes, which are in single precision
    differences = [
        (outputs(point + step * unit)[0] - outputs(point - step * unit)[0]) / (2 * step)
        for unit in np.eye(len(point))
    ]
    assert_allclose(np.r_[d_noise, d_distance, d_variances], differences, rtol=1e-3, atol=1e-3)
