"""Run notebooks in place, so that they show today's outputs. By default it runs them all."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from jaxspec.io.atomic import replacing

for path in list(map(Path, sys.argv[1:])) or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = NotebookClient(nbformat.read(path, 4), record_timing=False).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars and warnings are for whoever runs it.
        print(*(o.text for o in cell.outputs if o.get("name") == "stderr"), sep="", file=sys.stderr)
        cell.outputs = [o for o in cell.outputs if o.get("name") != "stderr"]
    with replacing(path) as scratch:
        nbformat.write(notebook, scratch)
