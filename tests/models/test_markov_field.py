"""The field's hand-written gradient, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.models.markov_field.kernel import field_effects, field_gradient
from pymc_sae.models.markov_field.whitening import field_arrays
from pymc_sae.models.pilot import fit_pilot
from pymc_sae.models.resolving import resolve_model
from pymc_sae.structure import layout
from tests.panels import named_pairs, prepared_units, unit_panel


@pytest.mark.parametrize("periods", [[1], [1, 2, 4]], ids=["space", "space and time"])
def test_the_gradient_is_that_of_differences(periods, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_LABELS_BESIDE_A_FIELD", 0)
    period = "year" if len(periods) > 1 else None
    data = prepared_units(*unit_panel(periods=periods, spatial=0.5), period=period)
    terms = [sae.terms.Neighbours(named_pairs(3, 4))]
    spec, survey = resolve_model("dg", data._survey, terms=terms)
    laid_out = layout.lay_out(spec.structure.on_sample(survey)[0], survey)
    pilot = fit_pilot(laid_out).mean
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
