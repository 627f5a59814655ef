"""A model's columns and row labels, as arrays and JSON values."""

from typing import Any

import numpy as np
import pandas as pd

from glmmbin.tables import Column, Factor, Kept
from glmmbin.tables.columns import label


def _scalar(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind in "biuf" else value
    return value if isinstance(value, str | int | float | None) else label(value)


def _dump_values(values: pd.Index) -> dict[str, Any]:
    if isinstance(values, pd.DatetimeIndex):
        zone = None if values.tz is None else str(values.tz)
        return {"values": (values.tz_convert(None) if zone else values).to_numpy(), "zone": zone}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufm":
        return {"values": values.to_numpy()}
    return {"values": [_scalar(value) for value in values]}


def _load_values(record: dict[str, Any]) -> pd.Index:
    values = pd.Index(record["values"])
    return values.tz_localize("UTC").tz_convert(record["zone"]) if record.get("zone") else values


def _dump_column(column: Column) -> dict[str, Any]:
    if not isinstance(column, Factor):
        return {"values": column}
    flags = {name: getattr(column, name) for name in ("ordered", "ranked", "from_text")}
    return {"codes": column.codes, "levels": [_scalar(level) for level in column.levels], **flags}


def _load_column(record: dict[str, Any]) -> Column:
    if "codes" not in record:
        return np.asarray(record["values"])
    levels = np.array(record["levels"], object)
    return Factor(record["codes"], levels, record["ordered"], record["ranked"], record["from_text"])


def dump(table: Kept) -> dict[str, Any]:
    index = table.labels(np.arange(table.n_rows))
    return {
        "columns": [{"name": name, **_dump_column(c)} for name, c in table.converted.items()],
        "index": [
            {"name": _scalar(name), **_dump_values(index.get_level_values(k))}
            for k, name in enumerate(index.names)
        ],
    }


def load(record: dict[str, Any]) -> Kept:
    levels = [_load_values(level).rename(level["name"]) for level in record["index"]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return Kept({column["name"]: _load_column(column) for column in record["columns"]}, index)
