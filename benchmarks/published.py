"""Time the exact fit beside glmmTMB's Laplace fit or lmer's, on real tables.

It needs Rscript with glmmTMB, lme4, MASS, nlme and jsonlite. The tables come from those packages.
"""

import argparse
import json
import subprocess
import tempfile
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import glmmbin as gb


def measure(model: dict[str, Any], table: Path) -> dict[str, Any]:
    fitting = partial(gb.glmm, model["formula"], pd.read_csv(table), **model["arguments"])
    fit, laplace = fitting(), fitting(method="laplace")
    seconds = min(timeit.repeat(fitting, number=1, repeat=2))
    return {
        "method": fit.method,
        "seconds": seconds,
        "R": model["seconds"],
        "ratio": seconds / model["seconds"],
        "Laplace less R": laplace.llf - model["llf"],
        "exact less Laplace": fit.llf - laplace.llf,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rscript", default="Rscript")
    with tempfile.TemporaryDirectory() as name:
        script, folder = Path(__file__).with_suffix(".R"), Path(name)
        subprocess.run([parser.parse_args().rscript, script, folder], check=True, timeout=900)
        models = json.loads((folder / "models.json").read_text())
        rows = {key: measure(model, folder / f"{key}.csv") for key, model in models.items()}
    table = pd.DataFrame.from_dict(rows, "index")
    print(table.round(3).to_string())
    print(f"time over R's: median {table.ratio.median():.2f}, worst {table.ratio.max():.2f}")


if __name__ == "__main__":
    main()
