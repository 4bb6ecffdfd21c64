"""What the paper's two mixtures share."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.data_checks import MOST_EXACT_FITS_SHARE
from pymc_sae.structure.families.base import FittedRows, Form, Values
from pymc_sae.structure.families.normal import normal_log_density
from pymc_sae.structure.families.normal_mixture import Components, NormalMixture
from pymc_sae.structure.families.symmetric import least_variance

_EM_STEPS = 4
_LEAST_NARROW_WEIGHT = 0.05  # in the preliminary fit, whose narrow component must not vanish
ORIGIN_NAMES = ("typical", "gap", "log_odds", "gap_unit")


def mixture_log_density(squares: Any, first: Any, second: Any, log_odds: Any, xp: Any = np) -> Any:
    """Return the log density of errors from their squares, with ``xp``'s log and logaddexp.

    ``first`` and ``second`` are the components' variances, and ``log_odds`` is the first one's.
    """
    if_first = normal_log_density(squares, first, xp) - xp.logaddexp(-log_odds, 0)
    if_second = normal_log_density(squares, second, xp) - xp.logaddexp(log_odds, 0)
    return xp.logaddexp(if_first, if_second)


def chance_of_first(squares: Any, first: Any, second: Any, weight: Any) -> Floats:
    """Return the probability that each error came from the first component."""
    log_ratio = 0.5 * (np.log(second / first) - squares * (1 / first - 1 / second))
    return special.expit(special.logit(weight) + log_ratio)


class TwoNormals(NormalMixture):
    """p_e N(0, sigma2_1) + (1 - p_e) N(0, sigma2_2)."""

    meanings = {
        "sigma2_1": "Variance of the ordinary errors",
        "sigma2_2": "Variance of the other errors",
        "p_e": "Share of units that have ordinary errors",
    }
    variances = ("sigma2_1", "sigma2_2")
    weight = "p_e"
    least_weight: ClassVar[float] = 0.0
    resists_outliers = True
    exact_fit_limit = MOST_EXACT_FITS_SHARE
    form = Form.TWO_NORMALS

    def _in_order(self, values: Values) -> tuple[Any, Any, Any]:
        return values["sigma2_1"], values["sigma2_2"], values["p_e"]

    def add_parameters(self, pm: Any, origin: Values) -> dict[str, Any]:
        """Add three free numbers, and the parameters that they stand for."""
        free = pm.Flat("mixture_whitened", shape=3)
        narrow, wide, log_odds, log_jacobian = self.unwhitened(pm, free, origin)
        pm.Potential("log_jacobian", log_jacobian)
        return self.add_named(pm, narrow, wide, log_odds)

    def unwhitened(self, pm: Any, free: Any, origin: Values) -> tuple[Any, Any, Any, Any]:
        """Map three free numbers to the variances, the narrow one's log odds and the log Jacobian.

        Under normal errors the data pin down one mean of the two variances, and bound how unlike
        the components can be. The first two numbers follow those directions, so that NUTS meets no
        thin ridge. docs/samplers.md derives the map.
        """
        softplus = pm.math.log1pexp
        mean_log_variance = free[0]
        gap = origin["gap"] + free[1]
        log_odds = origin["log_odds"] + free[2]
        log_balance = -softplus(log_odds) - softplus(-log_odds)  # log p (1 - p)
        log_ratio = origin["gap_unit"] * softplus(gap) * pm.math.exp(-0.25 * log_balance)
        log_narrow = mean_log_variance - pm.math.sigmoid(-log_odds) * log_ratio
        narrow = origin["typical"] * pm.math.exp(log_narrow)
        wide = origin["typical"] * pm.math.exp(log_narrow + log_ratio)
        log_jacobian = 2 * log_narrow + log_ratio - softplus(-gap) + 0.75 * log_balance
        return narrow, wide, log_odds, log_jacobian

    def add_named(self, pm: Any, narrow: Any, wide: Any, log_odds: Any) -> dict[str, Any]:
        """Add the components under the paper's names.

        GDM's first is the majority. Folding at one half gives exactly p_e ~ Uniform(1/2, 1), and
        lets a chain pass between "the majority is narrow" and "the majority is wide".
        """
        first = narrow
        second = wide
        if not self.ordered:
            first = pm.math.switch(log_odds > 0, narrow, wide)
            second = pm.math.switch(log_odds > 0, wide, narrow)
            log_odds = abs(log_odds)
        return {
            "sigma2_1": pm.Deterministic("sigma2_1", first),
            "sigma2_2": pm.Deterministic("sigma2_2", second),
            "p_e": pm.Deterministic("p_e", pm.math.sigmoid(log_odds)),
        }

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return PyMC's mixture of two normal distributions."""
        first, second, weight = self._in_order(values)
        components = [
            pm.Normal.dist(fitted, pm.math.exp(log_sd) * pm.math.sqrt(variance))
            for variance in (first, second)
        ]
        return pm.Mixture.dist(pm.math.stack([weight, 1 - weight]), components)

    def log_density(self, squares: Floats, values: Values) -> Floats:
        """Return the log density of errors, from their squares."""
        first, second, weight = self._in_order(values)
        return mixture_log_density(squares, first, second, special.logit(weight))

    def precision(self, squares: Floats, values: Values) -> Floats:
        """Average the components' precisions by their probabilities."""
        first, second, weight = self._in_order(values)
        chance = chance_of_first(squares, first, second, weight)
        return chance / first + (1 - chance) / second

    def mean_variance(self, rng: np.random.Generator, count: float, values: Values) -> Floats:
        """Draw how many of the errors are narrow, and average the variances."""
        narrow, wide, narrow_weight = self.components(values)
        trials = max(round(count), 1)
        narrow_share = rng.binomial(trials, narrow_weight) / trials
        return narrow_share * narrow + (1 - narrow_share) * wide

    def outlier_measures(self, rows: FittedRows, values: Values) -> dict[str, Floats]:
        """Return the probabilities of the second component, and of the wider one."""
        first, second, weight = self._in_order(values)
        of_first = chance_of_first(rows.squares, first, second, weight)
        of_wider = np.where(first <= second, 1 - of_first, of_first)
        return {"p_secondary": 1 - of_first, "p_wide": of_wider}

    def moment_limit(self, name: str, usual: float, n: int) -> float:
        """Return 0 for the second variance, which keeps its prior's tail when it has no units."""
        return 0.0 if name == "sigma2_2" else super().moment_limit(name, usual, n)

    def first_guess(self, variance: float) -> dict[str, float]:
        """Start with a fifth of the errors at ten times the variance of the rest."""
        return {"sigma2_1": 0.5 * variance, "sigma2_2": 5 * variance, "p_e": 0.8}

    def improved(self, rows: FittedRows, weights: Floats, values: Values) -> dict[str, float]:
        """Take a few EM steps. The first component stays the narrow one."""
        squares = rows.squares
        total = weights.sum()
        narrow, wide, narrow_weight = self._in_order(values)
        for _ in range(_EM_STEPS):
            in_narrow = weights * chance_of_first(squares, narrow, wide, narrow_weight)
            in_wide = weights - in_narrow
            most_weight = 1 - 0.5 / max(total, 2)
            narrow_weight = np.clip(in_narrow.sum() / total, _LEAST_NARROW_WEIGHT, most_weight)
            narrow = float(in_narrow @ squares / (in_narrow.sum() + 1e-9))
            narrow = max(narrow, least_variance(squares))
            wide = max(in_wide @ squares / (in_wide.sum() + 1e-9), 2 * narrow)
        return {"sigma2_1": narrow, "sigma2_2": wide, "p_e": narrow_weight}

    def origin(self, values: Values, n: float) -> dict[str, float]:
        """Return the constants at which `unwhitened` takes 0 to these parameters."""
        narrow, wide, weight = self.components(values)
        gap_unit = (4 * n) ** -0.25  # about the largest gap that n normal errors allow
        gap = np.log(wide / narrow) * (weight * (1 - weight)) ** 0.25 / gap_unit
        return {
            "typical": float(narrow**weight * wide ** (1 - weight)),
            "gap": float(gap + np.log(-np.expm1(-gap))),  # the inverse of softplus
            "log_odds": float(special.logit(weight)),
            "gap_unit": gap_unit,
        }

    def components(self, values: Values) -> Components:
        """Put the narrow component first."""
        first, second, weight = self._in_order(values)
        narrow_weight = np.where(first <= second, weight, 1 - weight)
        return Components(np.minimum(first, second), np.maximum(first, second), narrow_weight)

    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Swap the components wherever the first one's weight is too small."""
        swap = weight < self.least_weight
        return {
            "sigma2_1": np.where(swap, second, first),
            "sigma2_2": np.where(swap, first, second),
            "p_e": np.where(swap, 1 - weight, weight),
        }
