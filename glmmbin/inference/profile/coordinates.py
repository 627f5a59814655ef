"""Coordinates in which one reported quantity is held while the other parameters move."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.estimators.ratios import Surface
from glmmbin.likelihood.louis import Evaluation
from glmmbin.optimise.newton import LARGEST_THETA


@dataclass(frozen=True)
class ProfileCoordinates:
    """Coordinate `held` stands for the quantity. Only the coordinates `bent` differ from params."""

    design: Design
    origin: Array  # the coordinates of the estimate
    held: int
    bent: list[int]
    to_params: Callable[[Array], Array]
    from_params: Callable[[Array], Array]
    shown: Callable[[float], float]  # the quantity, from its coordinate
    limits: tuple[float, float]  # of the coordinate
    linear: bool = False

    def surface(self, value: float) -> Surface:
        free, size = np.arange(len(self.origin)) != self.held, len(self.origin)

        def params(values: Array) -> Array:
            return self.to_params(np.insert(values, self.held, value))

        def pull_back(values: Array, point: Evaluation) -> Evaluation:
            at, h = np.insert(values, self.held, value), 1.0 if self.linear else 1e-4
            jacobian, steps, curve = np.eye(size), h * np.eye(size), np.zeros((size, size))

            def slope(at: Array, j: int) -> Array:
                return (self.to_params(at + steps[j]) - self.to_params(at - steps[j])) / (2 * h)

            moving = [j for j in self.bent if j != self.held]
            for j in moving:
                jacobian[:, j] = slope(at, j)
                for k in () if self.linear else moving:
                    curve[j, k] = (
                        point.score @ (slope(at + steps[k], j) - slope(at - steps[k], j)) / (2 * h)
                    )
            information = (jacobian.T @ point.information @ jacobian - curve)[free][:, free]
            return Evaluation(point.llf, (point.score @ jacobian)[free], information)

        return Surface(params, pull_back)


def _put(values: Array, places: int | list[int], new: Any) -> Array:
    values = values.copy()
    values[places] = new
    return values


def coefficients(
    design: Design, params: Array, weights: Array, logged: bool, base: float
) -> ProfileCoordinates:
    """For `base + weights @ params`, or with `logged` for its exponential."""
    weights = np.append(weights, np.zeros(len(params) - len(weights)))
    j, size = int(np.abs(weights).argmax()), float(np.linalg.norm(weights))
    unit = weights / size

    def to_params(at: Array) -> Array:
        return _put(at, j, (at[j] - unit @ _put(at, j, 0)) / unit[j])

    def from_params(params: Array) -> Array:
        return _put(params, j, unit @ params)

    def shown(value: float) -> float:
        return float(np.exp(size * value) if logged else base + size * value)

    origin = from_params(params)
    limits = min(origin[j], 0) - 30, max(origin[j], 0) + 30
    bent = np.flatnonzero(weights).tolist()
    return ProfileCoordinates(
        design, origin, j, bent, to_params, from_params, shown, limits, linear=True
    )


def _leading(design: Design, params: Array, k: int, effects: list[int]) -> tuple[Design, Array]:
    """The same model, with a term's columns turned so that those effects need only its first."""
    term, place = design.terms[k], design.term_params[k]
    axes, r = np.linalg.qr(term.basis[effects].T, mode="complete")
    axes[:, : len(effects)] *= np.sign(np.diag(r))
    turned = replace(term, z=term.z @ axes, basis=term.basis @ axes)
    params = params.copy()
    params[place] = variance_components.from_covariance(
        turned, variance_components.covariance(term, params[place])
    )
    return replace(design, terms=(*design.terms[:k], turned, *design.terms[k + 1 :])), params


def sd(design: Design, params: Array, k: int, effect: int) -> ProfileCoordinates:
    structure, axis = design.terms[k].structure, effect
    if structure.n_params > structure.size:
        (design, params), axis = _leading(design, params, k, [effect]), 0
    j, rho = design.term_params[k].start + axis, design.term_rho[k]
    base = variance_components.scale(design, k, params)

    def stretch(at: Array) -> float:
        return np.sqrt(variance_components.scale(design, k, at) / base)

    def from_params(params: Array) -> Array:
        return _put(params, j, abs(params[j]) * stretch(params))

    size = abs(design.terms[k].basis[effect, axis]) * np.sqrt(base)
    return ProfileCoordinates(
        design,
        from_params(params),
        j,
        [j, *range(rho.start, rho.stop)],
        lambda at: _put(at, j, at[j] / stretch(at)),
        from_params,
        lambda value: size * value,
        (0.0, LARGEST_THETA),
    )


def correlation(
    design: Design, params: Array, k: int, first: int, second: int
) -> ProfileCoordinates:
    """The two sds are squares of coordinates, since a negative one would turn the sign."""
    design, params = _leading(design, params, k, [first, second])
    start, term = design.term_params[k].start, design.terms[k]
    bent = [start, start + 1, start + term.structure.size]
    lean = term.basis[second, 0] / term.basis[second, 1]
    size = np.hypot(1, lean)

    def to_params(at: Array) -> Array:
        a, b, r = at[bent]
        other = size * b * b
        return _put(at, bent, [a * a, other * r - lean * a * a, other * np.sqrt(1 - r * r)])

    def from_params(params: Array) -> Array:
        top, below, last = params[bent]
        along = np.copysign(1, top) * (below + lean * top)
        other = np.hypot(along, last)
        return _put(params, bent, [np.sqrt(abs(top)), np.sqrt(other / size), along / (other or 1)])

    return ProfileCoordinates(
        design, from_params(params), bent[2], bent, to_params, from_params, float, (-1, 1)
    )


def spatial_range(design: Design, params: Array, k: int) -> ProfileCoordinates:
    _, field, _, j = next(spatial for spatial in design.spatial_terms if spatial.term == k)
    transform = field.transform

    def shown(value: float) -> float:
        return 0.0 if value <= 0 else np.inf if value >= transform.upper else transform.range(value)

    def from_params(params: Array) -> Array:
        return _put(params, j, transform.reflect(params[j]))

    return ProfileCoordinates(
        design, from_params(params), j, [], np.copy, from_params, shown, (0, transform.upper)
    )
