"""Any model's log density, written with scipy from the definitions in the manual."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import special, stats

from tests.features import TERMS, population

PYTHON = pytensor.Mode("py", None)  # no compiling, and no rewrites


def small(one_village=False):
    people = population(*TERMS, "village", m=7, n=9, unsampled=1)
    village = people.sample["area"] if one_village else people.sample["village"]
    people = people._replace(sample=people.sample.assign(psu=village))
    return people.prepared(cluster="psu", weights="w")


def _block_priors(sample, at):
    total = 0.0
    for block in sample.part:
        scale = block.prior.scale
        if block.learned:
            sd = np.sqrt(at[block.variance])
            total += stats.norm(0, sd).logpdf(at[block.name]).sum()
            if np.isfinite(scale):
                total += stats.t(4, 0, scale).logpdf(sd) - np.log(sd)
        elif block.shared_dim == "coef" and np.isfinite(scale):
            x, beta = sample.mean.x[:, : block.size], at[block.name]
            centre = 0 if sample.part.family.is_binary else np.median(sample.y)
            standard = np.r_[(x.mean(axis=0) @ beta - centre) / 5, (x.std(axis=0) * beta)[1:]]
            total += stats.norm(0, scale).logpdf(standard).sum()
        elif np.isfinite(scale):
            total += stats.norm(0, scale).logpdf(at[block.name]).sum()
    return total


def _errors(name, at, error, sd, rounding):
    """Each unit's log density, and the log prior of the errors' parameters."""
    if name == "t":
        density = stats.t(at["nu"], 0, sd * np.sqrt(at["sigma2_e"])).logpdf(error)
        return density, stats.gamma(2, 2, 10).logpdf(at["nu"]) - np.log(at["sigma2_e"])

    def normal(variance):
        variance = variance * sd**2
        return stats.norm(0, np.sqrt(variance)).logpdf(error) - rounding / (2 * variance)

    if name == "dg":
        return normal(at["sigma2_e"]), -np.log(at["sigma2_e"])
    first, second, p = at["sigma2_1"], at["sigma2_2"], at["p_e"]
    density = np.logaddexp(np.log(p) + normal(first), np.log1p(-p) + normal(second))
    return density, -2 * np.log(second + first if name == "gdm" else second)


def scipy_density(model, at):
    """The log density at named values, up to a constant. The sample must be a small one."""
    origin, total = model.sae_origin, 0.0
    for sample in origin.spec.structure.on_sample(origin.data):
        part, weight = sample.part, sample.likelihood_weight
        total += _block_priors(sample, at)
        y, mean, log_sd, rounding = sample.fitted_rows(lambda name: np.asarray(at[name])[None])
        if part.family.is_binary:
            total += (weight * stats.bernoulli(special.expit(mean)).logpmf(y)).sum()
            continue
        density, prior = _errors(part.family.name, at, y - mean, np.exp(log_sd), rounding)
        total += (weight * density).sum() + prior
        if origin.spec.automatic:
            narrow = min(at[name] for name in part.family.variances)
            typical = part.scale**2 * np.exp(-2 * sample.spread.offset.mean())
            total -= (1e-4 * typical / narrow) ** 2 + narrow / (4 * typical)
    return total


class FreePoint:
    """A model's graphs as functions of one vector of its free variables."""

    def __init__(self, model):
        self.model = model
        self.names = model.sae_origin.spec.structure.variables
        self.shapes = [np.shape(value) for value in model.initial_point().values()]
        self.ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        self.size = self.ends[-1]
        self._values = self.function(model.replace_rvs_by_values([model[n] for n in self.names]))

    def function(self, outputs):
        inputs = self.model.value_vars
        inner = pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")
        return lambda point: inner(*map(np.reshape, np.split(point, self.ends[:-1]), self.shapes))

    def logp(self):
        """The terms are stacked, since Python's backend cannot add more than 32 at once."""
        return self.function(pt.stack([term.sum() for term in self.model.logp(sum=False)]).sum())

    def with_gradient(self, logp):
        gradients = pt.grad(logp, self.model.value_vars)
        return self.function([logp, pt.concatenate([part.ravel() for part in gradients])])

    def named(self, point):
        return dict(zip(self.names, self._values(point), strict=True))

    def vector(self, point):
        return np.hstack(self._values(point))

    def jacobian(self, point):
        """(free number, named number), by central differences."""
        steps = 1e-5 * np.eye(self.size)
        return np.array([self.vector(point + h) - self.vector(point - h) for h in steps]) / 2e-5

    def log_volume(self, point):
        """The log Jacobian, less the density of a logistic part's idle standard normal."""
        jacobian = self.jacobian(point)
        is_idle = ~jacobian.any(axis=1)
        return np.linalg.slogdet(jacobian[~is_idle])[1] - (point[is_idle] ** 2).sum() / 2
