// JSON that is known by its shape: Google's location history, and OGC Moving Features.
import { isObject, type JsonObject } from "./leaves.js";
import { pointInCell } from "./shapes.js";

const objectsIn = (value: unknown): JsonObject[] => [value].flat().filter(isObject);
const scalarsOf = (record: JsonObject): JsonObject =>
  Object.fromEntries(Object.entries(record).filter(([, value]) => typeof value !== "object"));

/** Some exports wrote negative coordinates without their sign. */
const fromE7 = (value: unknown): unknown => (typeof value === "number" ? (value | 0) / 1e7 : value);

function placeE7({ latitudeE7, longitudeE7, latE7, lngE7 }: JsonObject): JsonObject {
  return { lon: fromE7(longitudeE7 ?? lngE7), lat: fromE7(latitudeE7 ?? latE7) };
}

/** An entry of Records.json. */
function googleRecord(record: JsonObject): JsonObject[] {
  const { latitudeE7: _lat, longitudeE7: _lon, timestamp, timestampMs, velocity, heading, deviceTag, ...rest } = record;
  const fix = { id: deviceTag, t: timestamp ?? timestampMs, ...placeE7(record) };
  return [{ ...fix, speed: velocity, heading, props: scalarsOf(rest) }];
}

function placeOf(text: unknown): JsonObject {
  const point = pointInCell(String(text), false);
  return { lon: point?.lon, lat: point?.lat };
}

/** Only its path was measured. Its visits and activities are Google's guesses, and overlap that. */
function timelineSegment({ timelinePath, startTime }: JsonObject): JsonObject[] {
  return objectsIn(timelinePath).map(({ point, time, durationMinutesOffsetFromStartTime: minutes }) => ({
    t: time ?? new Date(Date.parse(String(startTime)) + 60_000 * Number(minutes)),
    ...placeOf(point),
  }));
}

function* timeline({ semanticSegments, rawSignals }: JsonObject): Generator<JsonObject> {
  for (const { position } of objectsIn(rawSignals)) {
    if (!isObject(position)) continue;
    const {
      LatLng,
      timestamp,
      speedMetersPerSecond,
      accuracyMeters: accuracy,
      altitudeMeters: altitude,
      source,
    } = position;
    yield { t: timestamp, ...placeOf(LatLng), speed: speedMetersPerSecond, props: { accuracy, altitude, source } };
  }
  for (const segment of objectsIn(semanticSegments)) yield* timelineSegment(segment);
}

/** The monthly files of older exports, which have little but the ends of each visit and journey. */
function* semanticHistory({ timelineObjects }: JsonObject): Generator<JsonObject> {
  for (const { placeVisit, activitySegment } of objectsIn(timelineObjects)) {
    const [{ location, startLocation = location, endLocation = location, duration, simplifiedRawPath } = {}] =
      objectsIn(placeVisit ?? activitySegment);
    const [span = {}] = objectsIn(duration);
    const ends = [
      ...objectsIn(startLocation).map((place) => ({
        ...place,
        timestamp: span.startTimestamp ?? span.startTimestampMs,
      })),
      ...objectsIn(endLocation).map((place) => ({ ...place, timestamp: span.endTimestamp ?? span.endTimestampMs })),
    ];
    for (const point of [...objectsIn(objectsIn(simplifiedRawPath)[0]?.points), ...ends] as JsonObject[])
      if (placeE7(point).lon !== undefined) yield { t: point.timestamp ?? point.timestampMs, ...placeE7(point) };
  }
}

function* movingFeature({
  id,
  properties,
  temporalGeometry,
  temporalProperties,
}: JsonObject): Generator<JsonObject | string> {
  const [whole = {}] = objectsIn(temporalGeometry);
  const own = isObject(properties) ? scalarsOf(properties) : {};
  const propsAt = new Map<unknown, JsonObject>();
  for (const { datetimes, ...series } of objectsIn(temporalProperties))
    for (const [name, one] of Object.entries(series))
      for (const [i, value] of [isObject(one) ? (one.values ?? []) : []].flat().entries()) {
        const time = (datetimes as unknown[] | undefined)?.[i];
        propsAt.set(time, { ...propsAt.get(time), [name]: value });
      }
  for (const { type, datetimes, coordinates } of objectsIn(whole.prisms ?? whole.members ?? whole)) {
    if (
      type !== "MovingPoint" ||
      !Array.isArray(datetimes) ||
      !Array.isArray(coordinates) ||
      datetimes.length !== coordinates.length
    ) {
      yield "an MF-JSON feature is a track only as a MovingPoint, with as many datetimes as coordinates";
      continue;
    }
    for (const [i, t] of datetimes.entries()) {
      const [lon, lat, altitude] = Array.isArray(coordinates[i]) ? coordinates[i] : [];
      yield { id: id ?? own.id ?? own.name, t, lon, lat, props: { ...own, altitude, ...propsAt.get(t) } };
    }
  }
}

/** Gives fixes under our own names, with speeds in m/s; or a text, for what is wrong with one. */
type Dialect = (record: JsonObject) => Iterable<JsonObject | string>;

export function dialectOf(record: JsonObject): Dialect | undefined {
  if ("latitudeE7" in record && !("lat" in record || "latitude" in record)) return googleRecord;
  if (Array.isArray(record.semanticSegments) || Array.isArray(record.rawSignals)) return timeline;
  if (Array.isArray(record.timelineObjects)) return semanticHistory;
  if (isObject(record.temporalGeometry)) return movingFeature;
  const isSegment = "startTime" in record && "endTime" in record && !("lat" in record || "latitude" in record);
  const hasGuess = (member: unknown): boolean => isObject(member) && "topCandidate" in member;
  return isSegment && (record.timelinePath || record.timelineMemory || hasGuess(record.visit ?? record.activity))
    ? timelineSegment
    : undefined;
}

export function isOwnDialect(record: JsonObject): boolean {
  return dialectOf(record) !== undefined;
}
