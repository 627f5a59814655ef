"""How time and memory grow with the rows. Each fit has a process of its own."""

import argparse
import json
import sys
import time

import glmmbin as gb
from benchmarks import capped, workloads

ROWS = {"clustered": 1_000_000, "slopes": 50_000, "nested": 100_000, "ordinal": 20_000}
ROWS |= {f"clustered_{kind}": 300_000 for kind in ("poisson", "negative_binomial", "ordinal")}
ROWS |= {"ratings": 1_000_000}
PATIENCE = 30  # a fit that takes longer than this many seconds runs once


def one(name: str, rows: int) -> dict[str, float]:
    formula, data, family, link = workloads.WORKLOADS[name](rows)
    times = []
    gb.glmm(formula, data[: min(ROWS[name], 200_000)], family, link, progress=False)  # loads code
    while len(times) < 2 and sum(times) < PATIENCE:
        begun = time.perf_counter()
        error = gb.glmm(formula, data, family, link, progress=False).accuracy.estimates
        times.append(time.perf_counter() - begun)
    return {"seconds": min(times), "error": error}


def table(names: list[str]) -> None:
    print("| workload | rows | seconds | peak MB | ten times the rows | peak MB | time ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        command, rows = [sys.executable, "-m", "benchmarks.scale", name, "--rows"], ROWS[name]
        small, large = (capped.run([*command, str(n)], 3_600, 20) for n in (rows, 10 * rows))
        cells = [f"{run['seconds']:.3g} | {run['megabytes']:,.0f}" for run in (small, large)]
        ratio = large["seconds"] / small["seconds"]
        print(f"| {name} | {rows:,} | {' | '.join(cells)} | {ratio:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ROWS))
    parser.add_argument("--rows", type=int, help="fit the first at this size, and print JSON")
    args = parser.parse_args()
    if args.rows:
        print(json.dumps(one(args.names[0], args.rows)))
    else:
        table(args.names)


if __name__ == "__main__":
    main()
