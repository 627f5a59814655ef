"""Format version 3: its records as those of version 4."""

from typing import Any


def migrate(record: dict[str, Any]) -> None:
    """Change a record in place. Its tests stay the normal ones that it printed."""
    record["model"] |= {"group_weights": [], "weight_scale": None}
    if record["model"]["family"] == "gaussian":
        record["settings"]["df"] = "normal"
