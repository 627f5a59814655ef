"""A mixed model worked out from its definition, sharing no code with glmmbin.

The likelihood is a product rule about each cluster's mode. Every derivative is a difference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import betaln, expit, logsumexp, ndtr, xlogy

Array = np.ndarray

# The distribution function of each link, its complement and its variance.
LINKS = {
    "logit": (expit, lambda t: expit(-t), np.pi**2 / 3),
    "probit": (ndtr, lambda t: ndtr(-t), 1.0),
    "cloglog": (lambda t: -np.expm1(-np.exp(t)), lambda t: np.exp(-np.exp(t)), np.pi**2 / 6),
}
COLUMNS: dict[str, Callable[[pd.DataFrame], Array]] = {
    "(Intercept)": lambda d: np.ones(len(d)),
    "fb": lambda d: d.f == "b",
    "fc": lambda d: d.f == "c",
    "sexm": lambda d: d.sex == "m",
    "x": lambda d: d.x,
    "I(x^2)": lambda d: d.x**2,
    "log(dose)": lambda d: np.log(d.dose),
    "fb:x": lambda d: (d.f == "b") * d.x,
    "fc:x": lambda d: (d.f == "c") * d.x,
}


def normal_rule(nodes: int, dimensions: int = 1) -> tuple[Array, Array]:
    points, masses = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(product(range(nodes), repeat=dimensions)))
    return points[grid], (masses / masses.sum())[grid].prod(axis=1)


@dataclass
class Model:
    """Its parameters are the fixed effects; the family's; then the sds and any correlation.

    The family's are the first threshold and the gap to the second, or the log of its one parameter.
    """

    family: str
    link: str | None
    labels: list[str]
    random: str  # "(1|g)", "(1|g/h)" or "(1 + x|g)"
    data: pd.DataFrame  # in groups of one size, with the offset in `o` and the weight in `w`

    def __post_init__(self) -> None:
        self.groups = self.data.g.nunique()
        self.modes = np.zeros((self.groups, {"(1|g)": 1, "(1|g/h)": 3}.get(self.random, 2)))

    def split(self, params: Array) -> list[Array]:
        own = {"binomial": 0, "poisson": 0, "ordinal": 2}.get(self.family, 1)
        return np.split(params, np.cumsum([len(self.labels), own]))

    def eta(self, params: Array, rows: pd.DataFrame) -> Array:
        matrix = np.column_stack([COLUMNS[name](rows) for name in self.labels])
        return matrix @ self.split(params)[0] + rows.o.to_numpy()

    def loadings(self, params: Array, rows: pd.DataFrame) -> Array:
        """Of each row, on its cluster's standard normal effects."""
        s, x, half = self.split(params)[2], rows.x.to_numpy(), rows.h.to_numpy() % 2
        if self.random == "(1|g/h)":
            return np.column_stack([s[0] + 0 * x, s[1] * (half == 0), s[1] * (half == 1)])
        if self.random == "(1 + x|g)":
            return np.column_stack([s[0] + s[1] * s[2] * x, s[1] * np.sqrt(1 - s[2] ** 2) * x])
        return s[0] + 0 * x[:, None]

    def mean(self, params: Array, eta: Array) -> Array:
        """With a last axis for the outcomes: the three categories, or the one mean."""
        if self.family == "ordinal":
            below, above, _ = LINKS[str(self.link)]
            low, high = (cut - eta for cut in np.cumsum(self.split(params)[1]))
            middle = np.where(low > 0, above(low) - above(high), below(high) - below(low))
            return np.stack([below(low), middle, above(high)], -1)
        inverse = LINKS[self.link][0] if self.link else np.exp
        return (eta if self.family == "gaussian" else inverse(eta))[..., None]

    def moments(self, params: Array, eta: Array) -> tuple[Array, Array]:
        """The mean and variance of one observation, which for a grade is its number."""
        means, own = self.mean(params, eta), np.exp(self.split(params)[1])
        if self.family == "ordinal":
            return means @ [1, 2, 3], means @ [1, 4, 9] - (means @ [1, 2, 3]) ** 2
        mean = means[..., 0]
        if self.family == "gaussian":
            return mean, own**2 + 0 * mean
        if self.link:
            return mean, mean * (1 - mean)
        return mean, mean + (mean**2 / own if self.family == "negative_binomial" else 0)

    def _log_density(self, params: Array, eta: Array) -> Array:
        """`eta` is (clusters, rows, nodes)."""
        shape, own = (self.groups, -1, 1), np.exp(self.split(params)[1])
        y, n, w = (self.data[name].to_numpy(float).reshape(shape) for name in "ynw")
        if self.family == "gaussian":
            return w * (-np.log(own) - ((y - eta) / own) ** 2 / 2)
        at_limit = own.size == 1 and np.isinf(own[0])  # of no overdispersion
        if self.family == "poisson" or (at_limit and not self.link):
            return w * (y * (eta - np.log1p(y)) + y - np.exp(eta))
        if self.family == "negative_binomial":
            rise = -betaln(y + 1, own) - np.log(y + own)
            odds = eta - np.log(own)
            return w * (rise - own * np.logaddexp(0, odds) - y * np.logaddexp(0, -odds))
        if self.family == "ordinal":
            counts = self.data[["c1", "c2", "c3"]].to_numpy(float).reshape(*shape, 3)
            return w * xlogy(counts, np.maximum(self.mean(params, eta), 1e-300)).sum(axis=-1)
        p, q = (np.maximum(side(eta), 1e-300) for side in LINKS[str(self.link)][:2])
        if self.family == "binomial" or at_limit:
            return w * (xlogy(y, p) + xlogy(n - y, q))
        return w * (
            betaln(y + own * p, n - y + own * q)
            - betaln(y + 1, n - y + 1)
            - betaln(own * p, own * q)
        )

    def posterior(self, params: Array) -> tuple[float, Array, Array]:
        """The log-likelihood less a constant; and each cluster's nodes, with their masses."""
        size = self.modes.shape[1]
        eta = self.eta(params, self.data).reshape(self.groups, -1, 1)
        z = self.loadings(params, self.data).reshape(self.groups, -1, size)
        sharp = self.family in ("poisson", "binomial", "ordinal") and self.data.n.max() > 1e3
        step = 1e-4 if sharp else 3e-2
        for _ in range(100):
            at = eta + z @ self.modes[..., None] + step * np.array([-1, 0, 1])
            below, here, above = np.moveaxis(self._log_density(params, at), -1, 0)
            bend = np.maximum(2 * here - below - above, 0) / step**2
            precision = np.eye(size) + np.einsum("gr,gri,grj->gij", bend, z, z)
            score = np.einsum("gr,gri->gi", (above - below) / (2 * step), z) - self.modes
            move = np.linalg.solve(precision, score[..., None])
            self.modes += (move / np.abs(z @ move).max(axis=1, initial=1, keepdims=True))[..., 0]
            if (move[..., 0] * score).sum() < 1e-4:
                break
        points, masses = normal_rule({1: 41, 2: 15, 3: 9}[size], size)
        root = np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)
        nodes = self.modes[..., None] + root @ points.T
        logs = self._log_density(params, eta + z @ nodes).sum(axis=1) + np.log(masses)
        logs += ((points**2).sum(axis=1) - (nodes**2).sum(axis=1)) / 2
        totals = logsumexp(logs, axis=1, keepdims=True)
        return totals.sum() + np.linalg.slogdet(root)[1].sum(), nodes, np.exp(logs - totals)

    def errors(self, params: Array, free: Array) -> tuple[Array, Array]:
        """A root of the covariance matrix, and the step to the maximum in units of its columns."""

        def llf(shift: Array) -> float:
            return self.posterior(params + shift)[0]

        top, steps = llf(0 * params), []
        for k in np.flatnonzero(free):
            step = 1e-2 * np.eye(len(params))[k]
            correlation = self.random == "(1 + x|g)" and k == len(params) - 1
            is_sd = k >= len(params) - len(self.split(params)[2]) and not correlation
            longest = (1 - abs(params[k])) / 3 if correlation else params[k] / 10 if is_sd else 0.05
            for _ in range(3):  # to a twentieth of the standard error that it has alone
                step *= min(1, longest / step[k])
                step *= 0.05 / np.sqrt(max(abs(2 * top - llf(step) - llf(-step)), 1e-12))
            steps.append(step * min(1, longest / step[k]))
        information = np.zeros((len(steps),) * 2)
        for i, j in zip(*np.tril_indices(len(steps)), strict=True):
            a, b = steps[i], steps[j]
            information[i, j] = (llf(a - b) + llf(b - a) - llf(a + b) - llf(-a - b)) / 4
        root = np.linalg.inv(np.linalg.cholesky(information)).T
        score = [(llf(step) - llf(-step)) / 2 for step in steps]
        return np.transpose(steps) @ root, score @ root

    def spread(self, params: Array, rows: pd.DataFrame) -> Array:
        return np.linalg.norm(self.loadings(params, rows), axis=1)

    def predict(self, params: Array, rows: pd.DataFrame, kind: str) -> Array:
        points, masses = normal_rule(80 if kind == "marginal" else 1)
        eta = self.eta(params, rows)[:, None] + self.spread(params, rows)[:, None] * points.T
        return np.einsum("rko,k->ro", self.mean(params, eta), masses)

    def conditional(self, params: Array) -> Array:
        """Each fitted row's linear predictor, at the posterior means of the effects."""
        _, nodes, masses = self.posterior(params)
        effects = np.einsum("gik,gk->gi", nodes, masses)[self.data.g]
        shift = (self.loadings(params, self.data) * effects).sum(axis=1)
        return self.eta(params, self.data) + shift

    @property
    def shares(self) -> Array:
        """Of each row, in all the observations."""
        sizes = (self.data.w * (self.data.n if self.link else 1)).to_numpy(float)
        return sizes / sizes.sum()

    def variances(self, params: Array, rows: pd.DataFrame, common: Array) -> dict[str, Array]:
        """On each scale: of the fixed effects, the `common` sd, all effects, and the rest."""
        points, masses = normal_rule(60)
        eta, whole, shares = self.eta(params, rows), self.spread(params, rows), self.shares
        rest = np.sqrt(np.maximum(whole**2 - common**2, 0))
        at = eta[:, None, None] + common[:, None, None] * points + rest[:, None, None] * points.T
        means, within = self.moments(params, at)
        mean = means @ masses @ masses
        gaps = means - mean[:, None, None]
        parts = [(gaps @ masses) ** 2 @ masses, gaps**2 @ masses @ masses, within @ masses @ masses]
        if self.link:
            residual = LINKS[self.link][2]
        else:  # for counts, the lognormal approximation of Nakagawa and Schielzeth (2013)
            centre = shares @ mean
            residual = self.moments(params, np.log([abs(centre)]))[1].item()
            residual = residual if self.family == "gaussian" else np.log1p(residual / centre**2)
        latent = [(eta - shares @ eta) ** 2, common**2, whole**2, residual + 0 * eta]
        observed = [(mean - shares @ mean) ** 2, *parts]
        return {"latent": latent @ shares, "observed": observed @ shares}
