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
    for cell in client.execute(cwd=HERE).cells:
        if "outputs" in cell:  # a progress bar redraws its line, and is nothing to keep
            cell.outputs = [out for out in cell.outputs if "\r" not in out.get("text", "")]
    return notebook


if __name__ == "__main__":
    for chosen in list(map(Path, sys.argv[1:])) or sorted(HERE.glob("*.ipynb")):
        nbformat.write(executed(chosen), chosen)
