"""Response distributions, and the table that finds one by name."""

from collections.abc import Mapping
from typing import Any

from glmmbin._vocabulary import advice
from glmmbin.errors import FitError
from glmmbin.families.base import Family, LinkedFamily
from glmmbin.families.beta_binomial import BetaBinomial
from glmmbin.families.binomial import Binomial
from glmmbin.families.gaussian import Gaussian
from glmmbin.families.negative_binomial import NegativeBinomial
from glmmbin.families.ordinal import Ordinal
from glmmbin.families.poisson import Poisson
from glmmbin.links import LINKS, Link

FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Binomial, Ordinal, Poisson, NegativeBinomial, BetaBinomial, Gaussian)
}

_STATSMODELS_NAMES = {"negativebinomial": "negative_binomial", "cauchy": "cauchit"}


def _name(choice: object) -> str:
    """The name in a string, or of one of statsmodels' family or link objects or classes."""
    kind = choice if isinstance(choice, type) else type(choice)
    if not kind.__module__.startswith("statsmodels."):
        return str(choice)
    return _STATSMODELS_NAMES.get(kind.__name__.lower(), kind.__name__.lower())


def resolve(family: object, link: object = None) -> Family:
    """The family that the `family` and `link` arguments describe."""
    name = _name(family)
    if name not in FAMILIES:
        raise FitError(f"unknown family {name!r}; {advice(name, FAMILIES, 'family')}")
    kind = FAMILIES[name]
    if link is None and not isinstance(family, type):
        link = getattr(family, "link", None)
    if isinstance(link, type) and issubclass(link, Link):
        link = getattr(link, "name", link)
    if not issubclass(kind, LinkedFamily):
        only = kind()
        if link is not None and _name(link) != only.link_name:
            raise FitError(
                f"the {name} family takes the {only.link_name} link, not {_name(link)!r}, and "
                "glmmbin has no other for it; leave link out"
            )
        return only
    if isinstance(link, Link):
        return kind(link)
    link = "logit" if link is None else _name(link)
    if link.lower().startswith("pregibon"):
        raise FitError("Pregibon's link needs its skew: write link=gb.links.Pregibon(2)")
    if link not in LINKS:
        raise FitError(
            f"unknown link {link!r} for the {name} family; {advice(link, LINKS, 'link')}"
        )
    return kind(LINKS[link])


def keyword_owners() -> dict[str, type[Family]]:
    """Each argument of `GLMM` that belongs to a predictor, with a family that has it."""
    return {keyword: kind for kind in FAMILIES.values() for keyword in kind.keywords()}


def predictor_arguments(family: Family, given: Mapping[str, Any]) -> dict[str, Any]:
    """The family's own among such arguments, with defaults. Another family's must be left out."""
    for keyword in set(given) - set(family.keywords()):
        value, owner = given[keyword], keyword_owners()[keyword]
        if not isinstance(value, str | None) or value != owner.keywords()[keyword]:
            names = " and ".join(sorted(owner.keywords()))
            raise FitError(f'{names} belong to family="{owner.name}"; leave them out')
    return {keyword: given.get(keyword, default) for keyword, default in family.keywords().items()}
