"""Results as GeoPandas, DuckDB and GDAL read them, and files as those write them."""

import json
import shutil
import subprocess
from datetime import datetime, time

import duckdb
import geopandas
import openpyxl
import pandas as pd
import pyarrow.feather
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely
from conftest import COMMAND, T0, box

FIXES = [
    {"id": "a", "t": T0 + 60_000 * i, "lon": lon, "lat": 50.5, "props": {"route": 550, "load": i / 2}}
    for i, lon in enumerate([9.5, 10.5, 11.5])
]
PLAIN = [{key: fix[key] for key in ("id", "t", "lon", "lat")} for fix in FIXES]


def run(query, *flags):
    done = subprocess.run(
        [*COMMAND, "run", json.dumps(query), "--format", "ndjson", *flags], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_results(server, db, tmp_path):
    db.put_features("zones", box("yard", 10, 50, 11, 51, gates=2, speed=5))
    db.put_watch("w", fleet="vans", layer="zones")
    db.ingest("vans", FIXES)

    def result(kind, form):
        query = json.dumps({"type": kind, "fleet": "vans"})
        return server.download("/v1/query", tmp_path / f"{kind}-{form}.parquet", q=query, format=form)

    fixes = result("fixes", "geoparquet")
    assert geopandas.read_parquet(fixes).geometry.x.tolist() == [9.5, 10.5, 11.5]
    types = duckdb.sql(f"select typeof(route), typeof(load), typeof(t) from '{fixes}'").fetchall()[0]
    assert (types[0], types[1], types[2][:9]) == ("BIGINT", "DOUBLE", "TIMESTAMP")
    assert geopandas.read_parquet(result("trips", "geoparquet")).geom_type.tolist() == ["LineString"]
    assert pq.read_schema(result("fixes", "parquet")).field("route").type == "double"
    layer = geopandas.read_parquet(server.download("/v1/layers/zones/features", tmp_path / "l", format="geoparquet"))
    assert layer.drop(columns="geometry").to_dict("records") == [{"id": "yard", "gates": 2, "speed": 5}]
    events = geopandas.read_parquet(server.download("/v1/watches/w/events", tmp_path / "e", format="geoparquet"))
    assert events["type"].tolist() == ["enter", "leave"]


@pytest.mark.skipif(not shutil.which("ogrinfo"), reason="GDAL is absent")
def test_ogrinfo_reads_a_query_by_its_address(server, db):
    db.ingest("vans", FIXES)
    url = f"{server.url}/v1/query?format=geojson&times=iso&q=%7B%22type%22:%22trips%22,%22fleet%22:%22vans%22%7D"
    header = ["--config", "GDAL_HTTP_HEADERS", f"Authorization: Bearer {server.flags[-1]}"]
    shown = subprocess.run(["ogrinfo", "-al", *header, url], capture_output=True, text=True, check=True).stdout
    assert all(
        text in shown for text in ["fixes: Integer", "start: DateTime", "LINESTRING (9.5 50.5,10.5 50.5,11.5 50.5)"]
    )


WRITERS = {
    "x.gpkg": lambda frame, path: frame.to_file(path),
    "x.fgb": lambda frame, path: frame.to_file(path),
    "x.shp": lambda frame, path: frame.astype({"t": str}).to_file(path),
    "native.parquet": lambda frame, path: frame.to_parquet(path, geometry_encoding="geoarrow"),
    "x.feather": lambda frame, path: pyarrow.feather.write_feather(pyarrow.table(frame.to_arrow()), path),
    "native.arrow": lambda frame, path: pyarrow.feather.write_feather(
        pyarrow.table(frame.to_arrow(geometry_encoding="geoarrow")), path, compression="zstd"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_tracks_and_fences_in_a_projected_system(name, tmp_path):
    table = pd.DataFrame(PLAIN).assign(t=lambda own: pd.to_datetime(own.t, unit="ms", utc=True))
    points = geopandas.GeoDataFrame(
        table[["id", "t"]], geometry=geopandas.points_from_xy(table.lon, table.lat), crs=4326
    )
    holed = shapely.box(9, 50, 11, 51).difference(shapely.box(9.4, 50.4, 9.6, 50.6))
    zones = geopandas.GeoDataFrame({"id": ["yard"], "t": "x"}, geometry=[shapely.MultiPolygon([holed])], crs=4326)
    for prefix, frame in [("vans-", points), ("zones-", zones)]:
        WRITERS[name](frame.to_crs(25832), tmp_path / (prefix + name))
    files = ["--fleet", f"vans={tmp_path}/vans-{name}", "--layer", f"zones={tmp_path}/zones-{name}"]
    [visit] = run({"type": "visits", "fleet": "vans", "layer": "zones"}, *files)
    assert (visit["id"], visit["feature"], visit["start"], visit["end"]) == ("a", "yard", T0 + 60_000, T0 + 120_000)


def test_a_workbook_with_a_cover_and_the_time_in_two_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Fleet report"])
    sheet = book.create_sheet("January")
    sheet.append(["Vehicle", "Date", "Time", "Longitude", "Latitude"])
    for minute, fix in enumerate(PLAIN):
        sheet.append(["a", datetime(2026, 1, 1), time(1, minute), fix["lon"], fix["lat"]])
    book.save(tmp_path / "x.xlsx")
    flags = ["--fleet", f"vans={tmp_path}/x.xlsx", "--timezone", "Europe/Berlin"]
    assert run({"type": "fixes", "fleet": "vans"}, *flags) == PLAIN


PLACES = {
    4267: (-71.1, 42.3),
    26710: (-122.3, 47.6),
    26706: (-149.9, 61.2),
    23032: (9.2, 48.8),
    31467: (9.2, 48.8),
    31370: (4.4, 50.8),
    4301: (139.7, 35.7),
    2100: (23.7, 38.0),
    2326: (114.2, 22.3),
    27700: (-0.1, 51.5),
    28992: (4.9, 52.4),
    21781: (8.5, 47.4),
    27572: (2.3, 48.9),
    7856: (151.2, -33.9),
    2263: (-74.0, 40.7),
}


def test_shapefiles_on_older_datums_land_where_proj_puts_them(tmp_path):
    for code, place in PLACES.items():
        geopandas.GeoDataFrame({"id": [code], "t": T0}, geometry=[shapely.Point(place)], crs=4326).to_crs(code).to_file(
            tmp_path / f"{code}.shp"
        )
    rows = run({"type": "fixes", "fleet": "f"}, "--fleet", f"f={tmp_path}")
    off = {
        row["id"]: pyproj.Geod(ellps="WGS84").inv(row["lon"], row["lat"], *PLACES[int(row["id"])])[2] for row in rows
    }
    assert len(off) == len(PLACES)
    assert {code: metres for code, metres in off.items() if metres > 10} == {}
