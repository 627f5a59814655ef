"""Tests that need only the estimates and their covariance."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmmbin._arrays import Array, triangle
from glmmbin.design.orthogonal import orthogonalise
from glmmbin.errors import FitError, listing, suggest
from glmmbin.inference.anova.hypotheses import Hypothesis
from glmmbin.inference.anova.lrt import Analysis
from glmmbin.inference.fitted import parameters
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.fitted.user_values import floats
from glmmbin.inference.uncertainty.base import Estimated
from glmmbin.specification.building import predictor_matrix
from glmmbin.specification.design_matrix import INTERCEPT, ModelMatrix

_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?")


class Constraints(NamedTuple):
    """Linear hypotheses: matrix @ params = values."""

    names: list[str]
    matrix: Array
    values: Array


def _within(x: Array, matrix: Array) -> Array:
    """A basis of the coefficients for which the orthogonal columns `x` lie in a matrix's span."""
    keep, basis = orthogonalise(matrix)
    span = matrix[:, keep] @ basis
    left = x - span @ (span.T @ x) / len(x)
    _, values, vectors = np.linalg.svd(triangle(left) / np.linalg.norm(x, axis=0).max())
    return vectors[values < 1e-6].T


def _subspace(fit: Fit, matrix: ModelMatrix, keyword: str) -> tuple[slice, Array]:
    """A predictor's place among the parameters, and there a basis of what the matrix allows."""
    model, design = fit.model, fit.design
    for block, place in zip(model.blocks, model.block_places, strict=True):
        if block.predictor.keyword == keyword:
            x = predictor_matrix(model.spec, block.predictor).values[:, block.kept]
            own = _within(x @ orthogonalise(x)[1], matrix.values)
            return place, np.kron(own, np.eye((place.stop - place.start) // x.shape[1]))
    held = [p for p in model.spec.family.predictors if p.holds_intercept]
    columns = np.hstack([matrix.values, *(predictor_matrix(model.spec, p).values for p in held)])
    if not design.beta.stop:
        return design.fixed, np.empty((0, 0))
    own = _within(design.x[model.design_rows], columns)
    return design.fixed, np.kron(np.eye(design.fixed.stop // design.beta.stop), own)


def by_term(fit: Fit, hypotheses: Sequence[Hypothesis]) -> Analysis:
    """Wald's test of each term: of what the larger model's columns add to the smaller's."""
    rows = {}
    for name, *matrices, keyword in hypotheses:
        (place, few), (_, many) = (_subspace(fit, matrix, keyword) for matrix in matrices)
        whiten = np.linalg.inv(np.linalg.cholesky(fit.uncertainty.covariance[place, place]))
        estimate = whiten @ fit.estimate.params[place]
        smaller, larger = (np.linalg.qr(whiten @ basis)[0] for basis in (few, many))
        df, added = larger.shape[1] - smaller.shape[1], larger - smaller @ (smaller.T @ larger)
        tested = np.linalg.svd(added, full_matrices=False)[0][:, :df].T
        gradient = np.pad(
            tested @ whiten, ((0, 0), (place.start, fit.design.n_params - place.stop))
        )
        statistic = float(((tested @ estimate) ** 2).sum())
        rows[name] = (
            df,
            statistic,
            fit.uncertainty.joint_p(statistic, df, gradient) if df else np.nan,
        )
    frame = pd.DataFrame.from_dict(rows, "index", columns=["Df", "Chisq", "Pr(>Chisq)"])
    return Analysis(frame, [], fit.warnings())


def _tokens(text: str, labels: list[str]) -> list[str | Array]:
    """Symbols, and terms as a coefficient of each label followed by a constant."""
    names = {name: k for k, name in enumerate(labels)}
    if INTERCEPT in names:
        names.setdefault("Intercept", names[INTERCEPT])
    found: list[str | Array] = []
    while text := text.lstrip():
        whole = [n for n in names if re.match(re.escape(n) + r"(?![\w.:])", text)]
        if whole:
            token = max(whole, key=len)
            found.append(np.eye(len(labels) + 1)[names[token]])
        elif match := _NUMBER.match(text):
            token = match[0]
            found.append(np.eye(len(labels) + 1)[-1] * float(token))
        elif (token := text[0]) in "+-*/=,()":
            found.append(token)
        else:
            word = re.split(r"[\s+*/=,-]", text, maxsplit=1)[0]
            raise FitError(f"the model has no fixed effect {word!r}; {suggest(word, labels)}")
        text = text[len(token) :]
    return found


class _HypothesisParser:
    def __init__(self, text: str, labels: list[str]) -> None:
        self.text, self.tokens = text, _tokens(text, labels)

    def error(self) -> FitError:
        return FitError(
            f"cannot read the hypothesis {self.text!r}; write sums of multiples of the fixed "
            'effects, as in "a = b, 2 * c - d = 1"'
        )

    def take(self, symbols: str) -> str | None:
        if self.tokens and isinstance(self.tokens[0], str) and self.tokens[0] in symbols:
            return str(self.tokens.pop(0))
        return None

    def operand(self, depth: int) -> Array:
        if depth > 50 or not self.tokens:
            raise self.error()
        if sign := self.take("+-"):
            return self.operand(depth + 1) * (1 if sign == "+" else -1)
        if self.take("("):
            inner = self.sum(depth + 1)
            if not self.take(")"):
                raise self.error()
            return inner
        if isinstance(token := self.tokens.pop(0), str):
            raise self.error()
        return token

    def product(self, depth: int) -> Array:
        left = self.operand(depth)
        while symbol := self.take("*/"):
            right = self.operand(depth)
            if symbol == "*" and not left[:-1].any():
                left, right = right, left
            if right[:-1].any() or (symbol == "/" and not right[-1]):
                raise self.error()
            left = left * right[-1] if symbol == "*" else left / right[-1]
        return left

    def sum(self, depth: int) -> Array:
        total = self.product(depth)
        while sign := self.take("+-"):
            total = total + self.product(depth) * (1 if sign == "+" else -1)
        return total

    def equations(self) -> list[Array]:
        rows: list[Array] = []
        while not rows or self.take(","):
            sides = [self.sum(0)]
            while self.take("="):
                sides.append(self.sum(0))
            rows += list(-np.diff(sides, axis=0)) if len(sides) > 1 else sides
        if self.tokens:
            raise self.error()
        return rows


def _written(row: Array, value: float, labels: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):.4g} ' if abs(weight) != 1 else ''}{name}"
        for weight, name in zip(row, labels, strict=True)
        if weight
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value:z.4g}"


def constraints(given: Any, labels: list[str]) -> Constraints:
    """The hypotheses in text, a list of texts, a matrix by label, or (matrix, values)."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        with np.errstate(all="ignore"):
            rows = floats(
                [r for t in texts for r in _HypothesisParser(t, labels).equations()], "a hypothesis"
            )
        matrix, values = rows[:, :-1], -rows[:, -1]
    else:
        pair = isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) > 0
        matrix, values = given if pair else (given, np.zeros(1))
        if isinstance(matrix, dict | pd.Series | pd.DataFrame):
            frame = matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame([dict(matrix)])
            if strange := [name for name in frame.columns if name not in labels]:
                raise FitError(
                    f"the model has no fixed effect {strange[0]!r}; {suggest(strange[0], labels)}"
                )
            matrix = frame.reindex(columns=labels, fill_value=0)
        matrix = np.atleast_2d(floats(matrix, "a hypothesis"))
        values = floats(values, "its values").ravel()
        if matrix.shape[1:] != (len(labels),) or len(values) not in (1, len(matrix)):
            raise FitError(
                f"a hypothesis needs a column for each of {listing(labels)}, and a value for each "
                "row"
            )
        values = np.broadcast_to(values, len(matrix))
    if not matrix.any(axis=1).all() or not len(matrix):
        raise FitError("a hypothesis involves no fixed effect; remove it")
    return Constraints(
        [_written(r, v, labels) for r, v in zip(matrix, values, strict=True)], matrix, values
    )


def contrasts(fit: Fit, given: Constraints) -> Estimated:
    """The left sides of the hypotheses."""
    fixed = parameters.fixed_effects(fit)
    return fit.uncertainty.of(given.matrix @ fixed.estimate, given.matrix @ fixed.gradient)


def joint(fit: Fit, given: Constraints) -> tuple[float, int, float]:
    """Wald's statistic, its degrees of freedom and its p-value. An implied row adds nothing."""
    found = contrasts(fit, given)
    estimate, covariance = found.estimate, fit.uncertainty.covariance_of(found.gradient)
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    along, kept = vectors.T @ ((estimate - given.values) / sd), values > 1e-13 * len(sd)
    if np.abs(vectors[:, ~kept].T @ (given.values / sd)).max(initial=0) > 1e-6:
        raise FitError("the hypotheses contradict one another; remove one")
    statistic, rank = float(along[kept] ** 2 @ (1 / values[kept])), int(kept.sum())
    return statistic, rank, fit.uncertainty.joint_p(statistic, rank, found.gradient)
