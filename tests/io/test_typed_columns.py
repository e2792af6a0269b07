"""A column that a file holds as numbers keeps its values exactly."""

from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxspec as js
from jaxspec.io.table import Table

pytestmark = pytest.mark.filterwarnings("error::jaxspec.DataWarning")

IDS = [617700169958293503, None, 617700169958293505]
PLACES = gpd.points_from_xy([1, 2, 3], [4, 5, 7], crs=28992)


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_comma_in_another_column_changes_no_decimal(decimal, tmp_path):
    zinc = [Decimal("1.250"), None, Decimal("-3.000"), Decimal("1E-9")]
    columns = {"a": zinc, "b": [*zinc[:3], Decimal("2.500")], "depth": ["0,5", "1,5", "2", "3"]}
    parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    table = js.read_table(tmp_path / "a.parquet", decimal=decimal)
    expected = [[1.25, np.nan, -3, 1e-9], [1.25, np.nan, -3, 2.5], [0.5, 1.5, 2, 3]]
    np.testing.assert_array_equal(table.T, expected)


def save_ids(path):
    table = pd.DataFrame({"id": pd.array(IDS, "Int64"), "count": pd.array([1, 2, None], "Int64")})
    if path.suffix == ".csv":
        table.to_csv(path, index=False)
    elif path.suffix == ".xlsx":
        table.astype({"id": "string"}).to_excel(path, index=False)
    elif path.suffix == ".parquet":
        kind = pa.decimal128(38, 10) if path.stem == "decimal" else pa.uint64()
        parquet.write_table(pa.table({"id": pa.array(IDS, kind), "count": [1, 2, None]}), path)
    else:
        gpd.GeoDataFrame(table, geometry=PLACES).to_file(path)


@pytest.mark.parametrize(
    "name", ["a.csv", "a.xlsx", "a.parquet", "decimal.parquet", "a.gpkg", "a.geojson", "a.shp"]
)
def test_long_ids_stay_exact_labels(name, tmp_path):
    save_ids(path := tmp_path / name)
    table = js.read_table(path)
    assert table["id"].fillna("").tolist() == [str(each or "") for each in IDS]
    np.testing.assert_array_equal(table["count"], [1, 2, np.nan])
    assert Table.read(path).is_text("id") and not Table.read(path).is_text("count")


def test_large_measurements_stay_numbers(tmp_path):
    table = pd.DataFrame({"cells": [1e18, 3e18, 2e18], "microseconds": 10**15 + np.arange(3)})
    table.to_parquet(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(js.read_table(tmp_path / "a.parquet"), table.astype(float))


def test_geoparquet_gives_its_points_its_index_and_its_crs(tmp_path):
    points = gpd.GeoDataFrame({"id": pd.array(IDS, "Int64"), "geom": PLACES}, geometry="geom")
    points.index = pd.Index(list("abc"), name="site")
    points.to_parquet(tmp_path / "a.parquet", write_covering_bbox=True)
    table = js.read_table(tmp_path / "a.parquet")
    assert list(table) == ["id", "x", "y", "site"] and "Amersfoort" in table.attrs["crs"]
    assert table.iloc[2].tolist() == [str(IDS[2]), 3, 7, "c"]
