"""From the arguments of `GLMM` to a specification, and from that to a model."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from glmmbin import families
from glmmbin._arrays import Array
from glmmbin.design import Design
from glmmbin.design.orthogonal import least_squares, orthogonalise
from glmmbin.errors import DataError, listing
from glmmbin.families import Family
from glmmbin.families.predictors import Block, BlockColumns, BlockData, Predictor
from glmmbin.specification import random_terms
from glmmbin.specification.binding import bind, bind_predictors
from glmmbin.specification.data_warnings import doubts
from glmmbin.specification.design_matrix import INTERCEPT, ModelMatrix, model_matrix
from glmmbin.specification.model import Model, Specification
from glmmbin.specification.model_frame import observe, with_contrasts
from glmmbin.tables import DataSource


def specify(
    formula: str,
    data: Any,
    family: Family,
    *,
    weights: Any = None,
    offset: Any = None,
    covariance: Any = None,
    missing: str = "drop",
    contrasts: Any = None,
    **of_predictors: Any,
) -> Specification:
    """The specification that the arguments of `GLMM` make."""
    arguments = families.predictor_arguments(family, of_predictors)
    table = data if isinstance(data, DataSource) else DataSource(data)
    parsed, others = bind(formula, table), bind_predictors(family, arguments, table)
    frame = observe([parsed, *others.values()], table, family, weights, offset, missing, covariance)
    for keyword, other in others.items():
        parsed.variables |= other.variables
        arguments[keyword] = f"~ {other.fixed}"
    formulas = {keyword: other.fixed for keyword, other in others.items()}
    frame = with_contrasts(frame, contrasts)
    return Specification(parsed, parsed.fixed, family, arguments, formulas, frame)


def _check_response(spec: Specification) -> None:
    family, y = spec.family, spec.frame.response.y
    if family.response_type.of_trials:
        constant = int(np.count_nonzero(y[:, :-1].any(axis=0))) < 2
    else:
        constant = np.ptp(y[:, 0]) == 0 and (np.ptp(spec.frame.offset) == 0 or not y[0, 0])
    if constant:
        raise DataError(
            f"the response {spec.formula.response} is constant, so the model is not identifiable: "
            "there is no variation to explain; check the column and any filter on the rows"
        )
    for predictor in family.predictors:
        if predictor.limiting_family and family.n_trials(y).max() < 2:
            raise DataError(
                f"with one trial a row, the {family.name} family's {predictor.name} is not "
                f'identifiable; use family="{predictor.limiting_family}", or give counts as '
                "cbind(k, n - k)"
            )


def fixed_matrix(spec: Specification) -> ModelMatrix:
    return model_matrix(spec.mean_terms, spec.frame.variables, len(spec.frame.rows))


def build(spec: Specification, matrix: ModelMatrix | None = None) -> Model:
    """The model. `matrix` replaces the fixed terms', for a test that no formula can write."""
    with spec.frame.rules.in_force():
        _check_response(spec)
        model = _build(spec, fixed_matrix(spec) if matrix is None else matrix)
        random_terms.check_identifiable(model.design, model.term_labels)
        return model


def _build(spec: Specification, matrix: ModelMatrix) -> Model:
    family, frame, response = spec.family, spec.frame, spec.frame.response
    first = int(any(predictor.holds_intercept for predictor in family.predictors))
    keep, basis = orthogonalise(matrix.values)
    x = (matrix.values if keep.all() else matrix.values[:, keep]) @ basis[:, first:]
    eta_scale = _residual_sd(spec, x) if family.is_gaussian else family.latent_sd(response.y)
    basis, kept = eta_scale * basis[:, first:], np.flatnonzero(keep)[first:]
    x *= eta_scale
    built = [
        random_terms.build(r, spec.formula.random, frame, eta_scale) for r in spec.formula.random
    ]
    terms, term_labels = tuple(term for term, _ in built), [labels for _, labels in built]

    used = np.asarray(response.y.any(axis=0) | (not family.response_type.categorical))
    y = response.y if used.all() else response.y[:, used]
    categories = [name for name, occurs in zip(response.categories, used, strict=False) if occurs]
    rows, design_y = family.design_rows(y)
    offset = frame.offset
    if len(rows) > len(y):
        x, offset, terms = x[rows], offset[rows], tuple(term.take(rows) for term in terms)
    shared = partial(BlockData, family, y, categories, rows, eta_scale, float(frame.offset.mean()))
    made = [_block(spec, predictor, shared) for predictor in family.predictors]
    blocks, columns = [block for block, _, _ in made], [own for _, own, _ in made]
    owners = [block for block in blocks for _ in block.pattern.T]  # of each element of phi
    design = Design(
        family=family,
        y=design_y,
        offset=offset,
        x=x,
        extra=_stacked([own.matrices for own in columns], len(rows)),
        terms=terms,
        basis=_basis(basis[first:], basis[:first].sum(axis=0), columns),
        phi_start=_joined(own.start for own in columns),
        eta_scale=eta_scale,
        has_limit=np.array([b.is_logged and not np.isnan(b.predictor.limit) for b in owners], bool),
        n_intercepts=sum(block.predictor.holds_intercept for block in owners),
        constant=family.constant(response.y),
    )
    aliased = [name for name, is_kept in zip(matrix.labels, keep, strict=True) if not is_kept]
    aliased += [f"{name} | {labels.group}" for labels in term_labels for name in labels.dropped]
    remarks = [*doubts(spec.formula, frame, family), *_aliased(aliased)]
    if unused := [name for name in response.categories if name not in categories]:
        remarks.append(f"dropped the response categories {listing(unused)}, which no row has")
    remarks += _aliased([name for _, _, dropped in made for name in dropped])
    labels, fixed = [matrix.labels[k] for k in kept], [matrix.terms[k] for k in kept]
    return Model(spec, design, labels, fixed, keep, term_labels, blocks, used, rows, remarks)


def _block(
    spec: Specification, predictor: Predictor, shared: Callable[..., BlockData]
) -> tuple[Block, BlockColumns, list[str]]:
    """A predictor's block, its columns in the design, and the names of any that are aliased."""
    matrix = model_matrix(spec.terms_of(predictor), spec.frame.variables, len(spec.frame.rows))
    kept = orthogonalise(matrix.values)[0]
    dropped = [f"{predictor.name}:{matrix.labels[k]}" for k in np.flatnonzero(~kept)]
    kept[0] = predictor.intercept
    x, labels, _ = matrix.take(kept)
    basis = np.eye(1) if labels == [INTERCEPT] else orthogonalise(x)[1]
    data = shared(x, labels, kept, basis, spec.arguments.get(predictor.keyword or ""))
    return *predictor.block(data), dropped


def _basis(of_x: Array, centring: Array, columns: list[BlockColumns]) -> Array:
    """The design's `basis`. Centring x adds `centring @ beta` to eta; intercepts take it back."""
    whole, shift = block_diag(of_x, *(c.basis for c in columns)), _joined(c.shift for c in columns)
    whole[len(of_x) :, : len(of_x)] = -np.outer(shift, centring)
    return whole


def _joined(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.empty(0), *parts])


def _stacked(matrices: list[Array], n_rows: int) -> Array:
    """The blocks' (values, rows, parameters) matrices as one, in which each reads only its own."""
    ends = np.cumsum([(0, 0), *((len(m), m.shape[2]) for m in matrices)], axis=0)
    whole = np.zeros((ends[-1, 0], n_rows, ends[-1, 1]))
    for matrix, (value, parameter) in zip(matrices, ends, strict=False):
        whole[value : value + len(matrix), :, parameter : parameter + matrix.shape[2]] = matrix
    return whole


def _residual_sd(spec: Specification, x: Array) -> float:
    """The sd that the offset and the orthogonal columns `x` leave in a normal response."""
    if x.shape[1] >= len(x):
        raise DataError(
            "there are as many fixed effects as rows, so no variance is identifiable; use fewer"
        )
    values, offset = spec.frame.response.y[:, 0], spec.frame.offset
    sd = float(np.sqrt(np.mean(least_squares(x, values - offset)[1] ** 2)))
    return max(sd, float(np.spacing(np.abs(values).max() + np.abs(offset).max())))


def _aliased(names: list[str]) -> list[str]:
    if not names:
        return []
    return [f"dropped {listing(names, 20)}: aliased with earlier columns, or an empty cell"]
