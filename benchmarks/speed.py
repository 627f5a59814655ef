"""Time the default fit on each workload beside its peers, from formula and frame to errors.

Each fit has a process of its own, under a time and a memory cap. Peers that are not installed are
skipped.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from benchmarks import capped
from benchmarks.workloads import WORKLOADS, Workload

HERE = Path(__file__).parent
REPEATS, PATIENCE = 3, 12.0  # a fit that takes longer than this many seconds runs once
R_PACKAGES = ("lme4", "glmmTMB", "ordinal")

# Each peer is given the models that it has. A number is a count of quadrature nodes, and its
# absence Laplace's approximation. glmm is kept from large crossed designs, where it can exhaust a
# machine in spite of the caps.
PEERS = {
    "salamander": "glmm gpboost lme4 glmmTMB",
    "toenail": "glmm glmm:25 gpboost lme4 lme4:25 glmmTMB",
    "clustered": "glmm glmm:11 gpboost lme4 glmmTMB",
    "slopes": "glmm glmm:11 lme4 glmmTMB",
    "nested": "glmm gpboost lme4 glmmTMB",
    "ordinal": "ordinal ordinal:11",
    "spatial": "gpboost",
    "crossed_sparse": "gpboost lme4 glmmTMB",
    "crossed": "gpboost lme4 glmmTMB",
    **dict.fromkeys(["crossed_large", "ratings", "spatial_large"], "gpboost"),
    "crossed_slopes": "lme4 glmmTMB",
    "maximal": "glmmTMB",
    "wide": "glmm gpboost lme4 glmmTMB",
    **{f"clustered_{kind}": "gpboost" for kind in ("probit", "poisson", "negative_binomial")},
    **dict.fromkeys(["slopes_probit", "nested_probit"], "glmm"),
    **dict.fromkeys(["crossed_probit", "crossed_gaussian"], "gpboost"),
}


@cache
def _command(package: str, python: str, rscript: str | None) -> list[str] | None:
    if package == "glmmbin":
        return [sys.executable, str(HERE / "contenders.py")]
    if package not in R_PACKAGES:
        probe, command = [python, "-c", f"import {package}"], [python, str(HERE / "contenders.py")]
    elif rscript:
        probe = [rscript, "-e", f"library({package}); library(jsonlite)"]
        command = [rscript, str(HERE / "contenders.R")]
    else:
        return None
    return None if subprocess.run(probe, capture_output=True, check=False).returncode else command


def _job(workload: Workload, folder: Path, matrix: bool) -> dict[str, Any]:
    workload.data.to_csv(folder / "data.csv", index=False)
    if matrix:  # gpboost has no formulas
        fixed = re.sub(r" \+ \w*\(1[^)]*\)", "", workload.formula.split("~")[1])
        np.save(folder / "x.npy", formulaic.model_matrix(fixed, workload.data).to_numpy(float))
    files = {"data": str(folder / "data.csv"), "matrix": str(folder / "x.npy")}
    model = {key: value for key, value in workload._asdict().items() if key != "data"}
    return model | files | {"repeats": REPEATS, "patience": PATIENCE}


def _distance(found: dict[str, Any], exact: dict[str, Any]) -> float:
    """The largest distance of a fixed effect, an sd or a range from ours, in standard errors."""
    gaps = [np.subtract(found["fixed"], exact["fixed"]) / exact["fixed_se"]]
    for group, values in exact["spread"].items():
        if group != "Residual":
            gaps.append(np.subtract(found["spread"][group], values) / exact["spread_se"][group])
    return float(np.nanmax(np.abs(np.concatenate(gaps))))


def measure(name: str, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    peers = [p for p in PEERS.get(name, "").split() if p.partition(":")[0] in args.peers]
    with tempfile.TemporaryDirectory() as folder:
        job, exact = _job(WORKLOADS[name](), Path(folder), "gpboost" in peers), {}
        for contender in ["glmmbin", *peers]:
            package, _, nodes = contender.partition(":")
            if not (command := _command(package, args.python, args.rscript)):
                continue
            asked = json.dumps(job | {"package": package, "nodes": int(nodes or 1)})
            found = capped.run([*command, asked], args.seconds, args.gigabytes)
            if package == "glmmbin":
                exact = found
            elif "failure" not in found | exact:
                found["error"] = _distance(found, exact)
            how = f"{nodes} nodes" if nodes else "Laplace"
            yield {"workload": name, "package": package, "note": how} | {
                key: value
                for key, value in found.items()
                if not key.startswith(("fixed", "spread"))
            }


def _line(row: dict[str, Any]) -> str:
    start = f"| {row['workload']} | {row['package']} | {row['note']} |"
    if "failure" in row:
        return f"{start} {row['failure']} | | |"
    error = row.get("error", np.nan)
    return f"{start} {row['seconds']:.3g} | {row['megabytes']:,.0f} | {error:.2g} |"


def plot(results: pd.DataFrame, path: Path) -> None:
    """Each peer's time, as a multiple of ours on the same workload, against its error."""
    from matplotlib.figure import Figure

    results = results.dropna(subset=["seconds", "error"])
    ours = results[results.package == "glmmbin"].set_index("workload").seconds
    results = results.assign(time=results.seconds / results.workload.map(ours))
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    ax = figure.subplots()
    colours = ["#000000", "#E69F00", "#56B4E9", "#009E73", "#D55E00", "#CC79A7"]
    for (package, rows), colour, marker in zip(
        results.groupby("package", sort=False), colours, "os^DvP", strict=False
    ):
        nodes = rows.note.str.endswith("nodes")
        ax.scatter(rows.time[~nodes], rows.error[~nodes], c=colour, marker=marker, label=package)
        ax.scatter(rows.time[nodes], rows.error[nodes], c="none", edgecolors=colour, marker=marker)
    ax.axhline(0.05, color="grey", linestyle="--", linewidth=0.8)
    ax.set(xscale="log", yscale="log", title="Hollow marks: a peer's quadrature. Dashes: 0.05")
    ax.set_xlabel("time, as a multiple of glmmbin's on the same workload")
    ax.set_ylabel("distance from the exact maximum, in standard errors")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    everyone = ["glmm", "gpboost", *R_PACKAGES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", nargs="*", default=everyone, choices=everyone)
    parser.add_argument("--python", default=sys.executable, help="one that has glmm and gpboost")
    parser.add_argument("--rscript", default=shutil.which("Rscript"))
    parser.add_argument("--seconds", type=float, default=300, help="the cap on each process")
    parser.add_argument("--gigabytes", type=float, default=12, help="that on its address space")
    parser.add_argument(
        "--csv", type=Path, help="keep the results here, beside those not run again"
    )
    parser.add_argument("--plot", type=Path, help="write the plot of time against error here")
    args = parser.parse_args()
    if unknown := set(args.names) - set(WORKLOADS):
        parser.error(f"no workload is called {unknown.pop()!r}")
    print("| workload | package | method | seconds | peak MB | error, SEs |")
    print("|---|---|---|--:|--:|--:|")
    rows = []
    for name in args.names or WORKLOADS:
        for row in measure(name, args):
            rows.append(row)
            print(_line(row), flush=True)
    results = pd.DataFrame(rows)
    if args.csv:
        if args.csv.exists():
            earlier, keys = pd.read_csv(args.csv), ["workload", "package"]
            redone = earlier.set_index(keys).index.isin(results.set_index(keys).index)
            results = pd.concat([earlier[~redone], results], ignore_index=True)
        results.to_csv(args.csv, index=False, float_format="%.4g")
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
