"""Small random problems of every family and structure, each made from its seed."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

import glmmbin as gb

FAMILIES = [
    *4 * ["binomial"],
    "ordinal",
    "poisson",
    "negative_binomial",
    "beta_binomial",
    "gaussian",
]
LINKS = ["logit", "logit", "probit", "cloglog", "loglog", "cauchit"]
NESTED = [*4 * ["(1|g)"], *2 * ["(1 + x|g)", "(1 + x||g)", "(1|g/h)"]]
TERMS = [
    *NESTED,
    *2 * ["(1|g) + (1|item)"],
    "(1 + x|g) + (1|item)",
    "exponential(1|east, north)",
    "known(1|g)",
]
MAX_SITES = 60


class Problem(NamedTuple):
    formula: str
    data: pd.DataFrame
    family: str
    link: str | None
    covariance: dict[str, pd.DataFrame] | None

    def __str__(self) -> str:
        return f"{self.formula} {self.family} {self.link or ''} n={len(self.data)}"

    def model(self) -> gb.GLMM:
        return gb.GLMM(self.formula, self.data, self.family, self.link, covariance=self.covariance)


def _response(family: str, eta: np.ndarray, trials: int, rng: np.random.Generator) -> Any:
    mean = np.exp(np.minimum(eta + 1, 12))
    return {
        "binomial": rng.binomial(trials, expit(eta)),
        "beta_binomial": rng.binomial(trials, rng.beta(5 * expit(eta), 5 * expit(-eta))),
        "ordinal": np.searchsorted([-1, 0, 1.5], rng.logistic(eta)),
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * rng.gamma(3, 1 / 3, len(eta))),
        "gaussian": rng.normal(eta),
    }[family]


def problem(seed: int, choices: list[str] = TERMS, most_rows: int = 2_000) -> Problem:
    """From 20 rows, in unbalanced groups with singletons; sds from 0 to 5; events may be rare."""
    rng = np.random.default_rng(seed)
    family, terms = str(rng.choice(FAMILIES)), str(rng.choice(choices))
    n = int(np.exp(rng.uniform(np.log(20), np.log(most_rows))))
    groups, correlated = max(4, int(n / rng.uniform(2, 25))), terms[0] != "("
    groups = min(groups, MAX_SITES) if correlated else groups
    g = rng.choice(groups, n, p=rng.dirichlet(np.full(groups, 3.0)))
    h, item = rng.integers(3, size=n), rng.integers(rng.integers(4, 20), size=n)
    x, places, litter = rng.normal(size=n), rng.uniform(size=(groups, 2)), np.arange(groups) // 4
    matrix = np.eye(groups)
    if correlated:
        siblings = (np.equal.outer(litter, litter) + matrix) / 2
        matrix = siblings if "known" in terms else np.exp(-cdist(places, places) / 0.2)
    counts = family in ("poisson", "negative_binomial")
    sd = rng.choice([0, 0.3, 1, 1, 2, 2 if counts else 5], size=4)
    eta = rng.choice([0, 0, -1, -3]) + 0.5 * x
    eta += sd[0] * (np.linalg.cholesky(matrix) @ rng.normal(size=groups))[g]
    eta += ("x|" in terms) * sd[1] / 2 * rng.normal(size=groups)[g] * x
    eta += ("/h" in terms) * sd[2] / 2 * rng.normal(size=(groups, 3))[g, h]
    eta += ("item" in terms) * sd[3] / 2 * rng.normal(size=20)[item]
    trials = 6 if family == "beta_binomial" else rng.choice([1, 1, 10])
    columns = {"y": _response(family, eta, trials, rng), "n": trials, "x": x, "g": g, "h": h}
    return Problem(
        f"{'y/n' if family in ('binomial', 'beta_binomial') else 'y'} ~ x + {terms}",
        pd.DataFrame(columns | {"item": item, "east": places[g, 0], "north": places[g, 1]}),
        family,
        None if counts or family == "gaussian" else str(rng.choice(LINKS)),
        {"g": pd.DataFrame(matrix)} if "known" in terms else None,
    )


def distance(fit: gb.GLMMResults, exact: gb.GLMMResults) -> float:
    """The largest difference of estimates, in the standard errors of `exact`."""
    ours, theirs = fit.tidy(), exact.tidy()
    gaps = (ours.estimate - theirs.estimate) / theirs.se
    return float(gaps[np.isfinite(gaps)].abs().max())
