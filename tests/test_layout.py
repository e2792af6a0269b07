"""Imports between the subpackages run one way."""

import ast
from collections.abc import Iterator
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxspec"
# Each may import those before it. So io depends on no other, and any other may use it.
ORDER = [
    "io",
    "arrays",
    "space",
    "numerics",
    "runtime",
    "data",
    "spectrum",
    "kernels",
    "solvers",
    "observations",
    "process",
    "priors",
    "inference",
    "posterior",
    "ingredients",
    "estimation",
    "geostat",
    "model",
    "workflow",
    "datasets",
    "plot",
    "report",
    "interop",
    "jaxspec",  # The public names, which come from all of the above.
    "cli",
]


def imported_layers(source: str, package: str) -> Iterator[tuple[int, str]]:
    """The line and the layer of every import from jaxspec, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for root, layer, *_ in (f"{name}.".split(".") for name in names):
            if root == "jaxspec" and not layer.startswith("_"):
                yield node.lineno, layer if layer in ORDER else root


def test_imports_run_one_way():
    wrong = []
    for path in sorted(PACKAGE.glob("*/**/*.py")):
        relative = path.relative_to(PACKAGE.parent)
        own = relative.parts[1]
        assert own in ORDER, f"Give jaxspec/{own} a place in ORDER."
        wrong += [
            f"{relative}:{line} imports {layer}"
            for line, layer in imported_layers(
                path.read_text("utf-8"), ".".join(relative.parts[:-1])
            )
            if ORDER.index(layer) > ORDER.index(own)
        ]
    assert not wrong


@pytest.mark.parametrize(
    ("source", "layers"),
    [
        ("import numpy, jaxspec.geostat.kriging", ["geostat"]),
        ("from jaxspec import plot, fit", ["plot", "jaxspec"]),
        ("import jaxspec as js", ["jaxspec"]),
        ("from . import base", ["kernels"]),
        ("def late():\n    from ..data.table import Data", ["data"]),
    ],
)
def test_every_form_of_import_is_seen(source, layers):
    assert [layer for _, layer in imported_layers(source, "jaxspec.kernels")] == layers


def test_plots_and_reports_use_no_private_member():
    for path in [*PACKAGE.glob("plot/*.py"), *PACKAGE.glob("report/*.py")]:
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        names = [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        assert not [name for name in names if name[0] == "_" and name[1] != "_"], path
