"""MovingPandas' trips, stops and distances of a CSV file with the columns id, t, lon and lat."""

import sys
from datetime import timedelta
from pathlib import Path

from inputs import answer, given


def movingpandas():
    import movingpandas as mpd
    import pandas as pd

    job, table = given("job"), pd.read_csv(Path(sys.argv[2]) / "fixes.csv", dtype={"id": str})
    table["t"] = pd.to_datetime(table["t"], unit="ms")
    tracks = mpd.TrajectoryCollection(table, "id", t="t", x="lon", y="lat", crs="EPSG:4326")
    trips = mpd.ObservationGapSplitter(tracks).split(gap=timedelta(milliseconds=job["maxGap"]))
    least = timedelta(milliseconds=job["minDuration"])
    stops = mpd.TrajectoryStopDetector(tracks).get_stop_time_ranges(max_diameter=2 * job["radius"], min_duration=least)
    return {
        "trips": len(trips),
        "tripMs": sum(trip.get_duration().total_seconds() for trip in trips) * 1000,
        "metres": sum(trip.get_length() for trip in trips),
        "stays": len(stops),
        "stayMs": sum((stop.t_n - stop.t_0).total_seconds() for stop in stops) * 1000,
    }


answer(globals())
