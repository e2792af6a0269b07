"""A new table takes the kinds, levels, types and CRS of the fitted one, in any library."""

import datetime
import hashlib

import geopandas as gpd
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxspec as js
from jaxspec.data.levels import label_numbers
from jaxspec.data.schema import Schema

pytestmark = pytest.mark.filterwarnings("error::jaxspec.DataWarning")

LONG = 617700169958293503
NOONS = pd.date_range("2024-03-30 12:00", periods=3, tz="Europe/Paris")


def conformed(fitted, new, **options):
    schema = Schema.of(pd.DataFrame({"a": fitted}), **options)
    return schema.conform(pd.DataFrame({"a": new}))["a"]


def test_what_is_recorded():
    table = pd.DataFrame(
        {
            "n": [3, 1, 2],
            "tag": pd.Categorical([LONG, LONG + 1, LONG]),
            "day": pd.to_datetime([None, "1970-01-02", "1970-01-05"]),
            "noon": NOONS.insert(0, pd.NaT)[:3],
            "age": pd.to_timedelta([12, 24, 48], "h"),
        }
    )
    n, tag, day, noon, age = Schema.of(table).columns.values()
    assert (n.kind, n.range) == ("numbers", (1, 3))
    assert (tag.kind, tag.levels) == ("labels", (LONG, LONG + 1))
    assert (day.kind, day.range, day.zone) == ("dates", (1, 4), None)
    assert (noon.kind, str(noon.zone)) == ("dates with a time zone", "Europe/Paris")
    assert (age.kind, age.range) == ("durations", (0.5, 2))


def test_columns_come_in_the_fitted_order_with_the_new_index():
    schema = Schema.of(pd.DataFrame({"a": [1], "b": [2.0], "c": ["u"]}))
    new = pd.DataFrame({"c": ["U ", "u"], "other": 0, "a": [4.0, 5.0]}, ["s", "s"])
    assert_frame_equal(schema.conform(new), pd.DataFrame({"a": [4, 5], "c": "u"}, ["s", "s"]))


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        (["01", "02"], [2, 1], ["02", "01"]),
        (["01", "02"], [2.0, 3.0], ["02", "3"]),
        (["01", "1"], [1, "01"], ["1", "01"]),
        ([1, 2], ["02", " 1.0"], [2, 1]),
        (["Sandy loam", "clay"], ["SANDY  LOAM ", "peat"], ["Sandy loam", "peat"]),
        (["a", "A"], ["A", "a"], ["A", "a"]),
        (["argil\u00e9", "1"], ["argile\u0301", "１"], ["argil\u00e9", "1"]),
        (["True", "False"], [0.0, 1.0], ["False", "True"]),
        ([True, False], ["FALSE", "true"], [False, True]),
        (["2024-01-01", "2024-01-02"], pd.to_datetime(["2024-01-02"]), ["2024-01-02"]),
        ([LONG, LONG + 1], [str(LONG + 1), str(LONG)], [LONG + 1, LONG]),
        ([str(LONG), str(LONG + 1)], pd.array([LONG + 1], "Int64"), [str(LONG + 1)]),
    ],
)
@pytest.mark.parametrize("store", [list, pd.Categorical])
def test_a_label_is_its_level_however_it_is_spelled(fitted, new, expected, store):
    found = conformed(store(fitted), new, groups=["a"])
    assert found.tolist() == expected
    assert found.dtype.name == pd.Series(store(fitted)).dtype.name


def test_labels_that_may_be_lost_get_a_warning():
    with pytest.warns(js.DataWarning, match="No label in 'a' was seen"):
        conformed(["u", "v", "u"], ["p", "q"])
    with pytest.warns(js.DataWarning, match="No label in 'a' was seen"):
        conformed([1, 2], [3, 4], groups=["a"])
    with pytest.warns(js.DataWarning, match="took 'AB' for the level 'ab', but it could be 'Ab'"):
        conformed(["ab", "Ab"], ["AB"])
    for groups in ([], ["a"]):
        with pytest.warns(js.DataWarning, match="lost the last digits.* row 1"):
            conformed([LONG, 5], [5.0, float(LONG)], groups=groups)
    # One new group is usual, and so are new names for new rows.
    assert conformed(["u", "v", "u"], ["p", "p"]).tolist() == ["p", "p"]
    assert conformed(["s1", "s2"], ["s3", "s4"]).tolist() == ["s3", "s4"]


def test_a_categorical_keeps_its_codes():
    fitted = pd.Categorical(["high", "low"], ["low", "mid", "high"], ordered=True)
    found = conformed(fitted, pd.Categorical(["top", "High", None, "mid", " "]))
    assert found.cat.codes.tolist() == [3, 2, -1, 1, -1]
    assert found.cat.ordered


@pytest.mark.parametrize(
    ("fitted", "new", "expected"),
    [
        ([1, 2], [3.0], [3]),
        ([1, 2], [3.5], [3.5]),
        ([1, 2], [3, np.nan], [3, np.nan]),
        (np.array([1, 2], "uint8"), [300], [300]),
        ([1.5], pd.array([3, None], "Int64"), [3, np.nan]),
        ([1.5], pd.Categorical([3, 4]), [3.0, 4.0]),
        ([1.5], ["2.5", " ", None], [2.5, np.nan, np.nan]),
        (pd.array([1, None], "Int64"), [3, np.nan], pd.array([3, None], "Int64")),
        ([True, False], [0, 1], [False, True]),
        ([True, False], ["yes", "No"], [True, False]),
        ([True, False], [1, np.nan], [1, np.nan]),
        (NOONS, NOONS.tz_convert("Asia/Tokyo"), NOONS),
        (NOONS, ["2024-03-31T10:00Z"], NOONS[1:2]),
        (NOONS, [None], pd.DatetimeIndex([None], dtype=NOONS.dtype)),
        (
            NOONS.tz_localize(None),
            [datetime.datetime(2024, 3, 30, 12)],
            NOONS.tz_localize(None)[:1],
        ),
    ],
)
def test_the_fitted_type_is_kept_where_the_values_allow(fitted, new, expected):
    assert_frame_equal(conformed(fitted, new).to_frame(), pd.DataFrame({"a": expected}))


@pytest.mark.parametrize(
    ("fitted", "new", "message"),
    [
        (NOONS.tz_localize(None), [2022], "'a' holds numbers, but was fitted with dates"),
        (NOONS.tz_localize(None), [19_813], "'a' holds numbers, but was fitted with dates"),
        ([2021, 2022], NOONS.date, "'a' holds dates, but was fitted with numbers"),
        (pd.to_timedelta([1], "D"), [1], "'a' holds numbers, but was fitted with durations"),
        (NOONS, NOONS.tz_localize(None), "'a'.* time zone to both"),
        (NOONS.tz_localize(None), NOONS.insert(0, pd.NaT), "'a'.* time zone to both"),
        ([1.5], pd.Series(["2", "deep"], [7, 8]), r"'a'.*'deep', in row 1 \(.*index 8\)"),
        (NOONS.date, ["2024-01-01", "soon"], "'a' needs dates.*'soon', in row 1"),
    ],
)
def test_another_kind_is_refused_by_name(fitted, new, message):
    with pytest.raises(ValueError, match=message):
        conformed(fitted, new)


AWKWARD = [
    [[1, 2], [3]],
    [{"k": 1}, None],
    [None, None],
    [np.nan, np.nan],
    ["see below", 4],
    [datetime.date(2024, 1, 1), "later"],
    [1j, 2j],
]


@pytest.mark.parametrize("fitted", AWKWARD, ids=str)
@pytest.mark.filterwarnings("ignore::jaxspec.DataWarning")
def test_an_awkward_column_passes(fitted):
    for new in [*AWKWARD, [1.5, 2.5], ["u", "v"]]:
        found = conformed(fitted, new)
        assert found.isna().tolist() == pd.Series(new).isna().tolist()


def test_polars_comes_back_with_its_types_and_codes():
    fitted = pl.DataFrame(
        {
            "grade": pl.Series(["high", "low"], dtype=pl.Enum(["low", "mid", "high"])),
            "farm": pl.Series(["u", "v"], dtype=pl.Categorical),
            "tag": [LONG, None],
            "n": pl.Series([1, 2], dtype=pl.UInt8),
            "day": [datetime.date(2024, 1, 1), None],
            "noon": pl.Series(NOONS[:2]),
            "wet": [True, None],
            "hauls": [[1, 2], [3]],
            "note": pl.Series([None, None], dtype=pl.String),
        }
    )
    schema = Schema.of(fitted)
    back = schema.native(schema.conform(fitted[::-1]))
    assert back.schema == fitted.schema and back.equals(fitted[::-1])
    assert schema.native(schema.conform(fitted[1:])).schema == fitted.schema
    new = pd.DataFrame({"grade": ["Mid", "top"], "n": [3.0, 4.0]})
    both = pd.concat([schema.conform(table) for table in (fitted, new)], ignore_index=True)
    back = schema.native(both)
    assert back["grade"].to_physical().to_list() == [2, 0, 1, 3]
    assert back["tag"].to_list() == [LONG, None, None, None]
    assert back.drop("grade").schema == fitted.drop("grade").schema


def test_a_dict_comes_back_with_its_arrays_and_constants():
    fitted = {
        "x": jnp.arange(6.0).reshape(3, 2),
        "soil": np.array(["u", "v", "u"]),
        "farm": pd.Categorical(["b", "a", "b"], ["b", "a"]),
        "knots": np.arange(5),
        "count": 2,
    }
    schema = Schema.of(fitted)
    new = {"farm": ["A"], "soil": "V", "x": np.array([[7.0, 8.0]]), "knots": np.arange(5)}
    back = schema.native(schema.conform(new))
    assert list(back) == list(fitted) and (back["count"], len(back["knots"])) == (2, 5)
    assert isinstance(back["x"], jnp.ndarray) and back["x"].tolist() == [[7, 8]]
    assert (back["soil"].dtype.kind, back["soil"].tolist()) == ("U", ["v"])
    assert back["farm"].codes.tolist() == [1]


def test_points_come_back_in_the_fitted_crs():
    east, north = np.array([[4.1e5, 4.6e5], [5.5e6, 5.6e6]])
    points = gpd.points_from_xy(east, north, crs=32631)
    fitted = gpd.GeoDataFrame({"x": east, "y": north, "shape": points}, geometry="shape")
    lon, lat = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(east, north)
    new = gpd.GeoDataFrame({"shape": gpd.points_from_xy(lon, lat, crs=4326)}, geometry="shape")
    schema = Schema.of(fitted)
    for table in (new, new.assign(x=lon, y=lat)):
        back = schema.native(schema.conform(table))
        assert back.crs == fitted.crs
        assert_allclose([back["x"], back.geometry.x, back["y"]], [east, east, north])


def test_the_numbers_of_labels():
    digest = int(hashlib.sha256(b"Ann").hexdigest(), 16)
    expected = [2**51 + digest % 2**51, 7, 2.5, 1, np.nan, np.nan, 2]
    labels = ["Ann", 7, 2.5, True, None, " ", datetime.date(1970, 1, 3)]
    assert_array_equal(label_numbers(labels), expected)
    ids = LONG + np.arange(3)
    stored = [ids, ids.tolist(), pd.Categorical(ids), pl.Series(ids), ids.astype(str)]
    numbers = np.array([*map(label_numbers, stored)])
    assert len(np.unique(numbers)) == 3 and (numbers == numbers[0]).all()
