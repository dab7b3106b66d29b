from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("1-first-proof", ["412137.5", "The initial labels cost", "Verification("]),
        ("2-choosing-k-and-constraints", ["<svg", "can keep all the constraints"]),
        ("3-large-data-on-ray", ["dashboard: http://127.0.0.1:", "<td>prices</td>", "worker-"]),
        ("4-delivery-zones", ["<td>optimal</td>", "FixedCenters"]),
        ("5-moons-and-networks", ["image/png", "<td>optimal</td>", "The initial labels cost"]),
    ],
)
def test_the_notebook_runs(name, expected, tmp_path):
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = str([cell.get("outputs") for cell in notebook.cells])
    assert [text for text in expected if text not in shown] == []
