"""Check the routes for large designs: against the dense ones, and by their intervals' coverage."""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import glmmbin as gb
from benchmarks.workloads import WORKLOADS, herd, ratings, spatial

TRUTH = np.array([-0.5, 0.5, 1.2, 0.8])  # of `ratings`
TABLES, ROWS = 100, 6_000


def pairs(insteval: str | None) -> Iterator[tuple[str, gb.GLMMResults, gb.GLMMResults]]:
    """Each case's name, its fit by the route for large designs, and its fit by the dense one."""
    models = {name: gb.GLMM(*WORKLOADS[name]()) for name in ("crossed_sparse", "crossed")}
    if insteval:
        models["InstEval"] = gb.GLMM("y ~ service + (1|s) + (1|d)", insteval, "gaussian")
        models["InstEval, y > 3"] = gb.GLMM("I(y > 3) ~ service + (1|s) + (1|d)", insteval)
    for name, model in models.items():
        yield name, model.fit("sweep"), model.fit()
    animals = herd(1_000)
    parents = gb.pedigree(animals.data)
    fits = [gb.glmm(*animals, covariance={"animal": k}) for k in (parents, parents.relationship())]
    yield "pedigree of 1,000", *fits
    field = spatial()
    near = field._replace(formula=field.formula.replace("north", "north, neighbours=20"))
    yield "field of 1,000", gb.glmm(*near), gb.glmm(*field)


def agreement(insteval: str | None) -> None:
    print("| case | estimates | reported | standard errors | llf | reported |")
    for name, large, dense in pairs(insteval):
        one, other = large.tidy(), dense.tidy()
        cells = [
            ((one.estimate - other.estimate) / other.se).abs().max(),
            np.hypot(large.accuracy.estimates, dense.accuracy.estimates),
            (one.se / other.se - 1).abs().max(),
            abs(large.llf - dense.llf),
            np.hypot(large.accuracy.llf, dense.accuracy.llf),
        ]
        print(f"| {name} |", *(f"{cell:.3f} |" for cell in cells), flush=True)


def covered(seed: int) -> pd.Series:
    table = gb.glmm(*ratings(ROWS, seed), method="sweep", seed=seed).tidy().set_index("term")
    return (table.lower <= TRUTH) & (table.upper >= TRUTH)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["agreement", "coverage"])
    parser.add_argument("--insteval", help="a CSV file of lme4's InstEval")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    if args.study == "agreement":
        agreement(args.insteval)
    else:
        found = Parallel(args.jobs)(delayed(covered)(seed) for seed in range(TABLES))
        print(pd.DataFrame(found).mean().to_string())


if __name__ == "__main__":
    main()
