"""Plots. Each returns a matplotlib figure, and stays readable with 12 areas or 1,000."""

from pymc_sae.plots.areas import cvs, intervals, model_vs_direct, side_by_side
from pymc_sae.plots.discrete import calibration, count_frequencies
from pymc_sae.plots.effects import term_effects
from pymc_sae.plots.maps import change_map, choropleth
from pymc_sae.plots.over_time import trends
from pymc_sae.plots.studies import study_measures
from pymc_sae.plots.units import error_density, outlier_probabilities, qq

__all__ = [
    "calibration",
    "change_map",
    "choropleth",
    "count_frequencies",
    "cvs",
    "error_density",
    "intervals",
    "model_vs_direct",
    "outlier_probabilities",
    "qq",
    "side_by_side",
    "study_measures",
    "term_effects",
    "trends",
]
