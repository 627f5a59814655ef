"""The loop of the EM algorithms whose E-step is quadrature, with three ways to hasten it."""

from collections.abc import Callable

import numpy as np

from glmmbin._arrays import Array
from glmmbin.estimators import quadrature
from glmmbin.estimators.estimate import Accuracy, Estimate, Run
from glmmbin.likelihood.louis import Evaluation
from glmmbin.likelihood.quadrature.integrator import Quadrature
from glmmbin.optimise import boundary, newton

WARM_UP = 6  # plain iterations before Jansen's accelerations begin


class Plain:
    def __init__(self) -> None:
        self.steps: list[tuple[Array, Array]] = []

    def propose(self, before: Array, after: Array) -> Array | None:
        """Given one EM step, a point to go on from instead of `after`."""
        return None

    def reject(self) -> None:
        """The last proposal lowered the likelihood."""


class Stretch(Plain):
    """Add the last change of the estimate once more (Jansen, chapter VIII, equation 9)."""

    def propose(self, before: Array, after: Array) -> Array | None:
        self.steps.append((before, after))
        return 2 * after - self.steps[-2][1] if len(self.steps) > WARM_UP else None

    def reject(self) -> None:
        self.steps.clear()


class Aitken(Plain):
    """Aitken's delta-squared on each parameter, up to three steps' worth (Jansen, chapter IV)."""

    def propose(self, before: Array, after: Array) -> Array | None:
        self.steps.append((before, after))
        if len(self.steps) < WARM_UP or len(self.steps) % 2:
            return None
        first, second = before - self.steps[-2][0], after - before
        rate = second / first
        return after + second * np.where(np.abs(rate) < 1, np.minimum(rate / (1 - rate), 3), 0)


class Squarem(Plain):
    """Aitken's idea on the whole vector (Varadhan and Roland 2008)."""

    longest = 4.0

    def propose(self, before: Array, after: Array) -> Array | None:
        self.steps.append((before, after))
        if len(self.steps) < 3:  # the first step only settles the last leap
            return None
        origin, self.steps = self.steps[1][0], []
        first, change = before - origin, after - 2 * before + origin
        length = np.clip(
            np.nan_to_num(np.linalg.norm(first) / np.linalg.norm(change)), 1, self.longest
        )
        self.longest *= 4 if length == self.longest else 1
        return origin + 2 * length * first + length**2 * change

    def reject(self) -> None:
        self.longest = max(self.longest / 8, 2.0)


ACCELERATORS: dict[str | bool, type[Plain]] = {
    False: Plain,
    True: Squarem,
    "squarem": Squarem,
    "aitken": Aitken,
    "stretch": Stretch,
}


def iterate(
    run: Run,
    method: str,
    description: str,
    rule: Quadrature,
    update: Callable[[Array, Evaluation], Array],
    *,
    accelerate: str | bool,
    automatic: bool,
    max_iter: int,
) -> Estimate:
    """`update` is one M-step from the E-step that `rule` has just made.

    The same pass gives Louis's information, and so the distance to go, which ends the loop. With
    `automatic` the node counts are raised on the way.
    """
    design, accelerator = run.design, ACCELERATORS[accelerate]()
    tolerance = quadrature.limits(design.n_rows)[0] / 4
    params, measured_at, converged = run.start, run.start + np.inf, False
    retreat: tuple[Array, float] | None = None
    for iteration in range(max_iter + 1):
        point = rule.evaluate(params)
        if retreat and not (newton.is_finite(point) and point.llf > retreat[1] - 0.01):
            accelerator.reject()
            point = rule.evaluate(params := retreat[0])
        size = newton.ascent(point.information, point.score)[1]
        if automatic and np.abs(params - measured_at).max() > np.clip(size, 0.02, 0.3):
            point, measured_at = quadrature.settle(rule, params)[0], params
            size = newton.ascent(point.information, point.score)[1]
        run.record(method, params, point.llf, size)
        converged = size < tolerance and newton.upward_direction(point.information) is None
        runaway = newton.runs_away(params[design.theta])
        if converged or runaway or iteration == max_iter or not newton.is_finite(point):
            break
        after = update(params, point)
        leap = accelerator.propose(params, after)
        params, retreat = (after, None) if leap is None else (leap, (after, point.llf))
    covariance = newton.invert(point.information)
    accuracy: Accuracy = quadrature.check(design, params, point.llf, covariance, converged)[0]
    params = boundary.snap(design, params, covariance, 4 * tolerance)
    return Estimate(
        method,
        f"{description}, {quadrature.describe(rule.counts, rule.adaptive)}",
        params,
        covariance,
        point.llf,
        converged,
        accuracy,
        rule.effects_at(params),
        remedy='raise nodes=, or use method="iwls" with adaptive nodes of its own choosing',
    )
