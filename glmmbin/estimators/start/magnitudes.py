"""Starting values of the right order of magnitude, for a normal response.

Far above its estimate, the likelihood is a straight line in the log of an sd, and quasi-Newton
steps along it are wild. The multiplicative updates of Schall (1991) cross any distance in a few.
"""

import numpy as np

from glmmbin._arrays import Array
from glmmbin.likelihood.gaussian.likelihood import GaussianLikelihood
from glmmbin.optimise import newton

NEAR = 1.5  # a factor within which the search does better
MIN_GAIN = 2.0  # in llf: with less, the update is only creeping toward a boundary
MAX_STEPS = 30  # each may move an sd by a factor of 10,000


def _ratios(likelihood: GaussianLikelihood, params: Array, score: Array) -> Array:
    """The factors by which the update moves each column's sd, and then the residual one.

    That is the root of a sum of squares over the degrees of freedom that it has used.
    """
    design = likelihood.design
    theta, cols = params[design.theta], design.entries[1]
    gaussians = [part.gaussian for part in likelihood.parts if part.gaussian]
    used = np.bincount(cols, theta * sum(gaussian.traces() for gaussian in gaussians))
    used = np.append(used, design.y[:, -1].sum() - sum(g.weight @ g.variance for g in gaussians))
    excess = np.append(np.bincount(cols, theta * score[design.theta]), score[design.phi.start])
    return np.sqrt(np.clip(np.nan_to_num(1 + excess / used, nan=1), 1e-8, 1e4))


def start(likelihood: GaussianLikelihood, params: Array) -> Array:
    """`params` with its sds updated, for as long as that moves them far and gains much."""
    design, point = likelihood.design, likelihood.surrogate(params, 1.0)
    for _ in range(MAX_STEPS if newton.is_finite(point) else 0):
        ratios, trial = _ratios(likelihood, params, point.score), params.copy()
        if np.abs(np.log(ratios)).max() < np.log(NEAR):
            break
        beta = design.beta
        trial[beta] += newton.invert(point.information[beta, beta]) @ point.score[beta]
        trial[design.theta] *= ratios[design.entries[1]]
        trial[design.phi.start] += np.log(ratios[-1])
        reached = likelihood.surrogate(trial, 1.0)
        if not (newton.is_finite(reached) and reached.llf > point.llf + MIN_GAIN):
            break
        params, point = trial, reached
    return params
