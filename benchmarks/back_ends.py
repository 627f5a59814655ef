"""Time the papers' back ends at their defaults over five seeds, and measure their errors."""

import time

import glmmbin as gb
from benchmarks.problems import distance

SEEDS = range(5)


def main() -> None:
    first = gb.datasets.load("salamander").query("experiment == 1")
    salamander = gb.GLMM("y ~ 0 + cross + (1|female) + (1|male)", first, link="probit")
    wheeze = gb.GLMM(
        "wheeze ~ age * smoking + (1 + age|child)", gb.datasets.load("wheeze"), link="probit"
    )
    cases = [
        ("salamander 1, ML", salamander, False),
        ("salamander 1, REML", salamander, True),
        ("wheeze, ML", wheeze, False),
    ]
    print("| data | method | seconds | worst error, SEs |\n|---|---|--:|--:|")
    for name, model, reml in cases:
        exact = model.fit(reml=reml, draws=32768)
        for method in ("em", "mcem", "saem"):
            times, errors = [], []
            for seed in SEEDS:
                begun = time.perf_counter()
                fit = model.fit(method, reml=reml, seed=seed, progress=False)
                times.append(time.perf_counter() - begun)
                errors.append(distance(fit, exact))
            spread = f"{min(times):.1f} to {max(times):.1f}"
            print(f"| {name} | `{method}` | {spread} | {max(errors):.3f} |", flush=True)


if __name__ == "__main__":
    main()
