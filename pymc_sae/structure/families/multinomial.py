"""A response that is one of several categories."""

from collections.abc import Sequence

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.families.noise import Noise


class Multinomial(Bernoulli):
    """Each category but one has a linear predictor: its log odds against that reference.

    Among the units in one category or in the reference, that is a logistic model, and the inherited
    methods describe it. The methods here take all the predictors together.
    """

    name = "multinomial"
    title = "Multinomial"
    words = "a multinomial logistic model of categories"
    method = (
        "The response has several categories, so there is a regression for the log odds of each "
        "against the most common one. An area's effects on those are correlated."
    )
    is_binary = False
    is_categorical = True
    form = None

    def chances(self, log_odds: Sequence[Floats]) -> list[Floats]:
        """Return the chance of each category, the reference first."""
        largest = np.maximum(log_odds[0], 0)  # is taken out, so that no odds overflow
        for of_category in log_odds[1:]:
            largest = np.maximum(largest, of_category)
        odds = [np.exp(-largest), *(np.exp(of_category - largest) for of_category in log_odds)]
        total = sum(odds)
        return [of_category / total for of_category in odds]

    def joint_log_likelihood(self, category: Ints, log_odds: Sequence[Floats]) -> Floats:
        """Return the log chance of each unit's category, where 0 is the reference."""
        log_total = np.zeros_like(log_odds[0])
        of_observed = np.zeros_like(log_odds[0])
        for number, of_category in enumerate(log_odds, start=1):
            log_total = np.logaddexp(log_total, of_category)
            of_observed = np.where(category == number, of_category, of_observed)
        return of_observed - log_total

    def simulate_categories(self, noise: Noise, log_odds: Sequence[Floats]) -> Ints:
        """Draw categories, where 0 is the reference."""
        uniform = noise.uniform()
        category = np.zeros(uniform.shape, np.intp)
        cumulative = np.zeros(uniform.shape)
        for chance in self.chances(log_odds)[:-1]:
            cumulative += chance
            category += uniform >= cumulative
        return category
