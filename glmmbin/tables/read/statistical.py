"""The data files of Stata, SAS, SPSS and R, with their value labels and levels' order."""

import importlib
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from glmmbin.errors import DataError, listing
from glmmbin.tables.levels import label
from glmmbin.tables.read import contents
from glmmbin.tables.read.contents import RANKED, Contents
from glmmbin.tables.read.options import Options

# Each format by pyreadstat's or R's name for it, and the bytes with which its files begin.
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "r": rb"(RD[XA][23]\n)?(X\n\0\0\0[\x02\x03]|A\n[23]\n\d{6}\n)",
}


def format_of(raw: bytes) -> str | None:
    return next((kind for kind, start in _SIGNATURES.items() if re.match(start, raw)), None)


def _library(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(f"reading {name} needs {module}; run: pip install {module}") from None


def _catalogue(source: Any) -> Path | None:
    """The file of value labels that SAS keeps beside the data, if there is one."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    return next(
        filter(Path.is_file, [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]),
        None,
    )


def _unsized(sas_format: str | None) -> str:
    return (sas_format or "").rstrip(".0123456789").upper()


def _by_readstat(
    raw: bytes, kind: str, name: str, file: Any, options: Options
) -> tuple[pd.DataFrame, dict[str, Any]]:
    library = _library("pyreadstat", name)
    frame, about = getattr(library, f"read_{kind}")(io.BytesIO(raw), encoding=options.encoding)
    labels = dict(about.variable_value_labels)
    if kind in ("sas7bdat", "xport") and (path := _catalogue(file)):
        formats = library.read_sas7bcat(path, encoding=options.encoding)[1].value_labels
        formats = {_unsized(key): codes for key, codes in formats.items()}
        names = {column: _unsized(own) for column, own in about.original_variable_types.items()}
        labels = {column: formats[own] for column, own in names.items() if own in formats}
    return frame.infer_objects().set_axis(pd.RangeIndex(1, len(frame) + 1)), labels


def _r_times(values: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    seconds: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if "Date" in attributes["class"]:
        return pd.to_datetime(seconds, unit="D")
    zone = "".join(attributes.get("tzone", [])[:1])
    return pd.to_datetime(seconds, unit="s", utc=True).tz_convert(zone or "UTC")


def _vectors(title: str, values: Any) -> list[tuple[str, Any]]:
    """A column; or those of a matrix, such as scale() gives, named as R prints them."""
    if getattr(values, "ndim", 1) != 2:
        return [(title, values)]
    parts = np.ma.asarray(getattr(values, "values", values)).T
    names = [f"{title}.{k + 1}" for k in range(len(parts))] if len(parts) > 1 else [title]
    return [(name, pd.Series(part).to_numpy()) for name, part in zip(names, parts, strict=True)]


def _by_rdata(raw: bytes, name: str, options: Options) -> tuple[pd.DataFrame, dict[str, Any]]:
    library, sets = _library("rdata", name), dict[int, tuple[Any, dict]]()
    plain = library.conversion.DEFAULT_CLASS_MAP

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        """A column of haven's, which is how R holds another program's value labels."""
        codes: Any = attributes.get("labels")
        if hasattr(codes, "coords"):
            names = next(iter(codes.coords.values())).values
            sets[id(values)] = values, dict(zip(codes.values.tolist(), names.tolist(), strict=True))
        return values

    def table(columns: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
        flat = dict(part for pair in dict(columns).items() for part in _vectors(*pair))
        frame = plain["data.frame"](flat, attributes).rename(columns=str)
        frame.attrs["labels"] = {
            str(k): sets[id(v)][1] for k, v in dict(columns).items() if id(v) in sets
        }
        return frame

    classes = {
        **plain,
        "data.frame": table,
        "Date": _r_times,
        "POSIXct": _r_times,
        "haven_labelled": labelled,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes such as tibbles, which are read as their bases
        parsed = library.parser.parse_data(
            raw, extension=".rda" if raw.startswith(b"RD") else ".rds"
        )
        found = library.conversion.convert(
            parsed, constructor_dict=classes, default_encoding=options.encoding
        )
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables:
        raise DataError(
            f"{name} holds no data frame; save one, as with saveRDS(as.data.frame(x), ...)"
        )
    frame = tables[contents.chosen(list(tables), list(tables), options.sheet, name, "data frame")]
    return frame, frame.attrs.pop("labels")


def _with_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series | str:
    """A factor in the order of the codes; or, if some lack a label, a sentence that says so."""
    codes = sorted(column.dropna().unique())
    if not (named := [code for code in codes if code in labels]):
        return column
    if len(named) < len(codes):
        return (
            f"column {column.name!r} has labels for only some of its values "
            f"({listing(f'{label(code)} = {labels[code]}' for code in named)}), so it holds the "
            "codes; if one of those means no value, give it in na_values="
        )
    repeats = Counter(labels[code] for code in codes)
    names = [labels[c] + (f" ({label(c)})" if repeats[labels[c]] > 1 else "") for c in codes]
    places = pd.Index(codes).get_indexer(column)
    return pd.Series(pd.Categorical.from_codes(places, names), column.index)


def read(raw: bytes, kind: str, name: str, source: Any, options: Options) -> Contents:
    try:
        frame, labels = (
            _by_rdata(raw, name, options)
            if kind == "r"
            else _by_readstat(raw, kind, name, source, options)
        )
    except DataError:
        raise
    except Exception as error:  # neither library has one class for a bad file
        raise DataError(
            f"{name} is damaged, cut short or in another encoding ({error}); write it again, or "
            "give encoding="
        ) from None
    doubts = {}
    absent = [*options.na_values, *options.na_numbers]
    for title in frame.columns.drop_duplicates(keep=False):
        if absent:
            frame[title] = frame[title].mask(frame[title].isin(absent))
        if title in labels and title not in options.text:
            if isinstance(found := _with_labels(frame[title], labels[title]), str):
                doubts[title] = found
            else:
                frame[title] = found
    frame.attrs[RANKED] = [
        title for title, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)
    ]
    return Contents(frame, doubts=doubts)
