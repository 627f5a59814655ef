"""Moving a Dask frame's rows, so that each cluster lies in one partition."""

from typing import Any

from glmmbin.errors import DataError, FitError
from glmmbin.formula.terms import Formula, Random

_RELABELLING = ("factor", "as.factor", "C", "ordered")


def _columns(formula: Formula, random: Random) -> list[str]:
    if random.kind:
        raise FitError(
            f"the term {random} ties its levels together, and a Dask frame needs independent "
            "clusters; fit data.compute()"
        )
    names = []
    for name in random.group:
        node = formula.variables[name]
        node = node.args[0] if any(map(node.is_call, _RELABELLING)) and node.args else node
        if node.kind != "name":
            raise formula.error("on a Dask frame a grouping must be a column; assign it one", node)
        names.append(str(node.value))
    return names


def outermost(formula: Formula, frame: Any) -> list[str]:
    """The columns of the grouping in which all others are nested. `frame` has no missing values."""
    groupings = list(dict.fromkeys(frozenset(_columns(formula, r)) for r in formula.random))
    if len(groupings) < 2:
        return sorted(groupings[0]) if groupings else []
    import dask

    sets = list({one | other for one in groupings for other in groupings})
    sizes = dask.compute(*(frame[sorted(names)].drop_duplicates().shape[0] for names in sets))
    levels = dict(zip(sets, sizes, strict=True))
    ordered = sorted(groupings, key=levels.__getitem__)
    for k, outer in enumerate(ordered):
        for inner in ordered[k + 1 :]:
            if levels[inner | outer] > levels[inner]:
                raise DataError(
                    f"{':'.join(sorted(outer))} and {':'.join(sorted(inner))} are crossed, and a "
                    "Dask frame needs its groupings nested; fit data.compute()"
                )
    return sorted(ordered[0])
