"""How time and memory grow with the rows. Each fit has a process of its own."""

import json
import sys
import time

import glmmbin as gb
from benchmarks import capped, workloads

ROWS = {"clustered": 1_000_000, "slopes": 50_000, "nested": 100_000, "ordinal": 20_000}


def one(name: str, rows: int) -> dict[str, float]:
    formula, data, family, link = getattr(workloads, name)(rows)
    times = []
    for table in (data[: min(ROWS[name], 200_000)], data, data):  # the first loads the code
        begun = time.perf_counter()
        error = gb.glmm(formula, table, family, link, progress=False).accuracy.estimates
        times.append(time.perf_counter() - begun)
    return {"seconds": min(times[1:]), "error": error}


def main() -> None:
    print("| workload | rows | seconds | peak MB | ten times the rows | peak MB | time ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, rows in ROWS.items():
        command = [sys.executable, "-m", "benchmarks.scale", name]
        small, large = (capped.run([*command, str(n)], 300, 12) for n in (rows, 10 * rows))
        cells = [f"{run['seconds']:.3g} | {run['megabytes']:,.0f}" for run in (small, large)]
        ratio = large["seconds"] / small["seconds"]
        print(f"| {name} | {rows:,} | {' | '.join(cells)} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(one(sys.argv[1], int(sys.argv[2]))))
    else:
        main()
