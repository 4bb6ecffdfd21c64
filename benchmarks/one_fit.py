"""``python -m benchmarks.one_fit METHOD CASE...``: fit each case in turn, with imports done."""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

import pymc_sae as sae
from benchmarks.cases import Case, load_case
from benchmarks.measuring import measure, send

Method = Callable[[Case], Callable[[], np.ndarray]]  # fits; its result then gives theta's draws


def _ours(sampler: str, model: str = "gdm", *, with_results: bool = False) -> Method:
    if sampler == "nuts":
        import nutpie  # noqa: F401
        import pymc  # noqa: F401
    fit, _ = sae.fit, sae.prepare

    def run(case: Case) -> Callable[[], np.ndarray]:
        result = fit(case.prepared(), model, sampler=sampler, random_seed=1, progressbar=False)
        if with_results:
            result.estimates(), result.outliers()
        if not result.diagnostics.ok:
            raise RuntimeError(repr(result.diagnostics))
        return lambda: result.draws("theta").to_numpy()

    return run


def _jags(*, glm: bool) -> Method:
    from benchmarks.jags import sample_theta

    def run(case: Case) -> Callable[[], np.ndarray]:
        rows = len(case.sample)
        lengths = (1000, 20_000) if rows < 1000 else (100, 1000) if rows < 50_000 else (20, 100)
        theta = sample_theta(case, *lengths, glm=glm)
        return lambda: theta

    return run


def _bambi(**options: str) -> Method:
    import bambi
    import nutpie  # noqa: F401

    def run(case: Case) -> Callable[[], np.ndarray]:
        sample = case.sample.assign(area=pd.Categorical(case.sample["area"]))
        model = bambi.Model(f"{case.formula} + (1 | area)", sample)
        draws = model.fit(chains=4, random_seed=1, progressbar=False, **options).posterior

        def theta() -> np.ndarray:
            slopes = np.stack([draws[name].to_numpy() for name in case.covariates], axis=-1)
            fixed = (
                draws["Intercept"].to_numpy()[..., None]
                + slopes @ case.means[case.covariates].to_numpy().T
            )
            return fixed + draws["1|area"].to_numpy()

        return theta

    return run


def _paper() -> Method:
    import nutpie  # noqa: F401
    import pymc as pm

    factory = sae.gdm_model

    def run(case: Case) -> Callable[[], np.ndarray]:
        with factory(case.prepared(), parameterization="paper"):
            trace = pm.sample(chains=4, random_seed=1, progressbar=False)
        return lambda: trace.posterior["theta"].to_numpy()

    return run


METHODS: dict[str, Callable[[], Method]] = {
    "nuts": lambda: _ours("nuts"),
    "gibbs": lambda: _ours("gibbs"),
    "nuts+results": lambda: _ours("nuts", with_results=True),
    "gibbs+results": lambda: _ours("gibbs", with_results=True),
    "auto": lambda: _ours("nuts", "auto"),
    "jags": lambda: _jags(glm=False),
    "jags-glm": lambda: _jags(glm=True),
    "bambi": _bambi,
    "bambi-nutpie": lambda: _bambi(inference_method="nutpie"),
    "paper": _paper,
}

if __name__ == "__main__":
    method = METHODS[sys.argv[1]]()
    for name in sys.argv[2:]:
        case = load_case(name)
        theta, measurement = measure(lambda case=case: method(case))
        from arviz_stats.base import array_stats

        ess = array_stats.ess(np.ascontiguousarray(np.moveaxis(theta(), -1, 0)), method="bulk")
        send({**measurement, "ess": float(ess.min())})
