"""A design together with the labels that make sense of its numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from glmmbin._arrays import Array, Index, Mask
from glmmbin.design import Design
from glmmbin.design.orthogonal import least_squares, orthogonalise
from glmmbin.errors import DataError, FitError, listing
from glmmbin.families import Family, LinkedFamily, thresholds
from glmmbin.formula.terms import Formula, Term, Terms
from glmmbin.specification import random_terms
from glmmbin.specification.binding import bind, bind_scale
from glmmbin.specification.data_warnings import doubts
from glmmbin.specification.design_matrix import ModelMatrix, model_matrix
from glmmbin.specification.model_frame import ModelFrame, observe, with_contrasts
from glmmbin.specification.random_terms import TermLabels
from glmmbin.tables import DataSource


@dataclass(frozen=True, eq=False)
class Specification:
    """All that defines a model. Changing a field and calling `build` gives a related one."""

    formula: Formula
    fixed: Terms
    scale: Terms | None
    family: Family
    thresholds: str
    frame: ModelFrame


@dataclass(frozen=True, eq=False)
class Model:
    spec: Specification
    design: Design
    fixed_labels: list[str]
    fixed_terms: list[Term]  # of each fixed effect
    term_labels: list[TermLabels]
    family_labels: list[str]
    family_pattern: Array  # the labelled family parameters are this @ the user's phi
    source_rows: Index  # the observed row behind each of the design's
    remarks: list[str]  # sentences on what was dropped, or is doubtful
    fixed_kept: Mask  # of the model matrix's columns
    scale_kept: Mask | None = None

    @property
    def saturated(self) -> float:
        return self.spec.family.saturated(self.spec.frame.response.y)

    @property
    def nobs(self) -> int:
        return len(self.spec.frame.rows)

    @property
    def n_cuts(self) -> int:
        """An ordinal model's thresholds, of which a pattern may make fewer parameters."""
        return len(self.family_pattern) - (self.design.extra.shape[2] - self.design.n_thresholds)

    @property
    def design_rows(self) -> Index:
        """One of the design's rows for each observed one."""
        return np.unique(self.source_rows, return_index=True)[1]

    @property
    def used_columns(self) -> Mask:
        """Of the response: an ordinal one leaves out the categories that no row has."""
        y = self.spec.frame.response.y
        return np.asarray(y.any(axis=0) | (not self.design.n_thresholds))

    @property
    def y(self) -> Array:
        return self.spec.frame.response.y[:, self.used_columns]

    @property
    def categories(self) -> list[str]:
        names = self.spec.frame.response.categories
        return [name for name, used in zip(names, self.used_columns, strict=False) if used]


def specify(
    formula: str,
    data: Any,
    family: Family,
    *,
    weights: Any = None,
    offset: Any = None,
    scale: str | None = None,
    thresholds: str = "flexible",
    covariance: Any = None,
    missing: str = "drop",
    contrasts: Any = None,
) -> Specification:
    """From the arguments of `GLMM`."""
    if family.reads != "grades" and (scale is not None or thresholds != "flexible"):
        raise FitError('scale and thresholds belong to family="ordinal"; leave them out')
    table = data if isinstance(data, DataSource) else DataSource(data)
    parsed, spread = bind(formula, table), None if scale is None else bind_scale(scale, table)
    observed = observe(parsed, spread, table, family, weights, offset, missing, covariance)
    observed = with_contrasts(observed, contrasts)
    parsed.variables |= spread.variables if spread else {}
    scale_terms = spread.fixed if spread else None
    return Specification(parsed, parsed.fixed, scale_terms, family, thresholds, observed)


def _check_response(spec: Specification) -> None:
    family, y = spec.family, spec.frame.response.y
    if family.reads in ("trials", "grades"):
        constant = int(np.count_nonzero(y[:, :-1].any(axis=0))) < 2
    else:
        constant = np.ptp(y[:, 0]) == 0 and (np.ptp(spec.frame.offset) == 0 or not y[0, 0])
    if constant:
        raise DataError(
            f"the response {spec.formula.response} is constant, so the model is not identifiable: "
            "there is no variation to explain; check the column and any filter on the rows"
        )
    if family.reads == "trials" and family.dispersion and family.n_trials(y).max() < 2:
        raise DataError(
            f"with one trial a row, the {family.name} family's {family.dispersion} is not "
            'identifiable; use family="binomial", or give counts as cbind(k, n - k)'
        )


def fixed_terms(spec: Specification) -> Terms:
    """Thresholds take the place of the intercept, which stays until the columns are centred."""
    return replace(spec.fixed, intercept=spec.fixed.intercept or spec.family.reads == "grades")


def fixed_matrix(spec: Specification) -> ModelMatrix:
    return model_matrix(fixed_terms(spec), spec.frame.variables, len(spec.frame.rows))


def build(spec: Specification, matrix: ModelMatrix | None = None) -> Model:
    """`matrix` replaces that of the fixed terms, for a test that no formula can express."""
    with spec.frame.rules.in_force():
        return _build(spec, matrix)


def _build(spec: Specification, matrix: ModelMatrix | None) -> Model:
    _check_response(spec)
    family, observed = spec.family, spec.frame
    y, n = observed.response.y, len(observed.rows)
    graded = family.reads == "grades"
    matrix = fixed_matrix(spec) if matrix is None else matrix
    keep, basis = orthogonalise(matrix.values)
    x = (matrix.values if keep.all() else matrix.values[:, keep]) @ basis[:, graded:]
    eta_scale = _residual_sd(spec, x) if family.is_gaussian else family.latent_sd(y)
    basis = eta_scale * basis[:, graded:]
    x *= eta_scale
    kept = np.flatnonzero(keep)[graded:]
    aliased = [name for name, used in zip(matrix.labels, keep, strict=True) if not used]
    built = [
        random_terms.build(random, spec.formula.random, observed, eta_scale)
        for random in spec.formula.random
    ]
    aliased += [f"{name} | {labels.group}" for _, labels in built for name in labels.dropped]

    own = [family.dispersion] if family.dispersion else []
    design = Design(
        family=family,
        y=y,
        offset=observed.offset,
        x=x,
        extra=np.ones((len(own), n, len(own))),
        terms=tuple(term for term, _ in built),
        basis=block_diag(basis[graded:], np.eye(len(own))),
        phi_start=np.log(
            [eta_scale if family.is_gaussian else family.guess_dispersion(y)] * len(own)
        ),
        eta_scale=eta_scale,
        constant=family.constant(y),
    )
    model = Model(
        spec=spec,
        design=design,
        fixed_labels=[matrix.labels[k] for k in kept],
        fixed_terms=[matrix.terms[k] for k in kept],
        term_labels=[labels for _, labels in built],
        family_labels=own,
        family_pattern=np.eye(len(own)),
        source_rows=np.arange(n),
        remarks=[*doubts(spec.formula, observed, family), *[_aliased(aliased)] * bool(aliased)],
        fixed_kept=keep,
    )
    if graded:
        model = _with_scale(_with_thresholds(model, basis[0]))
    random_terms.check_identifiable(model.design, model.term_labels)
    return model


def _residual_sd(spec: Specification, x: Array) -> float:
    """The sd that the offset and the orthogonal columns `x` leave in a normal response."""
    if x.shape[1] >= len(x):
        raise DataError(
            "there are as many fixed effects as rows, so no variance is identifiable; use fewer"
        )
    values, offset = spec.frame.response.y[:, 0], spec.frame.offset
    sd = float(np.sqrt(np.mean(least_squares(x, values - offset)[1] ** 2)))
    return max(sd, float(np.spacing(np.abs(values).max() + np.abs(offset).max())))


def _aliased(names: list[str]) -> str:
    return f"dropped {listing(names, 20)}: aliased with earlier columns, or an empty cell"


def _with_thresholds(model: Model, centring: Array) -> Model:
    """`centring @ beta` is the constant that centring the columns has added to eta."""
    design, response = model.design, model.spec.frame.response
    assert isinstance(design.family, LinkedFamily)
    used = np.abs(response.y).sum(axis=0) > 0
    names = [name for name, occurs in zip(response.categories, used, strict=False) if occurs]
    unused = [name for name in response.categories if name not in names]
    split = thresholds.split(response.y[:, used], design.family.link, model.spec.thresholds)
    size = split.pattern.shape[1]
    basis = block_diag(design.basis, design.eta_scale * np.eye(size))
    shift = np.linalg.lstsq(split.pattern, np.ones(len(split.pattern)), rcond=None)[0]
    basis[-size:, :-size] = -np.outer(shift, centring)
    design = replace(
        design.take(split.rows),
        y=split.y,
        extra=design.eta_scale * split.extra,
        basis=basis,
        phi_start=(split.start + design.offset.mean() * shift) / design.eta_scale,
        n_thresholds=size,
        constant=design.constant,
    )
    notes = [f"dropped the response categories {listing(unused)}, which no row has"] * bool(unused)
    return replace(
        model,
        design=design,
        family_labels=[f"{names[k]}|{names[k + 1]}" for k in range(len(names) - 1)],
        family_pattern=split.pattern,
        source_rows=split.rows,
        remarks=model.remarks + notes,
    )


def _with_scale(model: Model) -> Model:
    """Effects on the log of the latent scale, which is 1 where they are all zero."""
    spec, design = model.spec, model.design
    if spec.scale is None:
        return model
    matrix = model_matrix(replace(spec.scale, intercept=True), spec.frame.variables, model.nobs)
    keep = orthogonalise(matrix.values)[0][1:]
    columns, names = matrix.values[:, 1:][:, keep], np.array(matrix.labels[1:], object)
    basis = orthogonalise(columns)[1]
    old, new = design.extra.shape[2], len(basis)
    extra = np.zeros((3, design.n_rows, old + new))
    extra[:2, :, :old], extra[2, :, old:] = (
        design.extra,
        (columns @ basis)[model.source_rows],
    )
    design = replace(
        design,
        extra=extra,
        basis=block_diag(design.basis, basis),
        phi_start=np.append(design.phi_start, np.zeros(new)),
    )
    return replace(
        model,
        design=design,
        family_labels=model.family_labels + [f"scale:{name}" for name in names[keep]],
        family_pattern=block_diag(model.family_pattern, np.eye(new)),
        scale_kept=np.append(False, keep),
        remarks=model.remarks
        + [_aliased([f"scale:{name}" for name in names[~keep]])] * (not keep.all()),
    )
