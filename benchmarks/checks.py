"""How often each test of `check()` rejects at 5%: under the model, and under its fault."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import glmmbin as gb
from benchmarks.small_samples import Rejections, main

GROUPS, TIMES = 40, 8


def table(family: str, fault: str, rng: np.random.Generator) -> pd.DataFrame:
    """Forty sites, each visited eight times."""
    g, time = np.indices((GROUPS, TIMES)).reshape(2, -1)
    places, x = rng.uniform(size=(GROUPS, 2)), rng.normal(size=len(g))
    effects, steps = rng.normal(size=GROUPS), np.arange(TIMES)
    if fault == "spatial":
        effects = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.4)) @ effects
    eta = 0.5 * x + 0.8 * effects[g]
    if fault == "serial":
        root = np.linalg.cholesky(0.7 ** np.abs(steps[:, None] - steps))
        eta += (2 if family == "binomial" else 1) * (
            rng.normal(size=(GROUPS, TIMES)) @ root.T
        ).ravel()
    mean = np.exp(eta + 0.7)
    draws = {
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "ordinal": lambda: np.searchsorted([-1, 0.3, 1.5], rng.logistic(eta)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(mean * rng.gamma(3, 1 / 3, len(g))),
        "gaussian": lambda: rng.normal(eta),
        "over": lambda: rng.poisson(mean * rng.gamma(5, 1 / 5, len(g))),
        "under": lambda: rng.binomial(np.ceil(mean / 0.5).astype(int), mean / np.ceil(mean / 0.5)),
        "zeros": lambda: rng.poisson(mean) * (rng.random(len(g)) > 0.15),
        "skew": lambda: eta + rng.gamma(4, 0.5, len(g)),
    }
    columns = {"g": g, "time": time, "x": x, "east": places[g, 0], "north": places[g, 1]}
    return pd.DataFrame({"y": draws.get(fault, draws[family])(), **columns})


def checked(family: str, fault: str, rng: np.random.Generator) -> Rejections:
    fit = gb.glmm("y ~ x + (1|g)", table(family, fault, rng), family)
    options = {"n": 199, "seed": int(rng.integers(2**31))}
    found = fit.check(time="time", group="g", **options).to_frame().p.dropna().to_dict()
    spatial = fit.check(coordinates=["east", "north"], **options).to_frame().p["spatial"]
    # A p-value that is a rank can be exactly 5%, which rejects.
    return {name: p - 1e-9 for name, p in (found | {"spatial": spatial}).items()}


FAMILIES = "binomial", "ordinal", "poisson", "negative_binomial", "gaussian"
FAULTS = [
    *(("poisson", fault) for fault in ("over", "under", "zeros", "spatial")),
    *(("gaussian", fault) for fault in ("skew", "serial")),
    ("binomial", "serial"),
]
DESIGNS = {family: partial(checked, family, "") for family in FAMILIES}
DESIGNS |= {f"{family}-{fault}": partial(checked, family, fault) for family, fault in FAULTS}

if __name__ == "__main__":
    main(DESIGNS, __doc__)
