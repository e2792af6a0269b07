"""Every sample in a file is read, and nothing else is."""

import numpy as np
import pandas as pd
import pytest

import jaxspec as js
from jaxspec.data.table import Data

pytestmark = pytest.mark.filterwarnings("error::jaxspec.DataWarning", "error::DeprecationWarning")

NUMBERS = np.random.default_rng(0).random((30, 3)) * 2000 + [179_000, 330_000, 100]
TABLE = pd.DataFrame(NUMBERS.round(1), [f"S{k}" for k in range(30)], ["x", "y", "zinc"])


def row(label, values):
    return values.round(1).to_frame(label).T


SUMMED = {
    "total": [TABLE, row("Total", TABLE.sum())],
    "on top": [row("Summe", TABLE.sum()), TABLE],
    "no label": [TABLE, row("", TABLE.sum())],
    "one column": [TABLE, row("TOTAL:", TABLE[["zinc"]].sum())],
    "stale": [TABLE, row("Grand total", 1.3 * TABLE.sum())],
    "statistics": [TABLE, *(row(k, TABLE.agg(k)) for k in ("mean", "std", "min", "max", "count"))],
    "described": [TABLE, TABLE.describe().round(1)],
    "errors": [TABLE, row("Mean", TABLE.mean()), row("SE", TABLE.sem())],
    "a sum and a mean, without labels": [TABLE, row("", TABLE.sum()), row("", TABLE.mean())],
    "at both ends": [row("Total", TABLE.sum()), TABLE, row("Total", TABLE.sum())],
    "a maximum alone": [TABLE, row("Max", TABLE.max())],
    "a mean to whole numbers": [TABLE, row("Average", TABLE.mean().round())],
    "a total with the mean place": [TABLE, row("Total", TABLE.mean() * [1, 1, 30])],
    "under samples with the same names": [
        TABLE.rename({"S3": "Total", "S4": "Max", "S28": "Max", "S29": "N"}),
        *(row("Max", TABLE.max()), row("Total", TABLE.sum())),
    ],
    "a group of one": [
        *(TABLE[:1], row("Subtotal", TABLE[:1].sum())),
        *(TABLE[1:], row("Subtotal", TABLE[1:].sum())),
    ],
    "subtotals": [
        *(TABLE[:12], row("North total", TABLE[:12].sum())),
        *(TABLE[12:], row("South total", TABLE[12:].sum()), row("Total", TABLE.sum())),
    ],
}


@pytest.mark.parametrize("save", ["to_csv", "to_excel"])
@pytest.mark.parametrize("name", SUMMED)
def test_totals_are_not_samples(name, save, tmp_path):
    getattr(pd.concat(SUMMED[name]).rename_axis("site"), save)(tmp_path / "a.xlsx")
    with pytest.warns(js.DataWarning, match="totals"):
        found = js.read_table(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(found[["x", "y", "zinc"]], TABLE)


def test_a_total_is_found_in_a_long_table_and_under_a_coordinate(tmp_path):
    table = pd.concat([TABLE] * 50)
    text = table.to_csv(index=False) + f"Total,,{table['zinc'].sum():.0f}\n"
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(js.DataWarning, match="line 1502"):
        assert len(js.read_table(tmp_path / "a.csv")) == 1500


def test_a_total_is_refused_in_python_too():
    table = pd.concat(SUMMED["total"]).to_numpy()
    with pytest.raises(ValueError, match=r"row 30 .* totals"):
        Data.of(table[:, :2], table[:, 2])


@pytest.mark.parametrize(
    "names",
    [
        {"S29": "Total", "S0": "Max", "S7": "Mean Creek"},
        {"S0": "#1", "S1": "#2"},
        {name: f"Total {name}" for name in TABLE.index},
    ],
)
def test_a_sample_may_have_any_name(names, tmp_path):
    TABLE.rename(names).rename_axis("site").to_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(js.read_table(tmp_path / "a.csv")[["x", "y", "zinc"]], TABLE)


def surveys():
    """Tables whose ends, or centres, have extreme or average coordinates."""
    grid = pd.DataFrame(50 * np.indices((7, 7)).reshape(2, -1).T, columns=["x", "y"])
    values = np.random.default_rng(0).normal(100, 20, 49).round(1)
    yield grid.assign(z=values)
    yield grid.assign(z=np.r_[0, values[1:-1] > 100, 1])
    yield grid.assign(z=1.0, depth=np.r_[values[:-1], np.nan])
    yield grid.assign(z=grid["x"] + 2 * grid["y"])
    yield grid.assign(z=values).iloc[np.r_[:24, 25:49, 24]]
    yield pd.DataFrame({"day": pd.date_range("2020-01-01", periods=5), "z": [2, 9, 1, 4, 4]})


@pytest.mark.parametrize("name", ["Max", "Min", "Mean", "Median", "Total", "Sum", "N", "SD"])
def test_samples_at_the_ends_may_be_called_after_a_statistic(name, tmp_path):
    for table in surveys():
        for rows in (np.r_[0] if name == "Min" else np.r_[-1], np.r_[:3, -5:0]):
            names = np.full(len(table), "Ann", object)
            names[rows] = name
            table.assign(observer=names).to_csv(tmp_path / "a.csv", index=False)
            assert len(js.read_table(tmp_path / "a.csv")) == len(table)
            named = table.set_axis(names)
            assert len(Data.of(named.filter(["x", "y", "day"]), named["z"]).y) == len(table)


def test_a_level_may_be_the_sum_of_two_others(tmp_path):
    parts = TABLE.rename(columns={"zinc": "dissolved"}).assign(solid=TABLE["zinc"].to_numpy()[::-1])
    parts = parts.set_index(["x", "y"]).assign(total=lambda rows: rows.sum(axis=1))
    parts.stack().to_csv(tmp_path / "a.csv", header=["zinc"], index_label=["x", "y", "part"])
    assert len(js.read_table(tmp_path / "a.csv")) == 90


def test_a_first_sample_may_be_empty(tmp_path):
    (tmp_path / "a.csv").write_text("site,x,y,z\nA,NA,NA,NA\nB,1,2,3\n")
    assert js.read_table(tmp_path / "a.csv").iloc[-1].to_dict() == {
        "site": "B",
        "x": 1,
        "y": 2,
        "z": 3,
    }


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2001, 2003, name="year"),
        pd.MultiIndex.from_product([[2001, 2002], ["a"]], names=["year", "k"]),
    ],
)
def test_a_parquet_index_is_a_column(index, tmp_path):
    pd.DataFrame({"flow": [1.5, 2.5]}, index).to_parquet(tmp_path / "a.parquet")
    assert js.read_table(tmp_path / "a.parquet")["year"].tolist() == [2001, 2002]


@pytest.mark.parametrize("twin", ["SAND loam", "sand  loam", "sand\u00a0loam"])
def test_labels_that_are_nearly_alike_are_named(twin, tmp_path):
    table = TABLE.assign(soil=["sand loam", "clay"] * 14 + [twin] * 2)
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(
        js.DataWarning, match="'soil' has labels that differ only in case or spacing"
    ):
        js.read_table(tmp_path / "a.csv")
    with pytest.warns(js.DataWarning, match="differ only in case or spacing"):
        Data.of(table[["x", "y"]], table["zinc"], table["soil"])


def test_times_with_and_without_a_zone_do_not_mix(tmp_path):
    (tmp_path / "a.csv").write_text("t,v\n2024-01-01 12:00+01:00,1\n2024-01-02 12:00,2\n")
    with pytest.warns(js.DataWarning, match="to all, or to none"):
        assert js.read_table(tmp_path / "a.csv")["t"].dtype == object


@pytest.mark.parametrize("levels", ["N Y", "N P K Control", "S E W N", "media fina", "NE SE"])
def test_a_level_that_reads_like_a_statistic_is_kept(levels, tmp_path):
    east, north = np.meshgrid(*2 * [10.0 * np.arange(8)])
    table = pd.DataFrame({"x": east.ravel(), "y": north.ravel(), "z": np.resize(TABLE.zinc, 64)})
    table.assign(level=np.resize(levels.split(), 64)).to_csv(tmp_path / "a.csv", index=False)
    assert len(js.read_table(tmp_path / "a.csv")) == 64


@pytest.mark.parametrize("noon", ["14:00 UTC+02:00", "07:00:00 AM -05:00", "12:00Z", "14:00 GMT+2"])
def test_every_way_to_write_a_zone_gives_the_same_instant(noon, tmp_path):
    (tmp_path / "a.csv").write_text(f"t,v\n2024-01-13 {noon},1\n2024-01-14 {noon},2\n")
    assert js.read_table(tmp_path / "a.csv")["t"][0] == pd.Timestamp("2024-01-13 12:00Z")
