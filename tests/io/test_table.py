import numpy as np
import pandas as pd
import pytest

from jaxspec.io.atomic import replacing
from jaxspec.io.delimited import write_csv
from jaxspec.io.table import Table

PLAIN = "x,y,zinc µg\n1.5,2,-3e2\n4.25,5,\n7,8.5,9\n"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode("cp1252"),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace(",", "\t").encode(),
        PLAIN.replace(",", ", ").replace("x", "X").encode(),
        ("Soil survey,,\n\n" + PLAIN + ",,\n").encode(),
        PLAIN.replace("5,\n", "5,NA\n").encode(),
    ],
)
def test_reads_a_file_however_it_was_saved(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    numbers = Table.read(tmp_path / "t.csv").columns(["x", "y", "zinc µg"])
    np.testing.assert_array_equal(numbers, [[1.5, 2, -300], [4.25, 5, np.nan], [7, 8.5, 9]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        (b"x,y\n", "no rows"),
        (b"PK\x03\x04\x00", "not a text table"),
        pytest.param(b"x,y\n1,2\n3," + b"a" * 200_000, "line 3: 1 fields", id="huge"),
        (b"a,y\n1,2\n", "no column 'x'"),
        (b"x,x\n1,2\n", "more than one column"),
        (b"x,y\n1,2\n<5,3\n", "line 3: '<5'"),
        (b"x,y\n1,2\n1e999,3\n", "line 3.*finite"),
        (b"x,y\n1,2\n3,4\n5,6,7\n", "line 4: 3 fields"),
        (b'x,y\n"1,022",2\n', "decimals or thousands"),
    ],
)
def test_names_what_is_wrong(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        Table.read(tmp_path / "t.csv").columns(["x"])


def test_text_is_not_written_as_a_formula(tmp_path):
    write_csv(pd.DataFrame({"=name": ["=1+1", "-2.5", "007"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ["'=name", "'=1+1", "-2.5", "007"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
