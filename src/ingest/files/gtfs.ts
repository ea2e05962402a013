import protobuf from "protobufjs";
import { ensureHeap } from "../../indexes/heap.js";
import { badRequest, messageOf } from "../../protocol/errors.js";
import type { JsonObject } from "../leaves.js";

/** The fields of GTFS-Realtime that bear on where vehicles are. */
const { root } = protobuf.parse(`
  syntax = "proto2";
  message Feed { optional Header header = 1; repeated Entity entity = 2; }
  message Header { optional uint64 timestamp = 3; }
  message Entity { optional string id = 1; optional Report report = 4; }
  message Report {
    optional Trip trip = 1; optional Position position = 2; optional uint64 timestamp = 5;
    optional string stop = 7; optional Vehicle vehicle = 8;
  }
  message Trip { optional string id = 1; optional string route = 5; optional uint32 direction = 6; }
  message Position { optional float lat = 1; optional float lon = 2; optional float bearing = 3; optional float speed = 5; }
  message Vehicle { optional string id = 1; optional string label = 2; }
`);

interface Report {
  trip?: { id?: string; route?: string; direction?: number };
  position?: { lat?: number; lon?: number; bearing?: number; speed?: number };
  timestamp?: number;
  stop?: string;
  vehicle?: { id?: string; label?: string };
}

/** The vehicle positions of a feed, as records. */
export function readGtfsFeed(bytes: Buffer): JsonObject[] {
  // An empty entity takes two bytes, and becomes two objects.
  ensureHeap(64 * bytes.length);
  const Feed = root.lookupType("Feed");
  let feed: { header?: { timestamp?: number }; entity?: { id?: string; report?: Report }[] };
  try {
    feed = Feed.toObject(Feed.decode(bytes), { longs: Number });
  } catch (error) {
    throw badRequest(`the GTFS-Realtime feed cannot be read: ${messageOf(error)}`);
  }
  const records = (feed.entity ?? []).flatMap(({ id, report }) => {
    if (!report?.position) return [];
    const { trip, position, timestamp, stop, vehicle } = report;
    const props = {
      route_id: trip?.route,
      trip_id: trip?.id,
      direction_id: trip?.direction,
      stop_id: stop,
      label: vehicle?.label,
    };
    const { lon, lat, speed, bearing: heading } = position;
    return {
      id: vehicle?.id || vehicle?.label || id,
      t: timestamp || feed.header?.timestamp,
      lon,
      lat,
      speed,
      heading,
      props,
    };
  });
  if (records.length === 0 && feed.entity?.length)
    throw badRequest("the GTFS-Realtime feed has no vehicle positions; is it the feed of trip updates or alerts?");
  return records;
}
