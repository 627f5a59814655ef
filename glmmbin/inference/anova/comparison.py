"""Likelihood-ratio tests between fitted models."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmbin import specification
from glmmbin._arrays import Array
from glmmbin.covariance import Field, Spatial
from glmmbin.design import Design, RandomTerm
from glmmbin.errors import AccuracyWarning, FitError, GLMMWarning
from glmmbin.formula.terms import Random
from glmmbin.inference.anova.lrt import Analysis, chi_square_tail, comparable, error_note, statistic
from glmmbin.inference.fitted import start
from glmmbin.inference.fitted.fit import Fit
from glmmbin.inference.simulation import bootstrap
from glmmbin.inference.simulation.replicates import Workers


def _require_same_data(fits: Sequence[Fit]) -> None:
    first = fits[0].model
    for number, fit in enumerate(fits[1:], 2):
        ours, theirs = first.spec, fit.model.spec
        if ours.family.response_type != theirs.family.response_type:
            raise FitError(
                f"models 1 and {number} have different families ({ours.family.name} and "
                f"{theirs.family.name}), whose likelihoods are not comparable; use one family"
            )
        if not np.array_equal(ours.frame.rows, theirs.frame.rows):
            raise FitError(
                f"models 1 and {number} were fitted to different rows ({first.nobs:,} and "
                f"{fit.model.nobs:,}); drop the rows that either lacks, and refit both"
            )
        if not np.array_equal(ours.frame.response.y, theirs.frame.response.y):
            raise FitError(
                f"models 1 and {number} have different responses or weights, or their rows are in "
                "a different order; refit both to the same table"
            )


def _spans(big: Array, small: Array) -> bool:
    rest = small - big @ np.linalg.lstsq(big, small, rcond=None)[0]
    return bool(np.abs(rest).max(initial=0) <= 1e-7 * np.abs(small).max(initial=0))


def _fixed_within(small: Design, big: Design) -> bool:
    return _spans(big.x_with_intercept, np.column_stack([small.x, small.offset - big.offset]))


def _same_fixed(a: Fit, b: Fit) -> bool:
    """Have they the same fixed columns? REML's constant depends on their scale, not only span."""
    one, other = a.design, b.design
    if (one.x.shape, one.n_intercepts) != (other.x.shape, other.n_intercepts):
        return False
    return _spans(one.x, other.x) and bool(np.isclose(a.log_jacobian, b.log_jacobian))


def obstacle(fits: Sequence[Fit]) -> str | None:
    """Why the fits' likelihoods cannot be compared as they stand, if they cannot."""
    try:
        _require_same_data(fits)
    except FitError:
        return "the models differ in their rows, responses or weights"
    reml = [fit.settings.reml for fit in fits]
    if any(reml) and not all(reml):
        return "REML's cannot be compared with ML's; gb.anova refits them"
    if any(reml) and not all(_same_fixed(fits[0], fit) for fit in fits):
        return "REML cannot compare different fixed effects; gb.anova refits them by ML"
    return None


def _field_within(field: Field | None, host: Field | None) -> bool:
    """Is one field a case of another? Independent sites are a field with a range of zero."""
    if field is None or host is None:
        return field is None and (host is None or isinstance(host, Spatial))
    if isinstance(field, Spatial) and isinstance(host, Spatial):
        rho = np.array([field.transform.start()])
        some = field.places.take(slice(50)), host.places.take(slice(50))
        return bool(np.allclose(field.between(some[0], rho), host.between(some[1], rho)))
    none = np.empty(0)
    return type(field) is type(host) and np.allclose(field.matrix(none), host.matrix(none))


def _term_within(term: RandomTerm, big: Design) -> bool:
    hosts = [
        other
        for other in big.terms
        if np.array_equal(other.codes, term.codes) and _field_within(term.field, other.field)
    ]
    if any(h.structure == term.structure and np.array_equal(h.z, term.z) for h in hosts):
        return True
    correlated = [h.z for h in hosts if h.structure.rotates]
    if not np.equal(*term.structure.entries).all():
        return any(_spans(z, term.z) for z in correlated)
    hosts = [h for h in hosts if h.structure.is_linear]  # each sd of theirs is free
    lines = [column[:, None] for host in hosts for column in host.z.T]
    # Independent effects on disjoint levels, such as a variance for each group, add up too.
    apart = [h.z for h in hosts if np.count_nonzero(h.z, axis=1).max() == 1 and _one_each(h)]
    return all(any(_spans(z, c[:, None]) for z in correlated + lines + apart) for c in term.z.T)


def _one_each(term: RandomTerm) -> bool:
    """Does each level use a single column?"""
    used = np.array([np.bincount(term.codes, column != 0) > 0 for column in term.z.T])
    return bool(used.sum(axis=0).max() == 1)


def _nested(small: Design, big: Design) -> bool:
    within = {big.family.name, *(predictor.limiting_family for predictor in big.family.predictors)}
    if small.family.name not in within or big.family.link_name != small.family.link_name:
        return False
    alike = big.family.name == small.family.name
    own = not alike or all(
        _spans(theirs, ours) for ours, theirs in zip(small.extra, big.extra, strict=False)
    )
    fewer = len(small.extra) <= len(big.extra)
    return (
        own
        and fewer
        and _fixed_within(small, big)
        and all(_term_within(t, big) for t in small.terms)
    )


def _on_boundary(small: Design, big: Design) -> bool:
    """Does the smaller model set some variance of the larger one to zero?"""

    def variances(design: Design) -> int:
        return sum(1 if _one_each(t) else t.structure.size for t in design.terms)

    wider = big.family.name != small.family.name or len(big.spatial_terms) > len(
        small.spatial_terms
    )
    return variances(big) > variances(small) or wider


class _Test(NamedTuple):
    ratio: float
    df: int
    p: float
    error: float
    notes: list[str]


def _test(small: Fit, big: Fit, name: str) -> _Test:
    """The likelihood-ratio test of nested models."""
    df, (ratio, error) = big.design.n_params - small.design.n_params, statistic(small, big)
    tail, notes = chi_square_tail(ratio, df), []
    if np.isnan(ratio):
        notes.append(f"{name} has no test: it stopped at a maximum below the smaller model's.")
    elif _on_boundary(small.design, big.design):
        shown = ratio if ratio > 1e-6 + np.nan_to_num(error) else 0
        tail = (tail + chi_square_tail(shown, df - 1)) / 2
        notes.append(
            f"{name} tests a variance against zero, so its p-value is from the equal mixture of "
            f"chi-squares with {df - 1} and {df} df (Self and Liang 1987)."
        )
        if len(big.design.spatial_terms) > len(small.design.spatial_terms):
            notes.append("That is only a guide for a range; gb.anova(..., bootstrap=) is sounder.")
    return _Test(ratio, df, tail, error, notes)


def _reductions(randoms: list[Random]) -> Iterator[tuple[str, list[Random]]]:
    """The random terms less one effect, of those that no other contains; a last takes its term."""
    for k, random in enumerate(randoms):
        terms = random.effects.terms
        for term in [t for t in terms if not any(set(other) > set(t) for other in terms)] or [()]:
            rest = replace(random.effects, terms=tuple(t for t in terms if t != term))
            if term and (rest.terms or rest.intercept):
                kept = [replace(random, effects=rest)]
                yield f"{':'.join(term)} in {random}", [*randoms[:k], *kept, *randoms[k + 1 :]]
            else:
                yield str(random), randoms[:k] + randoms[k + 1 :]


def random_terms(given: Fit) -> Analysis:
    full, notes = comparable(given, keep_reml=True)
    spec, tests, warnings = full.model.spec, {}, [] if full is given else full.warnings()
    for name, randoms in _reductions(spec.formula.random):
        reduced = specification.build(replace(spec, formula=replace(spec.formula, random=randoms)))
        small = Fit.of(reduced, full.settings, start.from_relative(full, reduced))
        warnings += [type(w)(f"in the refit without {name}: {w}") for w in small.warnings()]
        tests[name] = _test(small, full, name)
    rows = {name: (test.df, test.ratio, test.p) for name, test in tests.items()}
    frame = pd.DataFrame.from_dict(rows, "index", columns=["Df", "LRT", "Pr(>Chisq)"])
    notes += dict.fromkeys(note for test in tests.values() for note in test.notes)
    errors = [test.error for test in tests.values()]
    return Analysis(frame, notes + error_note(errors), warnings, errors)


def _ratio(small: Fit, big: Fit) -> float:
    """The likelihood-ratio statistic; zero if it is within its error of that, to keep ties."""
    ratio, error = statistic(small, big)
    return ratio if ratio > 1e-4 + np.nan_to_num(error) else 0.0


def compare(given: Sequence[Fit], draws: int, seed: int, workers: Workers) -> Analysis:
    """The tests of each model against the next smaller, indexed by their given positions."""
    _require_same_data(given)
    keep_reml = all(fit.settings.reml and _same_fixed(given[0], fit) for fit in given)
    fits, remarks = zip(*(comparable(fit, keep_reml) for fit in given), strict=True)
    notes = list(dict.fromkeys(note for some in remarks for note in some))
    warnings: list[GLMMWarning] = [
        type(w)(f"model {k}: {w}") for k, fit in enumerate(fits, 1) for w in fit.warnings()
    ]
    kinds = {fit.estimate.exact or fit.estimate.likelihood for fit in fits if fit.design.terms}
    if len(kinds) > 1:
        warnings.append(
            AccuracyWarning(
                "the likelihoods come from different approximations, whose errors enter the tests; "
                "refit all the models by one method"
            )
        )
    order = sorted(range(len(fits)), key=lambda k: fits[k].design.n_params)
    tests, simulated = [_Test(np.nan, 0, np.nan, 0, [])], [np.nan] * len(order)
    for row, (above, below) in enumerate(pairwise(order), 1):
        small, big = fits[above], fits[below]
        df = big.design.n_params - small.design.n_params
        if not df or not _nested(small.design, big.design):
            why = "are not nested" if df else "have the same number of parameters"
            note = f"Models {above + 1} and {below + 1} {why}, so there is no test; compare AIC."
            tests.append(_Test(np.nan, df, np.nan, 0, [note]))
            continue
        tests.append(_test(small, big, f"Model {below + 1}"))
        if draws:
            found = bootstrap.run([small, big], _ratio, draws, seed, workers, of_fit=True)
            simulated[row] = bootstrap.upper_tail(found.samples["statistic"], found.estimate.item())
            warnings += [
                type(w)(f"in the bootstrap of model {below + 1}: {w}") for w in found.warnings
            ]
    rows = [(f.design.n_params, f.aic, f.bic, f.llf, f.deviance) for f in (fits[k] for k in order)]
    frame = pd.DataFrame(
        [(*row, *test[:3]) for row, test in zip(rows, tests, strict=True)],
        index=[f"Model {k + 1}" for k in order],
        columns=["npar", "AIC", "BIC", "logLik", "deviance", "Chisq", "Df", "Pr(>Chisq)"],
    )
    frame["Df"] = [np.nan, *frame["Df"].iloc[1:]]
    notes += dict.fromkeys(note for test in tests for note in test.notes)
    if draws:
        frame["Pr(>boot)"] = simulated
        notes.append(f"Pr(>boot) is from {draws:,} data sets drawn from the model above.")
    errors = [test.error for test in tests]
    return Analysis(frame, notes + error_note(errors), warnings, errors)
