"""`Family`: the distribution of a response, given its linear predictor.

A family owns all of its mathematics. Sampling, prediction, LOO and the checks reach it only through
this contract. The methods that build a graph are given the ``pymc`` module, because this layer must
load without it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.noise import Noise

Lookup = Callable[[str], Floats]  # from a parameter's name to its draws
Values = Mapping[str, Any]  # a family's parameters by name. They broadcast against the rows


class FittedRows(NamedTuple):
    """Responses, with what a model says of them. The arrays broadcast together."""

    y: Floats
    fitted: Floats  # the linear predictor
    log_sd: Floats  # the log of the factor by which the row's error is scaled
    rounding_variance: Floats

    @property
    def errors(self) -> Floats:
        """The errors, divided by their scale factors."""
        return (self.y - self.fitted) * np.exp(-self.log_sd)

    @property
    def squares(self) -> Floats:
        """The squares of those errors, with what rounding adds to them."""
        return ((self.y - self.fitted) ** 2 + self.rounding_variance) * np.exp(-2 * self.log_sd)


class Scores(NamedTuple):
    """Derivatives of each row's log likelihood."""

    of_mean: Floats  # by the linear predictor
    information: Floats  # on the linear predictor: the positive weight of iterated least squares
    of_log_sd: Floats


class Form(Enum):
    """The likelihoods that the compiled kernels and the Gibbs samplers have written out."""

    NORMAL = "normal"
    TWO_NORMALS = "two normals"
    LOGISTIC = "logistic"


# A form as a number, which compiled code can read from its packed data.
FORM_CODES = {form: code for code, form in enumerate(Form)}
NORMAL = FORM_CODES[Form.NORMAL]
TWO_NORMALS = FORM_CODES[Form.TWO_NORMALS]
LOGISTIC = FORM_CODES[Form.LOGISTIC]


@dataclass(frozen=True)
class Family(ABC):
    """A response's distribution: its parameters and their priors, its density and its draws."""

    name: ClassVar[str]  # as `fit` takes it
    words: ClassVar[str]  # a phrase
    method: ClassVar[str]  # a sentence, for the report
    link: ClassVar[str]  # what the linear predictor is, in words
    meanings: ClassVar[dict[str, str]] = {}  # every parameter, with words for the report
    variances: ClassVar[tuple[str, ...]] = ()  # the parameters that are in the response's units²
    lower_bounds: ClassVar[dict[str, str]] = {}  # a parameter, and another that it must exceed

    has_errors: ClassVar[bool] = False  # a response is its linear predictor plus an error
    is_binary: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False
    resists_outliers: ClassVar[bool] = False
    moment_order: ClassVar[float] = np.inf  # a response's moments exist up to this order
    # If this share of the responses can be fitted exactly, a variance collapses to 0.
    exact_fit_limit: ClassVar[float] = np.inf
    # The unit of the priors on the linear predictor. By default it is the response's SD.
    prior_unit: ClassVar[float | None] = None
    # Only a family that names a form is handed to compiled kernels or to Gibbs.
    form: ClassVar[Form | None] = None

    @property
    def title(self) -> str:
        """The name for people."""
        return self.name.upper()

    @property
    def parameters(self) -> tuple[str, ...]:
        """Every parameter's name."""
        return tuple(self.meanings)

    @property
    def is_discrete(self) -> bool:
        """Whether the response has two values, is a count, or is one of several categories."""
        return self.is_binary or self.is_count or self.is_categorical

    @property
    def is_mixture(self) -> bool:
        """Whether each error comes from one of two normal components."""
        return self.form is Form.TWO_NORMALS

    @property
    def ordered(self) -> bool:
        """Whether one parameter must exceed another, as CDM's variances do."""
        return bool(self.lower_bounds)

    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Name the normal components that a Gibbs sampler drew, if the `form` has any."""
        return {}

    def intercept_centre(self, y: Floats, offset: Floats) -> float:
        """Return the centre of a proper prior on the intercept, given the rows' offsets."""
        return 0.0 - float(np.log(np.exp(offset).mean()))

    def values(self, draws: Lookup) -> dict[str, Floats]:
        """Look up the parameters, as columns that broadcast against (draw, row) arrays."""
        return {name: draws(name)[:, None] for name in self.parameters}

    # The PyMC graph.

    def add_parameters(self, pm: Any, origin: Values) -> dict[str, Any]:
        """Add the parameters to the current model, with flat priors, and return them by name.

        Every free variable should be near 0, once PyMC has transformed it, at the `origin`.
        """
        return {}

    def log_variance_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Return the default log prior of the `variances`, with any array library's ``log``."""
        return 0.0

    def log_priors(self, pm: Any, values: Values) -> dict[str, Any]:
        """Return the default log priors of the other parameters, unless they are flat."""
        return {}

    @abstractmethod
    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return the responses' PyMC distribution, made with ``.dist()``."""

    # The same distribution in NumPy.

    @abstractmethod
    def expected(self, fitted: Floats) -> Floats:
        """Return the response's mean: the inverse of the link."""

    @abstractmethod
    def ordinary_sd(self, rows: FittedRows, values: Values) -> Floats:
        """Return the SD of a response that is no outlier."""

    @abstractmethod
    def log_likelihood(self, rows: FittedRows, values: Values) -> Floats:
        """Return the log density of each response."""

    @abstractmethod
    def scores(self, rows: FittedRows, values: Values) -> Scores:
        """Return the log likelihood's derivatives."""

    def scores_toward_mode(self, rows: FittedRows, values: Values) -> Scores:
        """Return the same, with an information that keeps Newton's steps from overshooting."""
        return self.scores(rows, values)

    @abstractmethod
    def tails(self, rows: FittedRows, values: Values) -> tuple[Floats, Floats]:
        """Return the chances of a smaller response and of a larger one."""

    @abstractmethod
    def simulate(self, noise: Noise, fitted: Floats, log_sd: Floats, values: Values) -> Floats:
        """Draw a response for each linear predictor."""

    def quantile_residuals(
        self, rng: np.random.Generator, rows: FittedRows, values: Values
    ) -> Floats:
        """Return randomised quantile residuals, which are standard normal under the model."""
        smaller, larger = self.tails(rows, values)
        equal = np.maximum(1 - smaller - larger, 0)
        equal = np.where(equal > 1e-12, equal, 0)  # or rounding error would hide a far tail
        place = rng.random(np.shape(equal))
        below = smaller + place * equal
        above = larger + (1 - place) * equal
        distance = -special.ndtri(np.minimum(below, above).clip(1e-300))
        return np.where(below < above, -distance, distance)

    def latent_variance(self, rows: FittedRows, values: Values) -> Floats:
        """Return, by draw, the rows' unexplained variance on the linear predictor's scale."""
        return np.mean(1 / self.scores(rows, values).information, axis=-1)

    def outlier_measures(self, rows: FittedRows, values: Values) -> dict[str, Floats]:
        """Return any further columns of `Fit.outliers`, before they are averaged over draws."""
        return {}

    def moment_limit(self, name: str, usual: float, n: int) -> float:
        """Return the order below which a parameter has moments, given a variance's usual one."""
        return usual if name in self.variances else np.inf

    # The quick preliminary fit, which shapes the sampler's coordinates and never the posterior.

    def on_link_scale(self, y: Floats) -> Floats:
        """Put responses roughly on the scale of the linear predictor."""
        return y

    def first_guess(self, variance: float) -> dict[str, float]:
        """Guess the parameters from a robust variance of the residuals."""
        return {}

    def improved(self, rows: FittedRows, weights: Floats, values: Values) -> dict[str, float]:
        """Move the parameters toward the maximum of the weighted likelihood."""
        return dict(values)

    def origin(self, values: Values, n: float) -> dict[str, float]:
        """Return what `add_parameters` needs, from parameters that were fitted to n rows."""
        return dict(values)
