from typing import Any

import pyarrow as pa


def is_table(value: Any) -> bool:
    return hasattr(value, "__arrow_c_stream__") or hasattr(value, "iloc")


def to_arrow(frame: Any) -> pa.Table:
    """A pandas or GeoPandas frame, or anything that speaks Arrow. An index that has a name becomes a column."""
    if not hasattr(frame, "iloc"):
        return frame if isinstance(frame, pa.Table) else pa.table(frame)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    if getattr(frame, "active_geometry_name", None) is None:
        return pa.Table.from_pandas(frame, preserve_index=False)
    return pa.table(in_wgs84(frame).to_arrow(index=False))


def in_wgs84(frame: Any) -> Any:
    return frame if frame.crs is None else frame.to_crs(4326)


def to_ipc(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def to_geopandas(table: pa.Table) -> Any:
    """A result as a GeoDataFrame: with its geometry if it has any, and else with points from `lon` and `lat`."""
    import geopandas

    if any((field.metadata or {}).get(b"ARROW:extension:name") == b"geoarrow.wkb" for field in table.schema):
        return geopandas.GeoDataFrame.from_arrow(table).set_crs(4326, allow_override=True)
    if "lon" not in table.column_names:
        raise ValueError('these rows have no place; for visits and joins, add include=["geometry"] to the query')
    frame = table.to_pandas()
    return geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(frame["lon"], frame["lat"]), crs=4326)
