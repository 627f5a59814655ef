"""The uncertainty that the arguments `df`, `cov_type` and `cluster` ask for."""

from dataclasses import replace
from numbers import Real

from glmmbin._parallel import numerics
from glmmbin._vocabulary import advice
from glmmbin.errors import FitError
from glmmbin.estimators.estimate import Estimate
from glmmbin.estimators.registry import Settings
from glmmbin.inference.uncertainty import sandwich
from glmmbin.inference.uncertainty.base import Constant, Degrees, Uncertainty
from glmmbin.inference.uncertainty.kenward_roger import kenward_roger
from glmmbin.inference.uncertainty.satterthwaite import Satterthwaite
from glmmbin.specification import Model

KEYWORDS = "df", "cov_type", "cluster"
RULES, COV_TYPES = ("satterthwaite", "kenward-roger", "normal"), ("model", "robust")


def is_robust(model: Model, settings: Settings) -> bool:
    asked = settings.cov_type == "robust" or settings.cluster is not None
    return asked or model.spec.frame.is_sample


def _check_names(settings: Settings) -> None:
    df, cov_type = settings.df, settings.cov_type
    if isinstance(df, Real) and not isinstance(df, bool):
        if not float(df) > 0:
            raise FitError(f"df must be above 0, not {df!r}; leave it out for the default")
    elif df is not None and not (isinstance(df, str) and df in RULES):
        raise FitError(f"unknown df={df!r}; {advice(df, [*RULES, 'a number'], 'df')}")
    if cov_type is not None and not (isinstance(cov_type, str) and cov_type in COV_TYPES):
        raise FitError(f"unknown cov_type={cov_type!r}; {advice(cov_type, COV_TYPES, 'cov_type')}")


def prepared(model: Model, settings: Settings) -> tuple[Model, Settings]:
    """The model with its clusters, and the settings with their name; once all is checked."""
    _check_names(settings)
    is_sample = model.spec.frame.is_sample
    if settings.cov_type == "model" and settings.cluster is not None:
        raise FitError('cluster= belongs to cov_type="robust"; leave one of them out')
    if settings.cov_type == "model" and is_sample:
        raise FitError(
            "with sampling weights the model's own standard errors are wrong, since they depend "
            "on the weights' scale; leave cov_type out"
        )
    if settings.reml and is_sample:
        raise FitError("REML has no form for sampling weights; leave reml out")
    if settings.df == "kenward-roger":
        _check_kenward_roger(model, settings)
    model, name = sandwich.with_cluster(model, settings.cluster)
    if is_robust(model, settings):
        sandwich.clusters(model, name)
    return model, replace(settings, cluster=name)


def _check_kenward_roger(model: Model, settings: Settings) -> None:
    if not model.design.is_gaussian:
        need = "a normal response, with random effects in its mean alone"
    elif is_robust(model, settings):
        need = "the model's own standard errors, and these are robust"
    elif not settings.reml:
        need = "reml=True"
    else:
        return
    raise FitError(f'df="kenward-roger" needs {need}; or use df="satterthwaite"')


def uncertainty(model: Model, settings: Settings, estimate: Estimate) -> Uncertainty:
    design, df, robust = model.design, settings.df, is_robust(model, settings)
    if df is None and design.family.is_gaussian and not robust:
        df = "satterthwaite"
    if isinstance(df, str) and not estimate.converged:  # they expand about a maximum
        df = None
    rule = Satterthwaite(design, estimate)
    degrees: Degrees = Constant() if df is None or isinstance(df, str) else Constant(float(df))
    with numerics():
        if robust:
            found = sandwich.sandwich(model, estimate, settings.cluster, settings.seed)
            if df == "satterthwaite":
                degrees = replace(found.degrees, model_based=rule)  # type: ignore[type-var]
            return found if df is None else replace(found, degrees=degrees)
        if df == "kenward-roger":
            return kenward_roger(design, estimate)
    if df != "satterthwaite":
        return Uncertainty(estimate.covariance, degrees)
    if settings.reml and not design.is_gaussian:
        errors = "Standard errors allow for those of the variances."
        return Uncertainty(rule.with_variances_unknown(), rule, errors)
    return Uncertainty(estimate.covariance, rule)
