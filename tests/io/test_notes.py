"""Notes and units around a table change neither its names nor its rows."""

import pandas as pd
import pytest

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("error::jaxspec.DataWarning")

NAMES, BODY = "site,x,y,zinc\n", "A,1.5,2,30\nB,4,5,60\nC,7,9,20\n"
TABLE = {"site": ["A", "B", "C"], "x": [1.5, 4, 7], "y": [2, 5, 9], "zinc": [30, 60, 20]}


@pytest.fixture
def read(tmp_path):
    def from_text(text):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        return js.read_table(tmp_path / "a.csv").to_dict("list")

    return from_text


@pytest.mark.parametrize(
    "units",
    [
        ",[m],[m],[ppm]",
        "code,,(m),(mg)",
        "-,m,m,mg/kg",
        "Units,degrees_east,degrees_north,µg/L",
        "text,km,km,%",
        "name,years,days,K",
        ",east,north,\n,[m],[m],[ppm]",
        "TS,Deg,Deg,Volts\n,Smp,Smp,Avg",
        "#,m,m,ppm",
        "first,NA,NA,sand",
    ],
)
def test_units_are_not_names(read, units, tmp_path):
    assert read(f"{NAMES}{units}\n{BODY}") == TABLE
    cells = pd.read_csv(tmp_path / "a.csv", header=None, keep_default_na=False)
    cells.to_excel(tmp_path / "a.xlsx", header=False, index=False)
    assert js.read_table(tmp_path / "a.xlsx").to_dict("list") == TABLE


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "notes",
    [
        '" From the book "Soil, Rock, and Water",   "\n" 2005.  "',
        '"Never closed',
        '# Cores of 5" width,"as found',
        '"Two lines,\nin one cell"',
        "Taken on May 3, 2005, by Ann, Bo and Cy",
        "\n".join(f'"Note {k}, of many"' for k in range(20)),
        "\n".join(["Nobody reads this"] * 20),
    ],
    ids=range(7),
)
def test_notes_above_are_skipped(read, notes, separator):
    assert read(f"{notes}\n" + (NAMES + BODY).replace(",", separator)) == TABLE


@pytest.mark.parametrize(
    "above", ["Height,52.1,,\nOwner,Ann,,", ",Place,,Metal", "Soil,of,the,north"]
)
def test_padded_notes_are_skipped(read, above):
    assert read(f"{above}\n{NAMES}{BODY}") == TABLE


@pytest.mark.parametrize("below", ["Source: the lab", '"See "Soil", page 3"', "* not dried,,,"])
def test_notes_below_are_skipped(read, below):
    assert read(f"{NAMES}{BODY}\n{below}\n") == TABLE


def test_names_may_look_like_units(read):
    assert read("Soil survey\nm,s,g\n1,2,3\n") == {"m": [1], "s": [2], "g": [3]}
    assert list(read("Owner,Ann,\nm,s,g\n1,2,3\n")) == ["m", "s", "g"]


def test_a_stray_quote_loses_no_row(read):
    with pytest.raises(ValueError, match="line 3"):
        read(NAMES + BODY.replace("B", '"B'))
    assert read('x,note\n1,"5 inch\n2,"two\nlines"\n3,c\n')["x"] == [1, 2, 3]


@pytest.mark.parametrize("line", ["North field,3", "North field;3;4;5"])
def test_a_damaged_last_row_is_no_note(read, line):
    with pytest.raises(ValueError, match="line 5"):
        read(f"{NAMES}{BODY}{line}")
