import itertools
import json
import re
import socket
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import geopandas
import pandas as pd
import pyarrow as pa
import pytest
from conftest import ROOT, T0, TOKEN, box

import wakeline
from wakeline import _writes

START = datetime(2026, 1, 1, tzinfo=timezone.utc)


def drive(name, lons, first=0):
    return [{"id": name, "t": T0 + 1000 * (first + i), "lon": lon, "lat": 50.5} for i, lon in enumerate(lons)]


def test_a_frame_comes_back_with_its_types(db):
    frame = pd.DataFrame(
        {
            "vehicle_id": [7, 7, 8],
            "time": pd.date_range(START, periods=3, freq="min"),
            "lon": [9.5, 10.5, 200],
            "lat": 50.5,
            "speed": [1.5, float("nan"), 2],
            "route": pd.Categorical(["a", "b", "a"]),
            "stop": [550, 551, 552],
        }
    ).set_index("time")
    result = db.ingest("vans", frame)
    assert (result["accepted"], [error["index"] for error in result["errors"]]) == (2, [2])
    table = db.query(type="fixes", fleet="vans", from_=START)
    assert table.schema.field("stop").type == pa.int64()
    assert table.to_pylist()[1] == {
        **{"id": "7", "t": START + timedelta(minutes=1), "lon": 10.5, "lat": 50.5},
        **{"speed": None, "route": "b", "stop": 551},
    }
    assert [row["props"]["stop"] for row in db.stream({"type": "fixes", "fleet": "vans"})] == [550, 551]


def test_a_large_table_goes_in_parts_and_errors_keep_their_rows(db):
    count = 60_000
    lat = [50.0] * (count - 1) + [99.0]
    result = db.ingest("vans", pa.table({"id": ["a"] * count, "t": range(T0, T0 + count), "lon": lat, "lat": lat}))
    assert (result["accepted"], result["errors"][0]["index"]) == (count - 1, count - 1)
    assert db.query(type="fixes", fleet="vans", count=True).to_pylist() == [{"rows": count - 1}]


def test_row_numbers_go_on_from_write_to_write(db, monkeypatch):
    monkeypatch.setattr(_writes, "ROWS_PER_WRITE", 2)
    rows = [{"id": "same", "t": T0, "lon": lon, "lat": 50} for lon in (1, 2, 3)]
    for fleet, fixes in {"dicts": rows, "frame": pd.DataFrame(rows)}.items():
        db.ingest(fleet, fixes, columns="id:@row")
        assert db.query(type="fixes", fleet=fleet)["id"].to_pylist() == ["1", "2", "3"]


def test_a_fix_without_a_time_is_stored_once_however_often_it_is_sent(db):
    place = {"lon": 1, "lat": 1}
    point = {"type": "Feature", "id": "c", "geometry": {"type": "Point", "coordinates": [1, 1]}, "properties": None}
    fixes = [{"id": "a", **place, "status": "free"}, {"id": "b", **place, "gps": {"Fix Time": T0 // 1000}}, point]
    [(_, body)] = _writes.bodies(fixes, "")
    assert [db.ingest("vans", json.loads(body), time_unit="s")["accepted"] for _ in range(2)] == [3, 0]
    assert [row["t"] == T0 for row in db.stream(type="fixes", fleet="vans")] == [False, True, False]
    keys = ["position.timestamp", "GPS time (UTC)"]
    db.ingest("named", [{"id": key, key: T0, **place} for key in keys], columns={"id": "id"})
    assert [row["t"] for row in db.stream(type="fixes", fleet="named")] == [T0, T0]
    [names] = re.findall(r"^\| `t` +\| (t, .*?) +\|", (ROOT / "docs/inputs.md").read_text(), re.M)
    assert set(names.split(", ")) == _writes.TIME_NAMES


def test_a_server_that_is_down_or_frozen_is_passed_over(server, db):
    db.put_watch("w", fleet="vans", where={"status": "free"})
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        address = f"127.0.0.1:{frozen.getsockname()[1]}"
        with wakeline.connect([address, server.url], token=TOKEN, timeout=0.5) as both:
            assert both.list_watches()[0]["name"] == "w"
    with wakeline.connect([address, server.url], token=TOKEN) as both, both.subscribe("w") as events:
        db.ingest("vans", {"id": "a", "lon": 1, "lat": 1, "status": "free"})
        assert next(events)["type"] == "enter"


def test_geopandas_both_ways(db):
    fixes = pd.DataFrame(drive("a", [9.5, 10.5, 11.5]))
    points = geopandas.GeoDataFrame(
        fixes[["id", "t"]], geometry=geopandas.points_from_xy(fixes.lon, fixes.lat), crs=4326
    )
    db.ingest("vans", points.to_crs(3857))
    zones = geopandas.GeoDataFrame.from_features([box("", 10, 50, 11, 51, name="yard")], crs=4326)
    db.put_features("zones", zones.to_crs(25832), id_property="name")
    assert wakeline.to_geopandas(db.query(type="fixes", fleet="vans")).geometry.x.tolist() == [9.5, 10.5, 11.5]
    trips = wakeline.to_geopandas(db.query(type="trips", fleet="vans", max_gap=timedelta(minutes=1)))
    assert (trips.geom_type[0], trips.crs.to_epsg(), trips.fixes[0]) == ("LineString", 4326, 3)
    visits = wakeline.to_geopandas(db.query(type="visits", fleet="vans", layer="zones", include=["geometry"]))
    assert (visits.feature[0], visits.geom_type[0]) == ("yard", "Polygon")


def test_a_subscription_and_a_follower_go_on_across_a_crash(server, db):
    db.put_features("zones", [box("yard", 10, 50, 11, 51)])
    db.put_watch("w", fleet="vans", layer="zones")
    updates = db.follow(fleet="vans", every=10)
    with db.subscribe("w") as events:
        db.ingest("vans", drive("a", [9.5, 10.5]))
        assert next(events)["type"] == "enter"
        assert next(updates)["set"][0]["lon"] == 10.5
        server.kill()
        server.start()
        db.ingest("vans", drive("a", [11.5, 10.5], first=2))
        assert [event["type"] for event in itertools.islice(events, 2)] == ["leave", "enter"]
        assert next(updates)["reset"]
        assert events.cursor == db.get_events("w")["cursor"]
    assert list(events) == []
    updates.close()


def test_the_other_methods(db):
    db.put_fleet("vans", max_speed=1e6)
    db.ingest("vans", drive("a/..", [1, 2, 3]) + drive("..", [1]))
    db.set_props("vans", "a/..", {"status": "free"})
    db.delete_fixes("vans", "a/..", to=START + timedelta(seconds=1))
    db.delete_object("vans", "..")
    assert [(fleet["fixes"], fleet["maxSpeed"]) for fleet in db.list_fleets()] == [(3, 1e6)]
    db.put_features("zones", [box("x", 1, 1, 2, 2), box("y", 1, 1, 2, 2)])
    db.put_features("zones", [box("y", 1, 1, 2, 2), box("z", 1, 1, 2, 2)], replace=True)
    db.delete_feature("zones", "z")
    assert [feature["id"] for feature in db.get_features("zones")["features"]] == ["y"]
    assert [len(db.get_features("zones", features=ids)["features"]) for ids in (["x", "y"], ["x"], [])] == [1, 0, 0]
    db.put_watch("w", {"fleet": "vans", "layer": "zones"})
    db.update_watch("w", dwell=timedelta(minutes=1))
    db.put_sink("s", watch="w", url="http://127.0.0.1:9/")
    assert (db.list_watches()[0]["dwell"], db.list_sinks()[0]["name"]) == (60_000, "s")
    for delete, name in [
        (db.delete_sink, "s"),
        (db.delete_watch, "w"),
        (db.delete_layer, "zones"),
        (db.delete_fleet, "vans"),
    ]:
        delete(name)
    assert db.list_sinks() + db.list_watches() + db.list_layers() + db.list_fleets() == []


def test_errors_and_warnings(server, db):
    for call, code in [
        (lambda: db.query(type="fixes", fleet="none"), "not_found"),
        (lambda: wakeline.connect([server.url] * 3, token=TOKEN).promote(), "bad_request"),
        (lambda: db.subscribe("none"), "not_found"),
        (lambda: db.ingest("vans", {"id": "a", "lon": 500, "lat": 1}), "bad_request"),
        (lambda: wakeline.connect(server.url, token="wrong").subscribe("w"), "unauthorized"),
        (lambda: wakeline.connect("127.0.0.1:9", patience=0).list_fleets(), "unavailable"),
    ]:
        with pytest.raises(wakeline.WakelineError) as caught:
            call()
        assert caught.value.code == code
    db.ingest("vans", drive("a", [1]))
    with pytest.warns(wakeline.WakelineWarning, match="stopRadius"):
        db.query(type="trips", fleet="vans", stop_radius=5)


def test_the_manual(server):
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/python.md").read_text(), re.M | re.S))
    local = code.replace('"http://localhost:7420"', f'"{server.url}", token="{TOKEN}"')
    run = subprocess.run(
        [sys.executable, "-c", local], cwd=ROOT / "python/src", capture_output=True, text=True, timeout=60
    )
    assert "enter van-7 hq" in run.stdout, run.stderr


def test_it_installs_from_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is no checkout")
    source = f"git+{ROOT.as_uri()}#subdirectory=python"
    flags = ["--quiet", "--no-deps", "--no-build-isolation", "--target", tmp_path]
    subprocess.run([sys.executable, "-m", "pip", "install", *flags, source], check=True)
    assert (tmp_path / "wakeline/py.typed").exists()


def test_the_public_names_may_only_grow():
    assert set(wakeline.__all__) >= {
        "Database",
        "Subscription",
        "WakelineError",
        "WakelineWarning",
        "connect",
        "to_geopandas",
    }
    methods = """ingest query stream subscribe follow put_features get_features delete_feature put_watch
        update_watch get_events list_fleets list_layers list_watches list_sinks put_fleet set_props put_sink
        delete_sink delete_fleet delete_layer delete_watch delete_object delete_fixes promote close"""
    assert [name for name in methods.split() if not hasattr(wakeline.Database, name)] == []
