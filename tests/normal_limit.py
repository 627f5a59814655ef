"""Tables whose counts pin every level down, and the normal model to which their fits must tend.

That model is for the rows' empirical logs or logits, with known variances. It is solved by dense QR.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.support import exponential

GROUPS, ROWS = 14, 12
DESIGNS = {
    "one": ("(1|g)", [0.8]),
    "row": ("(1|g) + (1|row)", [0.8, 0.4]),
    "nested": ("(1|g) + (1|h)", [0.8, 0.5]),
    "slope": ("(1 + x|g)", [0.8, 0.3, 0.3]),
    "crossed": ("(1|g) + (1|item)", [0.8, 0.5]),
    "field": ("exponential(1|t)", [0.8, 1.5]),
}


def loadings(design, data, s):
    def ones(name):
        return pd.get_dummies(data[name]).to_numpy(float)

    g, x = ones("g"), data[["x"]].to_numpy()
    if design == "slope":
        return np.hstack([g * (s[0] + s[1] * s[2] * x), g * x * s[1] * np.sqrt(1 - s[2] ** 2)])
    if design == "field":
        return s[0] * g @ np.linalg.cholesky(exponential(data.groupby("g")[["t"]].first(), s[1]))
    second = {"row": "row", "nested": "h", "crossed": "item"}.get(design)
    return np.hstack([s[0] * g, s[1] * ones(second)]) if second else s[0] * g


def pinned(design, family, size, seed):
    """The formula and the table, which has the normal model's response `z` and its `precision`."""
    rng = np.random.default_rng(seed)
    g, item = np.divmod(np.flatnonzero(rng.uniform(size=GROUPS * ROWS) < 0.85), ROWS)
    data = pd.DataFrame(
        {"g": g, "item": item, "h": 3 * g + item % 3, "row": range(len(g)), "n": size}
    )
    data = data.assign(
        x=rng.normal(size=len(g)), w=rng.normal(size=GROUPS)[g], t=rng.uniform(0, 10, GROUPS)[g]
    )
    terms, truth = DESIGNS[design]
    b = loadings(design, data, truth)
    eta = 0.3 * data.x + 0.4 * data.w + b @ rng.normal(size=b.shape[1])
    if family == "poisson":
        z, precision = np.log(y := rng.poisson(size * np.exp(eta))), y
    elif family == "binomial":
        y = rng.binomial(int(size), expit(eta))
        z, precision = np.log(y / (size - y)), y * (1 - y / size)
    else:
        z, precision = (y := rng.normal(eta, size**-0.5)), 1
    left = "y/n" if family == "binomial" else "y"
    return f"{left} ~ x + w + {terms}", data.assign(y=y, z=z, precision=precision)


def gaps(fit, design, data, reml):
    """The largest: of an estimate, in SEs; of an SE, relative; of a fitted row, in its own sds."""
    x, components = np.column_stack([np.ones(len(data)), data.x, data.w]), fit.variance_components
    estimates, errors = components.estimate.to_numpy(), components.se.to_numpy()
    residual, free = data.z - x @ fit.params.to_numpy(), np.flatnonzero(np.isfinite(errors))

    def solved(s):
        root = np.sqrt(data.precision.to_numpy()) / (
            s[-1] if "Residual" in set(components.group) else 1
        )
        q = (b := loadings(design, data, s)).shape[1]
        r = np.linalg.qr(
            np.vstack([root[:, None] * np.column_stack([b, x, residual]), np.eye(q, q + 4)]), "r"
        )
        return (
            np.log(root).sum() - np.log(np.abs(np.diag(r)[:q])).sum(),
            r[q:, q:],
            (root, b, r[:q]),
        )

    _, triangle, (root, b, top) = solved(estimates)
    fitted = x @ fit.params + b @ np.linalg.solve(top[:, :-4], top[:, -1])
    astray = root * (fit.predict(scale="link") - fitted)
    spread = np.linalg.inv(triangle[:3, :3])

    def llf(shift):  # in standard errors
        s = estimates.copy()
        s[free] += shift[: len(free)] * errors[free]
        constant, r, _ = solved(s)
        if reml:
            return constant - np.log(np.abs(np.diag(r)[:3])).sum() - r[3, 3] ** 2 / 2
        return constant - ((r @ np.append(-spread @ shift[len(free) :], 1)) ** 2).sum() / 2

    steps = 0.01 * np.eye(len(free) + 3 * (not reml))
    information = [
        [llf(a - b) + llf(b - a) - llf(a + b) - llf(-a - b) for a in steps] for b in steps
    ]
    covariance = np.linalg.inv(information) * 4e-4
    step = covariance @ [(llf(a) - llf(-a)) / 0.02 for a in steps]
    own, rest = slice(len(free)), slice(len(free), None)
    bse = np.sqrt(np.diag(spread @ (np.eye(3) if reml else covariance[rest, rest]) @ spread.T))
    moves = np.append(step[own], spread @ (triangle[:3, 3] if reml else step[rest]) / bse)
    ratios = np.append(np.sqrt(np.diag(covariance)[own]), bse / fit.bse)
    return np.abs(moves).max(), np.abs(ratios - 1).max(), np.abs(astray).max()
