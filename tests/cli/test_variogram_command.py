import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from jaxspec.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")

COMMAND = "variogram in.csv --coords e n --value v "


@pytest.fixture(autouse=True)
def samples(tmp_path, monkeypatch):
    """log v = e² on a grid, and one row with no value."""
    monkeypatch.chdir(tmp_path)
    rows = [f"{e},{n},{np.exp(e**2)}" for e in range(4) for n in range(4)]
    (tmp_path / "in.csv").write_text("\n".join(["e,n,v", *rows, "9,9,NA"]))


def test_directions_in_degrees_with_a_table_and_a_figure(tmp_path):
    options = "--log --bins 2 --max-distance 2 --direction 0 90 -o out.csv --plot v.png"
    result = CliRunner().invoke(main, COMMAND + options)
    assert result.exit_code == 0, result.output
    assert "Dropped 1 of 17" in result.stderr
    table = pd.read_csv("out.csv")
    assert table.direction.tolist() == [0, 0, 90, 90]
    assert table.counts.tolist() == [12, 8, 12, 8]
    assert_allclose(table.semivariance, [(1 + 9 + 25) / 6, (16 + 64) / 4, 0, 0])
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")


def test_a_fit_is_printed():
    options = "--log --bins 3 --max-distance 3 --direction 0 --tolerance 1 --kernel power_variogram"
    result = CliRunner().invoke(main, COMMAND + options)
    assert result.exit_code == 0, result.output
    exponent = float(result.stdout.split("exponent ")[1].split(",")[0])
    assert exponent == pytest.approx(np.log2(20 / (35 / 6)), abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--covariates depth", "no column 'depth'"),
        ("-o in.csv", "overwrite"),
        ("--max-distance 0.1", "No pair"),
        ("--coords e", "twice"),
    ],
)
def test_mistakes_get_a_message(options, message):
    result = CliRunner().invoke(main, COMMAND + options)
    assert result.exit_code == 1
    assert message in result.stderr
