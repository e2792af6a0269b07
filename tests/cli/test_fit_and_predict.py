import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxspec as js
from jaxspec.cli.main import main


@pytest.fixture(autouse=True)
def samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = js.datasets.terrain()[::6].astype(float)
    table.loc[0, "elevation"] = np.nan
    table.to_csv("samples.csv", index=False)


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def test_from_samples_to_a_map(tmp_path):
    columns = "samples.csv --coords x y --value elevation"
    fitted = run(f"fit {columns} --method laplace -o fit.nc --plot fit.png")
    assert fitted.exit_code == 0
    assert "Dropped 1 of 42" in fitted.stderr
    assert "spectrum_tau" in fitted.stdout

    (tmp_path / "grid.csv").write_text("id,y,x\n007,1,2\n008,,2\n009,5,3\n")
    assert run("predict fit.nc grid.csv -o map.csv --level 0.8 --plot map.svg").exit_code == 0
    written = pd.read_csv("map.csv", dtype={"id": str})
    assert list(written) == ["id", "y", "x", "mean", "sd", "lower", "upper"]
    assert written["id"].tolist() == ["007", "008", "009"]
    expected = js.load("fit.nc").predict([[2, 1], [3, 5]])
    columns = np.column_stack([expected.mean, expected.sd, *expected.interval(0.8)])
    np.testing.assert_allclose(written.iloc[:, 3:], np.insert(columns, 1, np.nan, axis=0))
    assert "Predicted mean" in (tmp_path / "map.svg").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit samples.csv --coords x y --value zinc -o fit.nc", "no column 'zinc'"),
        ("fit samples.csv --coords x y --value elevation -o none/fit.nc", "does not exist"),
        ("fit samples.csv --coords x y --value elevation -o samples.csv", "overwrite"),
        ("fit samples.csv --value elevation --rasters h=h.nc -o h.nc", "overwrite"),
        ("fit samples.csv --value elevation --rasters h=h.nc h=g.nc -o h.nc", "overwrite"),
        ("fit samples.csv --coords x y --value elevation -o f.nc --kernel no", "must be one of"),
        ("predict samples.csv samples.csv -o map.csv", "not a jaxspec fit file"),
    ],
)
def test_mistakes_get_a_message(command, message):
    result = run(command)
    assert result.exit_code == 1
    assert message in result.stderr


def test_help_does_not_import_jax():
    script = """
import sys
from jaxspec.cli.main import main
for command in [[], *([name] for name in main.commands)]:
    main([*command, "--help"], standalone_mode=False)
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_importing_everything_leaves_jax_unstarted():
    script = """
import jax, jaxspec
[getattr(jaxspec, name) for name in jaxspec.__all__]
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3 and not jax.config.read("jax_enable_x64")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
