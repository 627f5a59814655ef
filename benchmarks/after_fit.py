"""Time the work after a fit, and the start of a new process."""

import subprocess
import sys
import timeit

import glmmbin as gb

FIRST_FIT = (
    "import glmmbin as gb;"
    "gb.glmm('y ~ cross + (1|female) + (1|male)', gb.datasets.load('salamander')).bse"
)


def main() -> None:
    formula = "cbind(infested, n - infested) ~ block + control * genotype + (1|plot)"
    carrot = gb.glmm(formula, gb.datasets.load("carrot"))
    toenail = gb.glmm("severe ~ treatment * month + (1|patient)", gb.datasets.load("toenail"))
    jobs = {
        "carrot: `anova()`": carrot.anova,
        'toenail: `conf_int(method="profile")`': lambda: toenail.conf_int(method="profile"),
        "toenail: `bootstrap(n=500)`": lambda: toenail.bootstrap(n=500, progress=False),
        "toenail: `bootstrap(n=500, n_jobs=2)`": lambda: toenail.bootstrap(
            n=500, n_jobs=2, progress=False
        ),
        "start Python, import, fit salamander": lambda: subprocess.run(
            [sys.executable, "-c", FIRST_FIT], check=True
        ),
    }
    print("| job | seconds |\n|---|--:|")
    for name, job in jobs.items():
        print(f"| {name} | {timeit.timeit(job, number=1):.2g} |", flush=True)


if __name__ == "__main__":
    main()
