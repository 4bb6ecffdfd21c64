"""A small fit of each discrete family, to a census of cells. Each is made once in a process."""

import functools
import warnings

import pymc_sae as sae
from tests.cells import cells_and_sample

# In place of the statuses: text that a page, a spreadsheet or a plot might obey.
LABELS = {"employed": "<b>", "inactive": "=1+1", "unemployed": "$^$"}
UNEMPLOYMENT = sae.indicators.share("$^$", among=["<b>", "$^$"])
CASES = {
    "binary": ("answer", "logistic", {}),
    "count": ("visits", "negative_binomial", {}),
    "hurdle": ("visits", "negative_binomial", {"exposure": "months"}),
    "categories": ("status", "multinomial", {}),
}


def tables():
    cells, sample = cells_and_sample()
    sample["status"] = sample["status"].map(LABELS)
    sample["answer"] = sample["yes"].map({0: "no", 1: "yes"})
    sample["weight"] = sample["area"].map(cells.groupby("area")["people"].sum()) / 40
    return cells, sample


def prepared(case):
    response, _, options = CASES[case]
    cells, sample = tables()
    return sae.prepare(
        f"{response} ~ age + sex",
        sample,
        area="area",
        census=cells,
        count="people",
        weights="weight",
        **options,
    )


@functools.cache
def fitted(case):
    terms = [sae.terms.Zeros()] if case == "hurdle" else None
    settings = {"chains": 2, "draws": 300, "tune": 300, "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings(action="ignore", category=sae.ConvergenceWarning):
        return sae.fit(prepared(case), CASES[case][1], terms=terms, **settings)
