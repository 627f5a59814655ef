"""Coordinates in which one reported quantity is held while the other parameters move."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmmbin._arrays import Array
from glmmbin.design import Design, variance_components
from glmmbin.design.variance_components import Component
from glmmbin.errors import FitError
from glmmbin.families.predictors import Display
from glmmbin.likelihood.reparameterised import Transform
from glmmbin.optimise.newton import LARGEST_THETA

STEP = 1e-8  # of a forward difference: near the root of the rounding error


@dataclass(frozen=True)
class ProfileCoordinates:
    """Coordinates of which `held` is the quantity. params is linear in all but those `bent`."""

    design: Design
    origin: Array  # the coordinates of the estimate
    held: int
    bent: list[int]
    to_params: Callable[[Array], Array]
    from_params: Callable[[Array], Array]
    shown: Callable[[float], float]  # the quantity, from its coordinate
    limits: tuple[float, float]  # of the coordinate
    linear: bool = False

    def holding(self, value: float) -> Transform:
        """The parameters as a function of the other coordinates, with the quantity's at `value`."""
        bent = [j - (j > self.held) for j in self.bent if j != self.held]
        return Transform(lambda free: self.to_params(np.insert(free, self.held, value)), bent)


def _put(values: Array, places: int | list[int], new: Any) -> Array:
    values = values.copy()
    values[places] = new
    return values


def coefficients(
    design: Design, params: Array, weights: Array, display: Display, base: float
) -> ProfileCoordinates:
    """Coordinates for the `display` of `base + weights @ params`."""
    weights = np.append(weights, np.zeros(len(params) - len(weights)))
    j, size = int(np.abs(weights).argmax()), float(np.linalg.norm(weights))
    unit = weights / size

    def to_params(at: Array) -> Array:
        return _put(at, j, (at[j] - unit @ _put(at, j, 0)) / unit[j])

    def from_params(params: Array) -> Array:
        return _put(params, j, unit @ params)

    def shown(value: float) -> float:
        return float(display.shown(base + size * value))

    origin = from_params(params)
    limits = min(origin[j], 0) - 30, max(origin[j], 0) + 30
    return ProfileCoordinates(
        design, origin, j, [], to_params, from_params, shown, limits, linear=True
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
    if structure.rotates and structure.size > 1:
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
    """Coordinates for a correlation. The sds are squares, since a sign would turn it."""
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


def of_field(design: Design, params: Array, j: int) -> ProfileCoordinates:
    """Coordinates for the element j of the parameters, which is a field's."""
    transform = next(own.transform for own in design.field_params if own.rho == j)
    falls = transform.limits[0] > transform.limits[1]  # a walk's coordinate must rise with it

    def turned(value: float) -> float:
        return transform.upper - value if falls else value

    def from_params(params: Array) -> Array:
        return _put(params, j, turned(transform.reflect(params[j])))

    return ProfileCoordinates(
        design,
        from_params(params),
        j,
        [],
        lambda at: _put(at, j, turned(at[j])),
        from_params,
        lambda value: transform.shown(turned(float(np.clip(value, 0, transform.upper)))),
        (0, transform.upper),
    )


def row_length(design: Design, params: Array, k: int, effect: int) -> ProfileCoordinates:
    """Coordinates for an sd that is the length of a row of Lambda: it, and the row's direction."""
    term = design.terms[k]
    bent = (
        design.term_params[k].start + np.flatnonzero(term.structure.entries[0] == effect)
    ).tolist()
    j = bent[int(np.abs(params[bent]).argmax())]
    sign = np.copysign(1, params[j])

    def to_params(at: Array) -> Array:
        direction = _put(at, j, sign)[bent]
        return _put(at, bent, at[j] * direction / np.linalg.norm(direction))

    def from_params(params: Array) -> Array:
        ratios = _put(params, bent, params[bent] / (abs(params[j]) or 1))
        return _put(ratios, j, np.linalg.norm(params[bent]))

    size = term.basis[effect, effect]
    return ProfileCoordinates(
        design,
        from_params(params),
        j,
        bent,
        to_params,
        from_params,
        lambda v: size * v,
        (0, LARGEST_THETA),
    )


def implicit(design: Design, params: Array, component: Component) -> ProfileCoordinates:
    """Coordinates for any structure's sd or correlation, in place of what moves it most."""
    k, (kind, first, second, _) = component.term, component.reported
    term, place, inside = design.terms[k], design.term_params[k], design.off_the_boundary(params)

    def value(params: Array) -> float:
        if kind == "corr" and (own := term.structure.correlation(params[place])) is not None:
            return float(own[first, second])
        matrix = variance_components.covariance(term, params[place])
        if kind == "sd":
            return np.sqrt(matrix[first, first] * variance_components.scale(design, k, params))
        return matrix[first, second] / np.sqrt(matrix[first, first] * matrix[second, second])

    def slope(params: Array, j: int) -> float:
        return (value(_put(params, j, params[j] + STEP)) - value(params)) / STEP

    j = max(range(place.start, place.stop), key=lambda j: abs(slope(inside, j)))
    size, last = abs(slope(inside, j)) if kind == "sd" else 1.0, [inside[j]]

    def to_params(at: Array) -> Array:
        if kind == "sd" and not at[j]:
            return _put(at, j, 0)
        for start in (last[0], inside[j]):  # most calls are differences about the last
            found = _put(at, j, start)
            for _ in range(30):
                found[j] += np.clip(
                    step := (size * at[j] - value(found)) / slope(found, j), -0.5, 0.5
                )
                if abs(step) < 1e-7:  # the error left is about STEP times this
                    last[0] = found[j]
                    return found
        raise FitError("the structure does not allow this value")

    def from_params(params: Array) -> Array:
        return _put(params, j, np.nan_to_num(value(params)) / size)

    bent = list(range(place.start, place.stop))
    limits = (0, LARGEST_THETA) if kind == "sd" else (-1, 1)
    return ProfileCoordinates(
        design, from_params(params), j, bent, to_params, from_params, lambda v: size * v, limits
    )
