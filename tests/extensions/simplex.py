"""A back end: Nelder and Mead's search, on the likelihood alone."""

from scipy import optimize

from glmmbin.estimators.convergence import ConvergenceCheck
from glmmbin.likelihood.choose import gauss_hermite, with_structures


def fit(run, *, max_iter=1000):
    likelihood = with_structures(gauss_hermite(run.design, 31), run.design)
    found = optimize.minimize(
        lambda params: -likelihood.llf(params)[0],
        run.start,
        method="Nelder-Mead",
        callback=lambda params: run.record("simplex", params),
        options={"maxiter": max_iter, "xatol": 1e-6, "fatol": 1e-9},
    )
    check = ConvergenceCheck(run.design, run.seed)
    return check.estimate("simplex", "Nelder and Mead's search", found.x, found.success, "")
