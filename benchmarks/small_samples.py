"""How often each test rejects a true null hypothesis at 5%, in small experiments."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import glmmbin as gb

Rejections = dict[str, float]  # each test's p-value
CLUSTER_SD = {"binomial": 0.8, "poisson": 0.4, "ordinal": 0.8}
# A study needs less than the default precision of each REML fit, which thresholds make slow.
DRAWS = {"binomial": 256, "poisson": 256, "ordinal": 64}


def split_plot(rng: np.random.Generator) -> Rejections:
    """Three blocks of three whole plots, each split in four. The whole plots' factor is tested."""
    block, a, b = np.indices((3, 3, 4)).reshape(3, -1)
    y = rng.normal(size=3)[block] + rng.normal(size=(3, 3))[block, a] + rng.normal(size=36)
    data = pd.DataFrame({"y": y, "block": block, "a": a, "b": b}).astype({"a": str, "b": str})
    fit = gb.glmm("y ~ a * b + (1|block/a)", data, "gaussian", reml=True)
    found = {}
    for df in ("normal", "satterthwaite", "kenward-roger"):
        own = fit.update(df=df)
        found[f"Wald, {df}"] = own.anova(test="wald").to_frame().loc["a"].iloc[-1]
        found[f"Tukey, {df}"] = own.emmeans("a").pairwise().to_frame().p.min()
    return found


def trial(family: str, clusters: int, rng: np.random.Generator) -> Rejections:
    """Clusters of 5 to 50 people, half of them treated to no effect."""
    cluster = np.repeat(np.arange(clusters), rng.integers(5, 51, clusters))
    x = rng.normal(size=len(cluster))
    eta = 0.3 * x + CLUSTER_SD[family] * rng.normal(size=clusters)[cluster]
    if family == "binomial":
        y = rng.binomial(1, special.expit(eta - 0.5))
    elif family == "poisson":
        y = rng.poisson(np.exp(eta + 0.5))
    else:
        y = np.searchsorted([-1, 0.3, 1.5], rng.logistic(eta))
    data = pd.DataFrame({"y": y, "x": x, "arm": cluster % 2, "cluster": cluster})
    ml = gb.glmm("y ~ arm + x + (1|cluster)", data, family)
    fits = {"ML": ml, "REML": ml.update(reml=True, draws=DRAWS[family])}
    return {
        f"{name}, {df}": fit.update(df=df).pvalues["arm"]
        for name, fit in fits.items()
        for df in ("normal", "satterthwaite")
    }


def salamander(rng: np.random.Generator) -> Rejections:
    """The matings of 60 females and 60 males. One cross is tested against its true mean."""
    data = gb.datasets.load("salamander")
    eta = data.cross.map({"RR": 1, "RW": 0.3, "WR": -2, "WW": 1}).to_numpy(float, copy=True)
    for sex, sd in (("female", 1.2), ("male", 1.1)):
        eta += sd * rng.normal(size=60)[pd.factorize(data[sex])[0]]
    data = data.assign(y=rng.binomial(1, special.expit(eta)))
    fit = gb.glmm("y ~ 0 + cross + (1|female) + (1|male)", data, reml=True, draws=256)
    return {
        f"REML, {df}": fit.update(df=df).t_test("crossWR = -2").pvalue[0]
        for df in ("normal", "satterthwaite")
    }


def wrong_variance(family: str, rng: np.random.Generator) -> Rejections:
    """Fifty clusters, whose slopes vary and whose counts are overdispersed, unknown to the model.

    The slopes are symmetric about zero, so zero is what the fit's slope estimates.
    """
    cluster = np.repeat(np.arange(50), rng.integers(5, 31, 50))
    x = rng.normal(size=len(cluster))
    eta = 0.6 * rng.normal(size=50)[cluster] + 0.4 * rng.normal(size=50)[cluster] * x
    if family == "binomial":
        y = rng.binomial(1, special.expit(2 * eta))
    elif family == "poisson":
        y = rng.poisson(np.exp(eta) * rng.gamma(2, 1 / 2, len(x)))
    else:
        y = rng.normal(eta, 0.5 + np.abs(x) / 2)
    data = pd.DataFrame({"y": y, "x": x, "arm": cluster % 2, "cluster": cluster})
    fit = gb.glmm("y ~ arm + x + (1|cluster)", data, family)
    return {
        f"{name}, {cov_type}": p
        for cov_type in ("model", "robust")
        for name, p in fit.update(cov_type=cov_type).pvalues[["x", "arm"]].items()
    }


DESIGNS: dict[str, Callable[[np.random.Generator], Rejections]] = {
    "split-plot": split_plot,
    **{f"{f}-{n}": partial(trial, f, n) for n in (8, 20) for f in CLUSTER_SD},
    "salamander": salamander,
    **{f"robust-{f}": partial(wrong_variance, f) for f in ("gaussian", "binomial", "poisson")},
}


def replicate(design: Callable[[np.random.Generator], Rejections], number: int) -> Rejections:
    """The p-values of one table; none, if a fit warns that it must not be used."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.GLMMWarning)
        for unusable in (gb.SeparationWarning, gb.ConvergenceWarning):
            warnings.simplefilter("error", unusable)
        try:
            return design(np.random.default_rng([2026, number]))
        except gb.GLMMWarning:
            return {}


def main(designs: dict[str, Callable[[np.random.Generator], Rejections]], about: str) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("designs", nargs="*", help=f"of {', '.join(designs)}")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.designs or designs:
        jobs = (delayed(replicate)(designs[name], number) for number in range(args.count))
        p = pd.DataFrame(Parallel(args.jobs)(jobs)).dropna(how="all")
        rates = "; ".join(f"{test}: {(own.dropna() < 0.05).mean():.2%}" for test, own in p.items())
        print(f"{name}, {len(p):,} of {args.count:,} tables. {rates}", flush=True)


if __name__ == "__main__":
    main(DESIGNS, __doc__)
