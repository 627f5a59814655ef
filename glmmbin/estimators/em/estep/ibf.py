"""The non-iterative sampler of Tan, Tian and Fang (2007), from the inverse Bayes formula.

For any anchor a, f(Y | y) = f(Y | y, a) f(a | y) / f(a | Y) (their equation 15), and under
f(Y | y, a) the latent variables are independent truncated normals. One anchor gives their weights
(equation 17), whose variance is infinite once a cluster's data outweigh the prior. With draws from
several anchors, the same formula gives the weight of their mixture, which is far more even.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri

from glmmbin._arrays import Array
from glmmbin.errors import FitError
from glmmbin.estimators.em.estep import latent
from glmmbin.estimators.em.estep.expectation import Expectation
from glmmbin.likelihood import hermite
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation
from glmmbin.likelihood.gaussian.layout import Layout
from glmmbin.likelihood.sampling.importance import effective_shares

WARM_UP = 4  # rounds, for the anchors to find the posterior
MIN_DRAWS = 4  # from each anchor: two mirrored pairs
MIN_SHARE = 0.2  # of the draws that are effective, below which their bias shows
SPREAD = 2.2  # of the anchors, relative to the posterior, so that they cover its tails


class CollapseError(FitError):
    """The importance weights rest on a few draws."""


class InverseBayes:
    """The sampler. Its anchors are in coordinates where u given Y has unit covariance."""

    def __init__(self, layout: Layout, rng: np.random.Generator, anchors: int) -> None:
        self.layout, self.rng = layout, rng
        self.sign = 2 * layout.design.y[:, :1] - 1
        self.anchors: Array = np.zeros((layout.size, anchors))
        self._rounds, self._share = WARM_UP, np.nan

    def draw(self, model: GaussianApproximation, draws: int) -> tuple[Array, Array]:
        """The (rows, draws) latent variables and their weights; it then moves the anchors."""
        layout, anchors = self.layout, self.anchors
        count = anchors.shape[1]
        u = model.factor.backward(anchors)
        mean = self.sign * (model.fixed[:, None] + model.z_lambda @ u)
        uniform = latent.mirrored_uniforms(
            self.rng, mean.shape, max(2 * round(draws / count / 2), MIN_DRAWS)
        )
        drawn = self.sign * latent.positive_normal(mean[:, :, None], uniform).reshape(len(mean), -1)
        given = model.factor.forward(model.z_lambda_t @ (drawn - model.fixed[:, None]))  # E[u | Y]

        log_posterior = (
            layout.sum_rows @ log_ndtr(mean)
            - layout.sum_effects @ (u * model.prior.precision(u)) / 2
        )
        ratios = np.array(  # log f(a | Y) - log f(a | y), for each anchor
            [
                -(layout.sum_effects @ (given - anchors[:, j, None]) ** 2) / 2
                - log_posterior[:, j, None]
                for j in range(count)
            ]
        )
        top = ratios.max(axis=0)
        weights = hermite.normalise(-top - np.log(np.exp(ratios - top).sum(axis=0)))[0]
        self.anchors = self._next_anchors(given, weights)
        return drawn, weights

    def _next_anchors(self, given: Array, weights: Array) -> Array:
        """A Latin hypercube about the posterior mean; one anchor is that mean, as in the paper."""
        weights, count = weights[self.layout.component], self.anchors.shape[1]
        centre = np.einsum("qd,qd->q", given, weights)[:, None]
        sd = np.sqrt(1 + np.einsum("qd,qd->q", (given - centre) ** 2, weights))[:, None]
        quantiles = np.tile(ndtri((np.arange(count) + 0.5) / count), (len(centre), 1))
        return centre + SPREAD * sd * self.rng.permuted(quantiles, axis=1)

    def expect(self, params: Array, draws: int) -> Expectation:
        model = latent.linear_model(self.layout, params, np.ones(len(self.sign)))
        for _ in range(self._rounds):
            drawn, weights = self.draw(model, draws)
        self._rounds, share = 1, float(effective_shares(weights).mean())
        self._share = share if np.isnan(self._share) else 0.8 * self._share + 0.2 * share
        if not self._share > MIN_SHARE:
            raise CollapseError(
                "the importance weights of the inverse Bayes formula have collapsed: "
                f"{self._share:.0%} of the draws are effective, as happens with many effects in a "
                'cluster or with crossed terms; use sampler="gibbs"'
            )
        return latent.expectation(model, drawn, _debiased(weights, self.anchors.shape[1]))


def _debiased(weights: Array, anchors: int) -> Array:
    """The weights, less the O(1 / draws) bias of normalising, which adds up over clusters.

    This takes off the first-order term, from the mirrored pairs' spread within each anchor.
    """
    grouped = weights.reshape(len(weights), anchors, 2, -1)
    pairs = grouped.sum(axis=2, keepdims=True)
    excess = (pairs - pairs.mean(axis=3, keepdims=True)) * pairs.shape[3] / (pairs.shape[3] - 1)
    corrected = grouped * (1 + excess - (pairs * excess).sum(axis=(1, 3), keepdims=True))
    return corrected.reshape(weights.shape)
