"""What the commands print: results on standard output, and one-line messages on standard error."""

import json
import re
import sys
from typing import Any

import numpy as np
import pandas as pd

from glmmbin.cli.arguments import OPTIONS
from glmmbin.report.escapes import printable
from glmmbin.report.table import Printed

_KEYWORDS = "sep decimal thousands encoding skip sheet case na_values prior method family missing"
_KEYWORD = re.compile(rf"\b({'|'.join([*_KEYWORDS.split(), *OPTIONS])})=(\"[^\"]*\"|\d+)?")


def as_flags(message: str) -> str:
    """The library's advice names keywords, which are flags here."""

    def flag(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')} {match[2] or ''}".rstrip()

    return _KEYWORD.sub(flag, message).replace("read_table has ", "see ")


def tell(kind: str, message: str) -> None:
    print(f"glmmbin: {kind}: {printable(as_flags(message))}", file=sys.stderr)


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def show_tables(tables: list[Printed], kind: str) -> None:
    show("\n".join(getattr(table, f"to_{kind}")() for table in tables))


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


def show_json(value: Any) -> None:
    show(json.dumps(_plain(value), indent=2, default=str) + "\n")
