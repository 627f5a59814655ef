"""Time everyday models that are hard to integrate, beside their Laplace fits, on five tables."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import glmmbin as gb
from benchmarks import workloads

Generator = np.random.Generator
Job = tuple[str, Any, dict[str, Any]]  # a formula, a table and keywords


def row_effect(rng: Generator, rows: int, terms: str) -> Job:
    (site, year), x = rng.integers([[16], [12]], size=(2, rows)), rng.normal(size=rows)
    levels, slopes, years = rng.normal(0, [[0.5], [0.2], [0.4]], (3, 16))
    eta = 0.5 + levels[site] + (0.3 + slopes[site]) * x + ("year" in terms) * years[year]
    y = rng.poisson(np.exp(rng.normal(eta, 0.7)))
    data = {"y": y, "x": x, "site": site, "year": year, "row": np.arange(rows)}
    return f"y ~ x + {terms} + (1|row)", data, {"family": "poisson"}


def restricted(rng: Generator, groups: int, size: int, mean: float, sd: float) -> Job:
    g, x = np.arange(groups).repeat(size), rng.normal(size=groups * size)
    y = rng.random(len(g)) < expit(mean + 0.5 * x + rng.normal(0, sd, groups)[g])
    return "y ~ x + (1|g)", {"y": y, "x": x, "g": g}, {"reml": True}


def six_effects(rng: Generator) -> Job:
    g, x = np.arange(60).repeat(20), rng.normal(size=(1200, 5))
    own = rng.multivariate_normal(np.zeros(6), 0.35 * np.eye(6) + 0.15, 60, method="cholesky")[g]
    y = rng.random(1200) < expit(own[:, 0] + ((0.3 + own[:, 1:]) * x).sum(axis=1))
    terms = "a + b + c + d + e"
    return f"y ~ {terms} + ({terms}|g)", pd.DataFrame(x, columns=[*"abcde"]).assign(y=y, g=g), {}


def maximal(rng: Generator) -> Job:
    return *workloads.maximal(int(rng.integers(1_000)))[:2], {}


def animal(rng: Generator) -> Job:
    """Full siblings in families of four, with a dense relationship matrix."""
    family, x = np.arange(2_000) // 4, rng.normal(size=2_000)
    matrix = pd.DataFrame((np.equal.outer(family, family) + np.eye(2_000)) / 2)
    matrix += 0.05 * np.exp(-np.abs(np.subtract.outer(family, family)) / 50)  # distant kin
    y = rng.normal(0.5 * x + np.linalg.cholesky(matrix) @ rng.normal(size=2_000))
    keywords = {"family": "gaussian", "reml": True, "covariance": {"id": matrix}}
    return "y ~ x + known(1|id)", {"y": y, "x": x, "id": matrix.index}, keywords


MODELS: dict[str, Callable[[Generator], Job]] = {
    "row": partial(row_effect, rows=19_710, terms="(1|site)"),
    "row_slope": partial(row_effect, rows=19_710, terms="(x|site)"),
    "row_crossed": partial(row_effect, rows=2_000, terms="(1|site) + (1|year)"),
    "rare": partial(restricted, groups=400, size=10, mean=-6.5, sd=1),
    "pairs": partial(restricted, groups=500, size=2, mean=0, sd=5),
    "six": six_effects,
    "maximal": maximal,
    "animal": animal,
}


def seconds(job: Job, method: str) -> float:
    begun = time.perf_counter()
    gb.glmm(job[0], job[1], method=method, progress=False, **job[2])
    return time.perf_counter() - begun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS))
    print("| model | median seconds | longest | over Laplace's: median | largest |")
    print("|---|--:|--:|--:|--:|")
    for name in parser.parse_args().names:
        jobs = [MODELS[name](np.random.default_rng(seed)) for seed in (0, *range(5))]
        times = [[seconds(job, method) for method in ("auto", "laplace")] for job in jobs]
        exact, laplace = np.transpose(times[1:])  # the first has loaded the code
        cells = (f"{f(v):.2g}" for v in (exact, exact / laplace) for f in (np.median, np.max))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
