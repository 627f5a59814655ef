"""The pairs of nested model matrices that an analysis of deviance compares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from glmmbin._arrays import Array
from glmmbin.errors import FitError, suggest
from glmmbin.formula.functions import contrasts
from glmmbin.formula.terms import Term, Terms
from glmmbin.inference.fitted.user_values import floats
from glmmbin.specification.design_matrix import ModelMatrix, as_factor, model_matrix
from glmmbin.specification.evaluate import Variable
from glmmbin.specification.model import Model
from glmmbin.tables import Factor
from glmmbin.tables.columns import Contrasts, numbers_in
from glmmbin.tables.levels import label

TYPES: dict[Any, int] = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


class Hypothesis(NamedTuple):
    name: str
    smaller: ModelMatrix
    larger: ModelMatrix
    keyword: str = ""  # of the predictor whose matrices they are, unless that is eta


def _scores(model: Model, split: Any) -> dict[str, Array]:
    """The score of each level of each factor to split."""
    spec, split = model.spec, [split] if isinstance(split, str) else split or {}
    values = {name: as_factor(spec.frame.variables[name]) for t in spec.fixed.terms for name in t}
    factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
    # `density` will do for `factor(density)`.
    aliases = {
        str(n.value): name
        for name in factors
        for n in spec.formula.variables[name].walk()
        if n.kind == "name"
    }
    aliases |= {name: name for name in factors}
    if not isinstance(split, Mapping | Sequence):
        raise FitError("split must be a factor's name, a list of them, or a dict of their scores")
    found = {}
    for asked in split:
        if asked not in aliases:
            hint = suggest(asked, aliases) if aliases else "write factor(x) for a column of doses"
            raise FitError(f"split: {asked!r} is not a factor among the fixed terms; {hint}")
        factor = factors[aliases[asked]]
        given = split[asked] if isinstance(split, Mapping) else None
        if isinstance(given, Mapping):
            by_label = {label(level): score for level, score in given.items()}
            given = [by_label.get(name) for name in factor.labels]
        if given is None:
            given = numbers_in(factor)
            if not np.isfinite(given).all():
                if not factor.ordered:
                    raise FitError(
                        f"split: the levels of {asked!r} are neither numbers nor ordered; give "
                        f"their scores, as in split={{{asked!r}: {{{factor.labels[0]!r}: 1, ...}}}}"
                    )
                given = np.arange(len(factor.levels))
        scores = floats(given, f"split: the scores of {asked!r}")
        if scores.shape != (len(factor.levels),) or len(set(scores)) < len(scores):
            raise FitError(
                f"split: {asked!r} needs {len(factor.levels)} different scores, one a level"
            )
        found[aliases[asked]] = scores
    return found


def _sum_coded(value: Variable) -> Variable:
    value = as_factor(value)
    if isinstance(value, Factor) and len(value.levels) > 1:
        return replace(value, contrasts=contrasts.Coding("sum"))
    return value


def _with_trend(value: Variable, trend: Contrasts) -> Factor:
    factor = as_factor(value)
    assert isinstance(factor, Factor)
    return replace(factor, contrasts=lambda labels: trend)


def of(
    model: Model, kind: int, split: Any = None, tested: Sequence[Term] | None = None
) -> list[Hypothesis]:
    """Type 1 adds the terms in order. Type 2 tests each after all that do not contain it (Nelder
    1977). Type 3 drops its columns from the whole model, under sum-to-zero contrasts.
    """
    spec = model.spec
    found = _of_terms(model, spec.mean_terms, kind, _scores(model, split), tested)
    for predictor in spec.family.predictors if tested is None else ():
        if (keyword := predictor.keyword or "") in spec.formulas:
            found += [
                own._replace(name=f"{predictor.prefix or keyword}:{own.name}", keyword=keyword)
                for own in _of_terms(model, spec.terms_of(predictor), kind, {}, None)
            ]
    return found


def _of_terms(
    model: Model, whole: Terms, kind: int, scores: dict[str, Array], tested: Sequence[Term] | None
) -> list[Hypothesis]:
    variables = dict(model.spec.frame.variables)
    if kind == 3:
        if not model.fixed_kept.all():
            raise FitError(
                "type 3 tests are not defined with aliased columns or empty cells; use type=2"
            )
        variables = {name: _sum_coded(value) for name, value in variables.items()}
    made: dict[tuple[Term, ...], ModelMatrix] = {}

    def matrix(terms: tuple[Term, ...]) -> ModelMatrix:
        if terms not in made:
            made[terms] = model_matrix(replace(whole, terms=terms), variables, model.nobs)
        return made[terms]

    found = []
    for term in whole.terms if tested is None else tested:
        terms = {
            1: whole.terms[: whole.terms.index(term) + 1],
            2: tuple(other for other in whole.terms if not set(other) > set(term)),
            3: whole.terms,
        }[kind]
        larger = matrix(terms)
        smaller = (
            larger.take(np.array([owner != term for owner in larger.terms]))
            if kind == 3
            else matrix(tuple(other for other in terms if other != term))
        )
        found.append(Hypothesis(":".join(term), smaller, larger))
        for name in (name for name in term if name in scores):
            steps = [smaller]
            for degree in range(1, min(len(scores[name]) - 1, 3)):
                coded = _with_trend(variables[name], contrasts.polynomial(scores[name], degree))
                trend = model_matrix(
                    replace(whole, terms=terms), variables | {name: coded}, model.nobs
                )
                own = trend.take(np.array([owner == term for owner in trend.terms]))
                if len(own.labels) == larger.terms.count(term):
                    raise FitError(
                        f"split: {name} has no contrasts in {':'.join(term)}; add the terms "
                        "within it, and an intercept"
                    )
                steps.append(smaller.join(own))
            parts = zip(
                ("linear", "quadratic", "remainder"), pairwise([*steps, larger]), strict=False
            )
            prefix = ":".join(term) + (f" ({name})" if len(term) > 1 else "")
            found += [Hypothesis(f"{prefix}: {part}", *pair) for part, pair in parts]
    return found
