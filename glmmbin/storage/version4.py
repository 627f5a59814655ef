"""Format version 4: its records as those of version 5."""

from typing import Any

import numpy as np


def migrate(record: dict[str, Any]) -> None:
    """Change a record in place. None of its priors was an approximation."""
    record["estimate"]["prior_error"] = np.nan
