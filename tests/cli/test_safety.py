"""`jaxspec map` replaces its own four files together, and nobody else's."""

import io
from pathlib import Path

import pytest
from click.testing import CliRunner

import jaxspec as js
from jaxspec.cli.main import main
from jaxspec.runtime.progress import progress_bar

pytestmark = pytest.mark.filterwarnings("ignore::jaxspec.ConvergenceWarning")

FIT = Path(__file__).parents[1] / "release" / "format_2" / "local_variance.nc"
MAP = "map a.csv --coords x1 x2 --value y --spacing 0.2 -q -o site.tif"


def run(words):
    return CliRunner().invoke(main, words.split())


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture(autouse=True)
def fits(tmp_path, monkeypatch):
    """The calls of `auto_fit`, which gives a saved fit at once."""
    monkeypatch.chdir(tmp_path)
    fit, calls = js.load(FIT), []
    fit.data.places(None, fit.data.x, None).assign(y=fit.data.y).to_csv("a.csv", index=False)
    monkeypatch.setattr(js, "auto_fit", lambda **given: calls.append(given) or fit)
    return calls


@pytest.mark.parametrize("name", ["site.png", "site.html", "site.fit.nc"])
def test_a_file_that_was_not_named_is_refused_before_the_fit(name, fits):
    Path(name).write_text("mine")
    before, result = contents(), run(MAP)
    assert result.exit_code == 1 and name in result.stderr
    assert contents() == before and not fits


def test_a_report_replaces_no_page_of_the_users():
    js.load(FIT).save("fit.nc")
    Path("fit.html").write_text("mine")
    assert run("report fit.nc").exit_code == 1
    assert Path("fit.html").read_text() == "mine"


def test_its_own_files_are_replaced_together(monkeypatch):
    assert run(MAP).exit_code == 0
    before = contents()
    assert run(MAP.replace("0.2", "0.25")).exit_code == 0
    after = contents()
    assert after.keys() == before.keys() and after["site.tif"] != before["site.tif"]

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(js, "write_report", interrupt)
    assert run(MAP).exit_code != 0
    assert contents() == after


@pytest.mark.parametrize("part", [b'"knots": [', b'"num_neighbors": ', b'"pareto_k": '])
def test_a_changed_header_is_refused(part):
    js.load(FIT).save("fit.nc")
    content = bytearray(Path("fit.nc").read_bytes())
    start = content.index(part)
    content[content.index(b",", start) - 1] ^= 1
    Path("fit.nc").write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        js.load("fit.nc")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_bar_is_drawn_on_a_terminal_alone(is_terminal, monkeypatch):
    monkeypatch.setattr(
        "sys.stderr", log := type("Log", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    )
    with progress_bar("Working", True) as bar:
        bar.update()
    assert bool(log.getvalue()) == is_terminal


@pytest.mark.parametrize("options", [{"lines": 10**6}, {"lines": 20}, {"trend": 10**6}])
def test_an_absurd_count_is_refused_at_once(options):
    data = js.load(FIT).data
    with pytest.raises(ValueError, match=r"at most|cannot show"):
        js.fit(data.x, data.y, **options)
