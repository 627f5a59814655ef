"""Install the package as users do, each way into a clean environment, and run the main job there.

The install is then made read-only, and the fit that compiles its kernels is run too.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
FORMULA = "y ~ cross + (1|female) + (1|male)"
LARGE = """
import pathlib, numpy as np, glmmbin as gb
assert pathlib.Path(gb.__file__).with_name("py.typed").exists()
assert all(len(gb.datasets.load(name)) for name in gb.datasets.names())
rng, g = np.random.default_rng(0), np.arange(200_000) // 5
x = rng.normal(size=len(g))
y = rng.logistic(x + rng.normal(size=len(g))[g]) > 0
assert abs(gb.glmm("y ~ x + (1|g)", {"y": y, "x": x, "g": g}).params["x"] - 1) < 0.05
"""


def source(kind, folder):
    if kind == "git":
        return f"git+{ROOT.as_uri()}"
    build = [
        sys.executable,
        "-m",
        "build",
        "--no-isolation",
        f"--{kind}",
        "--outdir",
        folder / "dist",
    ]
    subprocess.run([*build, ROOT], check=True, capture_output=True)
    return next((folder / "dist").iterdir())


def check(kind, folder):
    venv.create(folder / "env", with_pip=True)
    programs = folder / "env" / ("Scripts" if os.name == "nt" else "bin")

    def run(program, *arguments):
        begun = time.perf_counter()
        done = subprocess.run(
            [programs / program, *arguments], cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout, time.perf_counter() - begun

    run("pip", "install", source(kind, folder))
    package = next(path.parent for path in folder.rglob("glmmbin/py.typed"))
    for path in package.rglob("*"):
        path.chmod(path.stat().st_mode & ~0o222)
    (output, first), (_, second) = (
        run("glmmbin", "fit", FORMULA, "salamander", "--json") for _ in range(2)
    )
    assert abs(json.loads(output)["llf"] + 207.598) < 0.03
    large = [run("python", "-c", LARGE)[1] for _ in range(2)]
    print(
        f"{kind}: salamander {first:.1f} s, then {second:.1f}; 200,000 rows {large[0]:.1f}, then {large[1]:.1f}"
    )


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["wheel", "sdist", "git"]:
        with tempfile.TemporaryDirectory() as name:
            check(chosen, Path(name))
