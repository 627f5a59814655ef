"""Terms of mean zero that cancel most of the noise in a sampled score.

When the draws move with the parameters, the score is a constant plus sum_i r_i(z_i) d eta_i,
where r_i is the slope of log(density / site), and z_i is row i's eta in standard units. Under EP's
sites r is nearly a2 He2(z) + a3 He3(z). Stein's identity, E[div g + g' gradient] = 0, with
g = inv(P) B' (h(z) d eta / sd) and h = a2 He1 + a3 He2, gives a term that is nearly minus that.
"""

import numpy as np

from glmmbin._arrays import CACHE_SIZE, Array
from glmmbin._parallel import map_blocks
from glmmbin.likelihood import hermite
from glmmbin.likelihood.gaussian.approximation import GaussianApproximation

NODES = 7  # they project a smooth slope on a cubic, and errors cost only variance


class Controls:
    def __init__(self, gaussian: GaussianApproximation) -> None:
        sd, (z, log_rule) = np.sqrt(gaussian.variance)[:, None], hermite.rule(NODES)
        projection = np.exp(log_rule) * np.array([(z**2 - 1) / 2, (z**3 - 3 * z) / 6])

        def work(rows: slice) -> Array:
            return projection @ gaussian.residual(sd[rows] * z, 1, rows)[1].T

        found = np.hstack(map_blocks(work, gaussian.design.row_blocks(CACHE_SIZE // NODES)))
        moving = sd > 1e-6 * gaussian.design.eta_scale
        self._a2, self._a3 = found[:, :, None] * moving
        self._per_sd = moving / np.where(moving, sd, 1)

    def terms(self, image: Array, newton: Array) -> tuple[Array, Array]:
        """What multiplies d eta, and what multiplies d var(eta) / 2, by row and draw.

        `image` is eta less its mean, and `newton` is B inv(P) gradient: `-image` for a Gaussian.
        """
        z, pull = image * self._per_sd, newton * self._per_sd
        cubic = self._a3 * z
        lower = cubic + self._a2
        along = (lower * z - self._a3) * pull + lower + cubic
        return along, lower * (z + pull) * self._per_sd


def best_share(deviations: Array, of_controls: Array, information: Array) -> float:
    """The share of the controls that leaves least noise, from (replicates, parameters) errors.

    It is near 1 unless the posterior is far from Gaussian.
    """
    weighted = of_controls / np.maximum(np.abs(np.diag(information)), 1e-12)
    share = -np.vdot(weighted, deviations) / np.vdot(weighted, of_controls)
    return float(np.clip(np.nan_to_num(share), 0, 1))
