"""Whether a change to the code has changed any result.

`python -m benchmarks.unchanged FILE` fits seeded models of every family, design and method. If FILE
does not exist, it records what they print there. Otherwise it lists what differs from that record.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np

import glmmbin as gb
from tests.support import all_estimates, left_side, mapped, pedigree, simulate

FAMILIES = "binomial", "ordinal", "poisson", "negative_binomial", "beta_binomial", "gaussian"
TERMS = {
    "none": "1",
    "clustered": "(1|g)",
    "slopes": "(1 + x|g)",
    "apart": "(1 + x||g)",
    "nested": "(1|g/h)",
    "crossed": "(1|g) + (1|item)",
}
METHODS = "quadrature", "laplace", "ep", "iwls", "em", "mcem", "saem", "pql", "quadratic"
ROUNDING = 1e-6  # of a number in a table, relative to the largest there
AFTER: dict[str, Callable[[Any], Any]] = {
    "tidy": lambda fit: fit.tidy().select_dtypes("number"),
    "ranef": lambda fit: fit.ranef().to_frame().select_dtypes("number"),
    "predict": lambda fit: fit.predict(interval=True),
    "population": lambda fit: fit.predict(kind="marginal", interval=True),
    "deviance residuals": lambda fit: fit.residuals(),
    "pearson residuals": lambda fit: fit.residuals("pearson"),
    "leverages": lambda fit: fit.hat_values(),
    "simulate": lambda fit: fit.simulate(2).astype(float),
    "means": lambda fit: fit.emmeans("f").to_frame(),
    "latent means": lambda fit: fit.emmeans("f", scale="link").to_frame(),
    "pairs": lambda fit: fit.emmeans("f", kind="marginal").pairwise("holm").to_frame(),
    "slopes": lambda fit: fit.marginal_effects().to_frame(),
    "wald": lambda fit: fit.anova(test="wald").to_frame(),
    "hypotheses": lambda fit: fit.t_test("fb = 2 * fc, x = 1").to_frame(),
    "icc": lambda fit: fit.icc(),
    "r2": lambda fit: fit.r2(),
}
REFITS: dict[str, Callable[[Any], Any]] = {
    "lrt": lambda fit: fit.anova().to_frame(),
    "profile": lambda fit: fit.conf_int(method="profile"),
    "bias": lambda fit: all_estimates(fit.bias_corrected()),
}


def _fit(family: str, terms: str, data: Any = None, **arguments: Any) -> gb.GLMMResults:
    if data is None:
        data = simulate(2, family, 16, 8, slope_sd=0.6, inner_sd=0.5, item_sd=0.5)
    data = data.assign(f=np.array(list("abc"))[np.arange(len(data)) % 3])
    if arguments.pop("dask", False):
        data = dd.from_pandas(data, npartitions=3)
    return gb.glmm(f"{left_side(family)} ~ x + f + {terms}", data, family, **arguments)


def cases() -> Iterator[tuple[str, Callable[[], gb.GLMMResults], bool]]:
    """Each case's name, the function that fits it, and whether to try the `REFITS` too."""
    for family in FAMILIES:
        for design, terms in TERMS.items():
            refit = design == "clustered" or family in ("binomial", "gaussian")
            yield f"{family} {design}", partial(_fit, family, terms), refit
        for design in ("none", "clustered", "crossed"):
            yield f"{family} {design} REML", partial(_fit, family, TERMS[design], reml=True), False
        yield f"{family} Dask", partial(_fit, family, "(1|g)", dask=True), False
    for method in METHODS:
        probit = partial(_fit, "binomial", "(1|g)", link="probit", method=method)
        yield method, probit, method in ("laplace", "ep")
        yield f"{method} REML", partial(probit, reml=True), False
        yield f"{method} ordinal", partial(_fit, "ordinal", "(1|g)", method=method), False
    scaled = partial(_fit, "ordinal", "(1|g)", scale="~ x + f", thresholds="equidistant")
    yield "scale", partial(scaled, link="probit"), True
    yield "saem ordinal REML", partial(_fit, "ordinal", "(1|g)", method="saem", reml=True), False
    yield "nodes", partial(_fit, "binomial", "(1|g)", method="quadrature", nodes=3), False
    yield "prior", partial(_fit, "ordinal", "(1|g)", prior="weak"), True
    for family in ("binomial", "gaussian"):
        yield (
            f"{family} field",
            partial(_fit, family, "matern(1|east, north)", mapped(1, family)),
            False,
        )
        data, matrix = pedigree(1, family)
        kin = partial(_fit, family, "known(1|animal)", data, covariance={"animal": matrix})
        yield f"{family} kinship", kin, False
    large = simulate(1, groups=24_000, size=4)
    yield "large", partial(_fit, "binomial", "(1|g)", large), False


def _numbers(job: Callable[[Any], Any], fit: gb.GLMMResults) -> list[float] | str:
    try:
        return np.asarray(job(fit), float).ravel()[:2000].tolist()
    except gb.FitError as error:
        return str(error)


def record(make: Callable[[], gb.GLMMResults], refit: bool) -> dict[str, Any]:
    try:
        fit = make()
    except gb.FitError as error:
        return {"summary": str(error)}
    return {
        "summary": str(fit.summary()),
        "fit": [all_estimates(fit).tolist(), fit.llf, fit.accuracy.estimates, fit.accuracy.llf],
        "tables": {
            name: _numbers(job, fit) for name, job in (AFTER | (REFITS if refit else {})).items()
        },
    }


def differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    if old["summary"] != new["summary"]:
        lines = zip(old["summary"].splitlines(), new["summary"].splitlines(), strict=False)
        yield "summary: " + " -> ".join(next((pair for pair in lines if len(set(pair)) > 1), ""))
    if "fit" not in old or "fit" not in new:
        return
    ((before, se), llf, error, llf_error), ((after, _), new_llf, *_) = old["fit"], new["fit"]
    moved = np.fmax.reduce(np.abs(np.subtract(after, before)) / se)
    if moved > ROUNDING or abs(new_llf - llf) > ROUNDING:
        yield f"estimates: {moved:.2g} SEs, where the error is {error:.2g}"
        yield f"llf: {new_llf - llf:.2g}, where the error is {llf_error:.2g}"
    for name, was in old["tables"].items():
        now = new["tables"][name]
        if isinstance(was, str) or not np.array_equal(np.isfinite(was), np.isfinite(now)):
            if was != now:
                yield f"{name}: {str(was)[:80]} -> {str(now)[:80]}"
            continue
        was, now = np.nan_to_num([was, now], posinf=0, neginf=0)
        if (gap := np.abs(now - was).max(initial=0)) > ROUNDING * np.abs(was).max(initial=0):
            yield f"{name}: {gap:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("words", nargs="*", help="compare only the cases whose names have them all")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if not args.file.exists():
        args.file.write_text(json.dumps({name: record(*rest) for name, *rest in cases()}))
        return
    recorded, same = json.loads(args.file.read_text()), []
    for name, *rest in cases():
        if all(word in name for word in args.words):
            found = list(differences(recorded[name], record(*rest)))
            same.append(not found)
            print(*(f"{name}: {line}\n" for line in found), sep="", end="", flush=True)
    print(f"{sum(same)} of {len(same)} cases are unchanged")


if __name__ == "__main__":
    main()
