import { isObject, type JsonObject } from "./leaves.js";

/** Each vertex of a line with its time, from wherever the usual converters put those. */
export function timedLine(
  type: unknown,
  coordinates: unknown,
  properties: JsonObject,
): [position: unknown, time: unknown][] | undefined {
  if (!Array.isArray(coordinates) || (type !== "LineString" && type !== "MultiLineString")) return undefined;
  const positions = type === "LineString" ? coordinates : coordinates.flat();
  const { coordTimes, times, timestamps, time, datetimes, coordinateProperties: byVertex } = properties;
  const listed = [
    coordTimes,
    isObject(byVertex) && (byVertex.times ?? byVertex.time),
    times,
    timestamps,
    time,
    datetimes,
  ].find(Array.isArray);
  const all = listed?.flat() ?? positions.flatMap((position) => position?.[3] ?? []);
  return all.length === positions.length && all.length > 0
    ? positions.map((position, i) => [position, all[i]])
    : undefined;
}
