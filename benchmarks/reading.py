"""Time `read_table` beside `pandas.read_csv`, on clean files of several kinds."""

import argparse
import csv
import tempfile
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import glmmbin as gb


def tables(rows: int) -> dict[str, tuple[pd.DataFrame, dict[str, Any]]]:
    """Each with the options under which it is written."""
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(
        {
            "patient": rng.integers(50_000, size=rows),
            "arm": rng.choice(["control", "low dose", "high dose"], rows),
            "age": rng.uniform(20, 80, rows).round(1),
            "score": np.where(rng.uniform(size=rows) < 0.05, np.nan, rng.normal(size=rows)),
            "y": rng.integers(2, size=rows),
        }
    )
    named = trial.assign(
        patient=[f"P{k:07}" for k in rng.permutation(rows)],
        arm=trial.arm.replace("control", "témoin"),
    )
    windows = {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n"}
    return {
        "a trial": (trial, {}),
        "the same, as R writes it on Windows": (trial, windows),
        "with a name for each row": (named, {}),
        "ten columns of decimals": (pd.DataFrame(rng.normal(size=(rows, 10))).add_prefix("x"), {}),
        "ten columns of digits": (
            pd.DataFrame(rng.integers(9, size=(rows, 10))).add_prefix("x"),
            {},
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="?", default=500_000)
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, (table, options) in tables(parser.parse_args().rows).items():
            table.to_csv(path, index=False, **options)
            pd.testing.assert_frame_equal(gb.read_table(path), table)
            readers = [partial(read, path) for read in (gb.read_table, pd.read_csv)]
            turns = [[timeit.timeit(read, number=1) for read in readers] for _ in range(15)]
            found[name] = np.median(turns, axis=0)  # in turns, since the machine's speed drifts
    seconds = pd.DataFrame(found, ["read_table", "pandas.read_csv"]).T
    print(seconds.assign(ratio=seconds.iloc[:, 0] / seconds.iloc[:, 1]).round(2))


if __name__ == "__main__":
    main()
