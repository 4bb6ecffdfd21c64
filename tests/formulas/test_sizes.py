"""A formula that could never be worked out is refused at once, and a large sound one is not."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.formulas import sizes

NAMES = [f"v{k}" for k in range(30)]
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 31)), columns=["y", *NAMES])
TABLE["area"] = np.arange(600) % 10


def prepared(formula):
    return sae.prepare(formula, TABLE, area="area", census=TABLE)


TOO_LARGE = {
    "a product": ("*".join(NAMES), "limit is 500 design columns"),
    "nested products": (":".join([f"({'+'.join(NAMES)})"] * 9), "limit is 500 design columns"),
    "a power of many": (f"({'+'.join(NAMES)})^30", "limit of 100,000 products"),
    "a high power": ("(v0+v1)^1000000000", "limit of 100,000 products"),
    "an endless power": ("(v0+v1)**" + "9" * 5000, "limit of 100,000 products"),
    "a tower": ("I(v0*9**9**9)", "limit of 1e308"),
    "a tower from R": ("I(v0*9^9^9)", "limit of 1e308"),
    "a shift": ("{v0*(1<<10**12)}", "limit of 1e308"),
    "summands": ("I(" + "v0+" * 3000 + "v0)", "limit is 300"),
    "brackets": ("I" + "(" * 3000 + "v0" + ")" * 3000, "limit is 300"),
    "signs": ("I(" + "-" * 9000 + "v0)", "limit is 300"),
    "a spline": ("bs(v0, df=100000000)", "100,000,000 design columns.*limit is 500"),
    "a computed df": ("cr(v0, 10**8)", "limit is 500"),
    "a degree": ("bs(v0, degree=10**8)", "limit is 500"),
    "a polynomial": ("poly(v0, 100000000)", "limit is 500"),
    "length": ("v0 + " * 20_000 + "v1", "limit is 50,000"),
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_the_limit_is_named(case):
    right, limit = TOO_LARGE[case]
    with pytest.raises(sae.DataError, match=limit):
        prepared(f"y ~ {right}")


def test_the_left_side_has_the_limit_too():
    with pytest.raises(sae.DataError, match="limit is 300|left side"):
        prepared("log(y" + " + 1" * 9000 + ") ~ v0")


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        (f"({'+'.join(NAMES)})^2", 466),
        ("*".join(NAMES[:8]), 256),
        ("I(" + "v0+" * 200 + "2**9)", 2),
    ],
    ids=["pairs", "product", "summands"],
)
def test_large_sound_formulas_are_taken(right, columns):
    assert len(prepared(f"y ~ {right}").coefs) == columns


SIDES = st.recursive(
    st.sampled_from(NAMES[:8]),
    lambda sides: (
        st.builds("({} {} {})".format, sides, st.sampled_from("+*:/"), sides)
        | st.builds("({})**{}".format, sides, st.integers(1, 2))
    ),
    max_leaves=6,
)


@given(SIDES)
def test_the_count_of_terms_is_never_too_low(side):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sizes, "_MOST_TERMS", len(formulaic.Formula(side)) - 1)
        with pytest.raises(sae.DataError, match="too many terms"):
            sizes.check_expansion(side)
