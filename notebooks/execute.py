"""Run notebooks and store their output: all of them, or those named.

With QUICK=1 in the environment, their simulations have only a few replicates.
"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def executed(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, 4)
    client = NotebookClient(notebook, timeout=3600, record_timing=False)
    return client.execute(cwd=HERE)


if __name__ == "__main__":
    for chosen in list(map(Path, sys.argv[1:])) or sorted(HERE.glob("*.ipynb")):
        nbformat.write(executed(chosen), chosen)
