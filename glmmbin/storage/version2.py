"""Format version 2: its records as those of version 3."""

from typing import Any


def migrate(record: dict[str, Any]) -> None:
    """Change a record in place."""
    model = record["model"]
    model["arguments"] = {name: model.pop(name) for name in ("scale", "thresholds")}
    model["weight_type"] = None
