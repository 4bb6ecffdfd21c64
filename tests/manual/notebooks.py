"""``python -m tests.manual.notebooks [NAME...]`` runs notebooks and stores their outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def executed(path, reduced=False):
    """Run a notebook. A reduced run uses the code in a cell's "reduced" metadata."""
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if reduced and "reduced" in cell.metadata:
            cell.source = cell.metadata["reduced"]
    NotebookClient(
        notebook, timeout=None, record_timing=False, resources={"metadata": {"path": path.parent}}
    ).execute()
    return notebook


def is_progress(output):
    html = output.get("data", {}).get("text/html")
    return (
        output.output_type == "display_data" and html is not None and (not html or "nutpie" in html)
    )


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in (sys.argv[1:] or [path.stem]):
            notebook = executed(path)
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    cell.outputs = [output for output in cell.outputs if not is_progress(output)]
            nbformat.write(notebook, path)
