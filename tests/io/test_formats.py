"""`read_table` on each kind of file, and on the doubts that a file can leave."""

import numpy as np
import pandas as pd
import pytest

import jaxspec as js
from jaxspec.io.options import LIMITS

pytestmark = pytest.mark.filterwarnings("error::jaxspec.DataWarning", "error::DeprecationWarning")

TABLE = pd.DataFrame(
    {
        "id": ["007", "012", "130"],
        "day": pd.to_datetime(["2011-01-02", "2011-02-13", "2011-03-04"]),
        "depth": [7.909, np.nan, 1022.0],
        "soil": ["clay", "sand; fine", np.nan],
    }
)


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        return js.read_table(tmp_path / "file", **options)

    return from_text


@pytest.mark.parametrize(
    "save",
    [
        lambda path: TABLE.to_csv(path, index=False),
        lambda path: TABLE.to_csv(path, index=False, sep="\t", encoding="utf-16-le"),
        lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
        lambda path: TABLE.to_csv(path, index=False, sep=" ", na_rep="NA", date_format="%m/%d/%y"),
        lambda path: TABLE.to_excel(path, index=False, startrow=2, startcol=1),
        lambda path: TABLE.set_index("soil").to_parquet(path),
    ],
    ids=["csv", "unmarked utf-16", "german", "spaces", "excel", "parquet"],
)
def test_one_table_however_it_was_saved(save, tmp_path):
    save(tmp_path / "file.xlsx")
    pd.testing.assert_frame_equal(js.read_table(tmp_path / "file.xlsx"), TABLE, check_dtype=False)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n1500,2.5,3\n4,5,6",
        "1500\t 2.5   3 \n  4 5 6\n",
        "# made by hand, in 2026\n# x y z\n1500 2.5 3\n4 5 6\n",
        "sep=|\nx|y|z|\n1 500|2,5|3|\n4|5|6|\n",
        "Survey;of;2026\n\nx;y;z\n(m);(m);(mg)\n1.500;2,5;3\n4;5;6\n".replace("2026", "soil"),
        'x,y,z\n"1,500",2.5,3\n4,5,6\n',
        "Any title, 3\n3\nx\ny\nz\n1.5D3 2.5 3\n4 5 6\n",
    ],
    ids=["plain", "xyz", "comments", "hint", "title and units", "thousands", "gslib"],
)
def test_layouts(read, text):
    assert read(text).to_dict("list") == {"x": [1500, 4], "y": [2.5, 5], "z": [3, 6]}


def test_grids_run_from_the_north(read):
    header = (
        "NCOLS 2\r\nnrows 2\r\nxllcorner 10\r\nyllcorner 48\r\ncellsize 4\r\nNODATA_value -1\r\n"
    )
    with pytest.warns(js.DataWarning, match="Dropped 1 of the 4"):
        grid = read(header + "1 2\r\n-1 4\r\n")
    assert grid.to_numpy().tolist() == [[12, 54, 1], [16, 54, 2], [16, 50, 4]]
    with pytest.raises(ValueError, match="damaged"):
        read(header + "1 2 3")
    with pytest.raises(ValueError, match="yllcorner"):
        read(header.replace("yllcorner", "yllcenter") + "1 2 3 4")
    matrix = read("1,2\n3,4\n", layout="matrix")
    assert matrix.to_numpy().tolist() == [[0, 1, 1], [1, 1, 2], [0, 0, 3], [1, 0, 4]]


def test_missing_codes_are_announced_and_can_be_settled(read):
    text = "a,b,c\n-999,-9,-9\n2,-3,0\n3,4,9\n5,-9,-9\n8,-9,-9\n9,2,18\n"
    with pytest.warns(js.DataWarning, match="took -999 for a missing value in 1 row"):
        assert read(text).isna().sum().tolist() == [1, 0, 0]
    assert read(text, missing=[]).notna().all(axis=None)
    assert read(text, missing=-9.0).isna().sum().tolist() == [0, 3, 3]


@pytest.mark.parametrize(
    ("text", "flag", "options", "first"),
    [
        ("a;b\n1,022;1\n", "--decimal", {"decimal": ","}, 1.022),
        (
            "a,b\n01/02/2024,1\n",
            "--date-format",
            {"date_format": "%d/%m/%Y"},
            pd.Timestamp("2024-02-01"),
        ),
        ("a,b\n1,1\n2,1\n<5,1\n", "--missing", {"missing": "<5"}, 1),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, text, flag, options, first):
    with pytest.warns(js.DataWarning, match=flag):
        assert isinstance(read(text)["a"][0], str)
    assert read(text, **options)["a"][0] == first


def test_what_cannot_be_guessed_is_refused(read, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="--layout"):
        read(("1," * 11 + "1\n") * 3)
    with pytest.warns(js.DataWarning, match="--encoding"):
        read("łąka,b\n1,2\n", "cp1250")
    assert list(js.read_table(tmp_path / "file", encoding="cp1250")) == ["łąka", "b"]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        TABLE.to_excel(book, sheet_name="old", index=False)
        TABLE[:2].to_excel(book, sheet_name="new", index=False)
    with pytest.raises(ValueError, match="--sheet"):
        js.read_table(tmp_path / "book.xlsx")
    assert len(js.read_table(tmp_path / "book.xlsx", sheet="new")) == 2
    monkeypatch.setitem(LIMITS, "bytes", 5)
    with pytest.raises(ValueError, match="the limit is 5"):
        read("a,b\n1,2\n")


def test_several_missing_codes_in_one_column(read):
    with pytest.warns(js.DataWarning, match="took -9999|took -999 "):
        assert read("a,b\n-9999,1\n-999,1\n3,1\n0.5,1\n8,1\n")["a"].min() == 0.5


@pytest.mark.parametrize(
    "body", ["2019 yield\n1 2 3\n4 5 6\n", "v\n1 2 3 BH1\n4 5 6 BH2\n", "v\n1 2\n3\n4 5\n6\n"]
)
def test_gslib_as_it_is_found(read, body):
    assert read(f"title\n3\nx\ny\n{body}").to_numpy().tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_gslib_with_any_line_end(read, end):
    table = read(end.join(["title", "2", "east", "grade", "1 2", "4 5"]))
    assert table.to_dict("list") == {"east": [1, 4], "grade": [2, 5]}


def test_dates_in_every_spelling(read):
    compact = "day,v\n20231231,1\n20240101,2\n"
    assert read(compact, date_format="%Y%m%d")["day"].diff()[1] == pd.Timedelta(days=1)
    with pytest.warns(js.DataWarning, match="--date-format"):
        read(compact)
    with pytest.warns(js.DataWarning, match="1955 to 1971"):
        read("day,v\n31/12/55,1\n13/01/71,2\n")
    assert read("t,v\n13/01/2024 18:00,1\n14/01/2024,2\n")["t"].diff()[1] == pd.Timedelta(hours=6)
    assert read("t,v\n0 days 06:00:00,1\n1 days,2\n")["t"].diff()[1] == pd.Timedelta(hours=18)


def test_a_cell_means_the_same_in_every_format(tmp_path):
    table = pd.DataFrame({"a": [1.234, 2.5, 4.0], "b": ["1.234,5", "#DIV/0!", "2,5"]})
    table["c"] = np.float32([-999.9, 0.1, 0.2])
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    table.astype({"c": str}).astype({"c": float}).to_excel(tmp_path / "a.xlsx")
    table.set_axis([0, 1, 2]).to_parquet(tmp_path / "a.parquet", index=True)
    for path in tmp_path.iterdir():
        with pytest.warns(js.DataWarning, match="took -999.9"):
            found = js.read_table(path, decimal=",")
        assert list(found) == ["", "a", "b", "c"]
        expected = [[0, 1.234, 1234.5, np.nan], [1, 2.5, np.nan, 0.1], [2, 4, 2.5, 0.2]]
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "UTF8", "Latin1", "utf-16", "macintosh"])
def test_an_encoding_may_have_any_of_its_names(encoding, tmp_path):
    (tmp_path / "a.csv").write_text("x,µg\n1,2\n", encoding)
    assert list(js.read_table(tmp_path / "a.csv", encoding=encoding)) == ["x", "µg"]
