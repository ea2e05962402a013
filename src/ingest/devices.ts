import { type SpeedUnit, unitSpeeds } from "../protocol/speeds.js";
import { cellValue, readNumber } from "./numbers.js";

type Message = Record<string, unknown>;

const KNOT = unitSpeeds.knots;

function asObject(value: unknown): Message {
  return typeof value === "object" && value !== null ? (value as Message) : {};
}

function scaled(value: unknown, factor: number): number | undefined {
  const number = readNumber(value);
  return typeof number === "number" ? number * factor : undefined;
}

/** The position in what a Traccar server forwards, which is `{position, device}`, or in a bare one from its API. */
function traccarPositionOf(record: Message): Message | undefined {
  const isPosition = (value: Message): boolean => "fixTime" in value && "deviceId" in value;
  if (isPosition(asObject(record.position))) return asObject(record.position);
  // Other feeds use these names too, and their speeds are not in knots.
  const hasMarks = "attributes" in record || ("protocol" in record && "serverTime" in record);
  return isPosition(record) && hasMarks && "latitude" in record && "longitude" in record ? record : undefined;
}

export function isTraccarPosition(record: Message): boolean {
  return traccarPositionOf(record) !== undefined;
}

/** A position's own `id` is the number of its row, and its speed is in knots. */
export function fromTraccar(record: Message): Message {
  const position = traccarPositionOf(record) as Message;
  const { altitude, accuracy, valid } = position;
  return {
    id: traccarDeviceOf(record),
    t: position.fixTime,
    lon: position.longitude,
    lat: position.latitude,
    speed: scaled(position.speed, KNOT),
    heading: position.course,
    props: { altitude, accuracy, valid, ...asObject(position.attributes) },
  };
}

function traccarDeviceOf(record: Message): unknown {
  return asObject(record.device).uniqueId ?? traccarPositionOf(record)?.deviceId;
}

/** For --columns, which may name any of its fields: the record as it is, but with m/s, and the device as its id. */
export function withTraccarUnits(record: Message, isIdChosen: boolean): Message {
  const position = traccarPositionOf(record) as Message;
  const converted = { ...position, speed: scaled(position.speed, KNOT) };
  const whole = position === record ? converted : { ...record, position: converted };
  return isIdChosen ? whole : { ...whole, id: traccarDeviceOf(record) };
}

/** A message from a phone as a record; nothing if it holds no position. */
export type PhoneRecord = Message | undefined;

const OSMAND_FIELDS = [
  "id",
  "deviceid",
  "lat",
  "lon",
  "location",
  "timestamp",
  "speed",
  "bearing",
  "heading",
  "token",
  "speedUnit",
];

/** The OsmAnd protocol's parameters, as Traccar Client sends them too. */
export function fromOsmAnd(parameters: Record<string, string>, unit: SpeedUnit = "knots"): PhoneRecord {
  const { id, deviceid, location, timestamp, speed, bearing, heading } = parameters;
  const [lat, lon] = location?.split(",") ?? [parameters.lat, parameters.lon];
  const others = Object.entries(parameters).filter(([key, value]) => !OSMAND_FIELDS.includes(key) && value !== "");
  const typed = (text: string): unknown => (text === "true" ? true : text === "false" ? false : cellValue(text, false));
  const props = Object.fromEntries(others.map(([key, value]) => [key, typed(value)]));
  // An unescaped + in an offset arrives as a space.
  const t = timestamp?.replace(/(T[\d:.]+) (\d\d:?\d\d)$/, "$1+$2") || undefined;
  return lat || lon
    ? { id: id ?? deviceid, t, lon, lat, speed: scaled(speed, unitSpeeds[unit]), heading: bearing ?? heading, props }
    : undefined;
}

/** The JSON of Traccar Client 9: speed is in m/s. */
export function fromTraccarClient(message: Message): PhoneRecord[] {
  return [message.location].flat().map((member) => {
    const location = asObject(member);
    const { longitude: lon, latitude: lat, speed, heading, accuracy, altitude } = asObject(location.coords);
    const { level, is_charging: charge } = asObject(location.battery);
    const batt = typeof level === "number" && level >= 0 ? Math.round(level * 100) : undefined;
    const props = {
      accuracy,
      altitude,
      batt,
      charge,
      moving: location.is_moving,
      activity: asObject(location.activity).type,
    };
    return lon === undefined && lat === undefined
      ? undefined
      : { id: message.device_id, t: location.timestamp, lon, lat, speed, heading, props };
  });
}

/** An OwnTracks message: `tst` is in seconds and `vel` in km/h. The id is "user/device". */
export function fromOwnTracks(message: Message, user: string | undefined, device: string | undefined): PhoneRecord {
  const { _type, topic, tst: t, lon, lat, vel, cog: heading, acc: accuracy, alt: altitude, batt, tid } = message;
  if (_type !== "location") return undefined;
  const id = ownTracksId({ topic, username: user, device }) ?? tid;
  return { id, t, lon, lat, speed: scaled(vel, 1 / 3.6), heading, props: { accuracy, altitude, batt, tid } };
}

export function ownTracksId({ topic, username, device }: Message): string | undefined {
  if (typeof topic === "string" && topic) return topic.replace(/^owntracks\//, "");
  return [username, device].filter(Boolean).join("/") || undefined;
}

const OWNTRACKS_TYPES =
  /^(location|lwt|transition|waypoints?|card|cmd|configuration|beacon|steps|status|dump|request)$/;

export function isOwnTracks({ _type, tst }: Message): boolean {
  return typeof _type === "string" && OWNTRACKS_TYPES.test(_type) && (_type !== "location" || tst !== undefined);
}
