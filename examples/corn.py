"""Fit GDM to the Iowa corn data, and show the county estimates and the Hardin outlier."""

import warnings

import pymc_sae as sae

# On Python 3.11, ArviZ announces its next version when it is imported.
warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")

corn = sae.datasets.corn()
data = sae.prepare(
    "corn_hectares ~ corn_pixels + soy_pixels",
    corn.sample,
    area="county",
    means=corn.means,
    size="N",
)
print("Fitting. The first run compiles the model, which takes about a minute.\n")
fit = sae.fit(data, model="gdm", random_seed=1)
print(fit)
print("\nThe segment most likely to be an outlier:")
print(fit.outliers().nlargest(1, "p_wide").round(2).to_string())
