"""Estimate income and poverty in 48 districts, from a clustered and weighted survey."""

import pymc_sae as sae

country = sae.datasets.clustered_country()
data = sae.prepare(
    "income ~ schooling + age + urban + members",
    country.sample,
    area="district",
    census=country.census,
    unit="household",
    weights="weight",
    cluster="village",
    strata="stratum",
)
print(f"{data}\n\nFitting the automatic model. The first run compiles it too.\n")
fit = sae.fit(data, "auto", random_seed=1)
table = fit.estimates({"income": "mean", "poverty": sae.indicators.poverty_rate(9000)})
print(fit.choices, sae.verdict(table), sep="\n\n")

poorest = table.loc["poverty"].nlargest(5, "estimate")[["n", "estimate", "lower", "upper"]]
poorest["true rate"] = (country.census["income"] < 9000).groupby(country.census["district"]).mean()
poorest["mean income"] = table.loc["income", "estimate"].round(0)
print("\nThe poverty rate in the five poorest districts, with 90% intervals:")
print(poorest.round(3).to_string())
