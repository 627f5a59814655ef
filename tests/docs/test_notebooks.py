import nbformat
import pytest

from notebooks.execute import HERE, executed
from tests.support import thorough


def kinds(notebook):
    return [
        [(out.output_type, "image/png" in out.get("data", {})) for out in cell.get("outputs", [])]
        for cell in notebook.cells
    ]


@pytest.mark.parametrize(
    "path",
    [thorough(path, when=path.stem != "tutorial") for path in sorted(HERE.glob("*.ipynb"))],
    ids=lambda path: path.stem,
)
def test_a_notebook_runs_with_no_warning_and_is_stored_with_its_output(path, monkeypatch):
    monkeypatch.setenv("QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    fresh = executed(path)
    assert [
        out.text
        for cell in fresh.cells
        for out in cell.get("outputs", [])
        if out.get("name") == "stderr"
    ] == []
    assert kinds(fresh) == kinds(nbformat.read(path, 4))
