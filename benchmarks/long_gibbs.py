"""Check large crossed fits against a long Markov chain that shares no code with the package.

By Fisher's identity the exact score is the posterior mean of the complete-data one. At the
estimates it should be zero, and the Newton step that it implies is their error.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

import glmmbin as gb
from benchmarks.workloads import WORKLOADS

SWEEPS = {"crossed_sparse": 200_000, "crossed": 15_000, "ratings": 4_000}
GROUPS, BATCHES = ("subject", "item"), 25


def scores(fit: gb.GLMMResults, data: pd.DataFrame, sweeps: int) -> np.ndarray:
    """(sweeps, 4): in the intercept, the slope and the two sds, by Metropolis within Gibbs."""
    rng, effects, sds = np.random.default_rng(0), fit.ranef(), fit.variance_components.estimate
    x, y = data.x.to_numpy(), data.y.to_numpy()
    codes = [np.unique(data[group], return_inverse=True)[1] for group in GROUPS]
    # Any proposal leaves the chain exact. This one is logistic, about the fit's own predictions.
    centres = [effects[group].to_numpy()[:, 0] for group in GROUPS]
    widths = [0.6 * effects.sd[group].to_numpy()[:, 0] for group in GROUPS]
    b, sign, found = [centre.copy() for centre in centres], 1 - 2 * y, np.empty((sweeps, 4))
    eta = fit.params.iloc[0] + fit.params["x"] * x + b[0][codes[0]] + b[1][codes[1]]
    loss, precisions = np.log1p(np.exp(sign * eta)), [len(b[k]) / sds[k] ** 2 for k in (0, 1)]
    for sweep in range(sweeps):
        for k, (code, centre, width) in enumerate(zip(codes, centres, widths, strict=True)):
            trial = rng.logistic(centre, width)
            moved = eta + (trial - b[k])[code]
            lost = np.log1p(np.exp(sign * moved))
            odds = np.bincount(code, loss - lost) + (b[k] ** 2 - trial**2) / (2 * sds[k] ** 2)
            odds += 2 * np.log(
                np.cosh((trial - centre) / (2 * width)) / np.cosh((b[k] - centre) / (2 * width))
            )
            accept = np.log(rng.uniform(size=len(odds))) < odds
            b[k], rows = np.where(accept, trial, b[k]), accept[code]
            eta, loss = np.where(rows, moved, eta), np.where(rows, lost, loss)
        # A constant can pass from one factor to the other unseen by the data, so it is drawn too.
        pull = precisions[1] * b[1].mean() - precisions[0] * b[0].mean()
        shift = rng.normal(pull / sum(precisions), sum(precisions) ** -0.5)
        b = [b[0] + shift, b[1] - shift]
        share = precisions[1] / sum(precisions)
        level = share * precisions[0] * b[0].mean() + (1 - share) * precisions[1] * b[1].mean()
        spread = [(b[k] @ b[k] / sds[k] ** 2 - len(b[k])) / sds[k] for k in (0, 1)]
        found[sweep] = level, x @ (y - expit(eta)), *spread
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SWEEPS))
    for name in parser.parse_args().names:
        formula, data, *_ = WORKLOADS[name]()
        fit = gb.glmm(formula, data)
        design, table = fit._fit.design, fit.tidy().set_index("term")
        to_user = np.diag([1, 1, *(term.basis.item() for term in design.terms)])
        to_user[:2, :2] = design.basis
        covariance = to_user @ fit._fit.estimate.covariance @ to_user.T
        batches = scores(fit, data, SWEEPS[name]).reshape(BATCHES, -1, 4).mean(axis=1)[1:]
        steps = batches @ covariance / table.se.to_numpy()
        columns = {
            "estimate": table.estimate,
            "chain's step": steps.mean(axis=0),
            "its own se": steps.std(axis=0, ddof=1) / np.sqrt(len(steps)),
        }
        if fit.method != "sweep":  # where there is no factor for Laplace's approximation
            rough = gb.glmm(formula, data, method="laplace").tidy().estimate.to_numpy()
            columns["from Laplace"] = (table.estimate - rough) / table.se
        print(f"{name}: reported error {fit.accuracy.estimates:.3f}; steps in standard errors")
        print(pd.DataFrame(columns).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
