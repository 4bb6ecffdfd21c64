"""The mixture's density for compiled loops. Every kernel of the package calls this one."""

from typing import NamedTuple

from pymc_sae._runtime.compile.jit import VECTORISE, helper
from pymc_sae._runtime.kernels.vectormath import vector_exp

_inner = helper(fastmath=VECTORISE, forceinline=True, _nrt=False)


class TwoNormalTerms(NamedTuple):
    """One error's density, and the probability that it came from each component.

    The density is exp(exponent) * (1 + excess), times the wide component's weighted density at an
    error of 0. The excess is at most 1, so a loop may multiply many factors before it takes a log.
    """

    exponent: float  # of the likelier component
    excess: float  # the odds of the less likely one
    narrow_chance: float
    wide_chance: float


@_inner
def _log_odds(
    square: float, log_odds_at_zero: float, narrow_precision: float, wide_precision: float
) -> float:
    return log_odds_at_zero - 0.5 * (narrow_precision - wide_precision) * square


@_inner
def two_normal_terms(
    square: float, log_odds_at_zero: float, narrow_precision: float, wide_precision: float
) -> TwoNormalTerms:
    """Return the terms of one squared error. Those that a caller leaves unused cost nothing.

    ``log_odds_at_zero`` is the narrow component's, given an error of 0.
    """
    log_odds = _log_odds(square, log_odds_at_zero, narrow_precision, wide_precision)
    excess = vector_exp(-abs(log_odds))
    return terms_given_excess(excess, square, log_odds_at_zero, narrow_precision, wide_precision)


@_inner
def terms_given_excess(
    excess: float,
    square: float,
    log_odds_at_zero: float,
    narrow_precision: float,
    wide_precision: float,
) -> TwoNormalTerms:
    """Return the same terms with no exponential, from an excess that was stored.

    A loop with many sums runs faster if an earlier loop has taken the exponentials.
    """
    log_odds = _log_odds(square, log_odds_at_zero, narrow_precision, wide_precision)
    is_narrow_likelier = log_odds > 0
    exponent = (log_odds if is_narrow_likelier else 0.0) - 0.5 * wide_precision * square
    # Neither is 1 less the other, which would lose a tiny chance that a huge precision multiplies.
    larger_chance = 1 / (1 + excess)
    smaller_chance = excess * larger_chance
    narrow_chance = larger_chance if is_narrow_likelier else smaller_chance
    wide_chance = smaller_chance if is_narrow_likelier else larger_chance
    return TwoNormalTerms(exponent, excess, narrow_chance, wide_chance)
