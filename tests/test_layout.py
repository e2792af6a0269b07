"""Imports between the subpackages run one way."""

import ast
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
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


def imported_names(source: str, package: str) -> Iterator[tuple[int, str]]:
    """The line and the dotted name of everything that is imported, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ((node.lineno, f"{module}.{alias.name}") for alias in node.names)


def imported_layers(source: str, package: str) -> Iterator[tuple[int, str]]:
    """The line and the layer of every import from jaxspec."""
    for line, name in imported_names(source, package):
        root, layer, *_ = f"{name}.".split(".")
        if root == "jaxspec" and not layer.startswith("_"):
            yield line, layer if layer in ORDER else root


def circle_among(sources: dict[str, str]) -> list[str] | None:
    """Some modules that import each other in a circle, given the source of each by its name."""
    graph = {}
    for module, source in sources.items():
        graph[module] = set()
        for _, name in imported_names(source, module.rpartition(".")[0]):
            parent = name.rpartition(".")[0]
            meant = name, f"{name}.__init__", parent, f"{parent}.__init__"
            graph[module].update([each for each in meant if each in sources][:1])
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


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


def test_no_modules_import_in_a_circle():
    paths = [*PACKAGE.glob("*/**/*.py")]
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths]
    sources = {name: path.read_text("utf-8") for name, path in zip(names, paths, strict=True)}
    assert circle_among(sources) is None


@pytest.mark.parametrize(
    "back",
    ["def late():\n    from jaxspec.p.a import f", "from . import a", "from jaxspec.p import f"],
)
def test_a_circle_is_seen(back):
    sources = {"jaxspec.p.__init__": "from .a import f", "jaxspec.p.a": "import jaxspec.p.b"}
    assert circle_among(sources | {"jaxspec.p.b": ""}) is None
    assert {"jaxspec.p.a", "jaxspec.p.b"} <= set(circle_among(sources | {"jaxspec.p.b": back}))
