"""The notebooks run at reduced size, in this process, where they share compiled code."""

import ast
import json
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def shown_by(cell, names):
    """Run a cell, and give what Jupyter would show of its last expression."""
    tree = ast.parse("".join(cell["source"]))
    last = (
        tree.body.pop().value
        if isinstance(tree.body[-1], ast.Expr)
        else ast.parse("None").body[0].value
    )
    exec(compile(tree, "cell", "exec"), names)
    value = eval(compile(ast.Expression(last), "cell", "eval"), names)
    return "" if value is None else repr(value)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch, hasty):
    monkeypatch.setenv("JAXSPEC_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads(path.read_text("utf-8"))["cells"], {}
    text = "".join(shown_by(cell, names) for cell in cells if cell["cell_type"] == "code")
    assert text
    assert not re.search(r"\bnan\b", text)
