// Values as a person reads them, in the browser's zone.
const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000];
export const DAY = 24 * HOUR;

export function counted(count: number, one: string, many: string = `${one}s`): string {
  return `${count.toLocaleString()} ${count === 1 ? one : many}`;
}

export function duration(ms: number): string {
  const part = (unit: number, within: number): number => Math.floor((ms % within) / unit);
  if (ms >= DAY) return `${Math.floor(ms / DAY)}d ${part(HOUR, DAY)}h`;
  if (ms >= HOUR) return `${Math.floor(ms / HOUR)}h ${part(MINUTE, HOUR)}m`;
  return ms >= MINUTE ? `${Math.floor(ms / MINUTE)}m ${part(SECOND, MINUTE)}s` : `${Math.floor(ms / SECOND)}s`;
}

export function distance(metres: number): string {
  const [value, unit] = metres < 1000 ? [metres, "m"] : [metres / 1000, "km"];
  return `${value.toLocaleString(undefined, { maximumFractionDigits: value < 100 ? 1 : 0 })} ${unit}`;
}

export const speed = (metresPerSecond: number): string => `${Math.round(metresPerSecond * 3.6)} km/h`;

const formats = {
  day: new Intl.DateTimeFormat(undefined, { dateStyle: "medium" }),
  time: new Intl.DateTimeFormat(undefined, { timeStyle: "medium" }),
  both: new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" }),
};
export const timezone = formats.day.resolvedOptions().timeZone;
export const day = (ms: number): string => formats.day.format(ms);
export const clock = (ms: number): string => formats.time.format(ms);

/** A time of today goes without its date. */
export const moment = (ms: number): string => (day(ms) === day(Date.now()) ? clock(ms) : formats.both.format(ms));

export function lastSeen(ms: number, nowMs: number): string {
  const age = nowMs - ms;
  if (age > 7 * DAY || age < -MINUTE) return day(ms);
  return age < 10 * SECOND ? "just now" : `${duration(age).split(" ")[0]} ago`;
}

/** ISO 8601 to the second, without a zone. */
export function localIso(ms: number): string {
  return new Date(ms - new Date(ms).getTimezoneOffset() * MINUTE).toISOString().slice(0, 19);
}

/** As an input of the type datetime-local has it. */
export const localText = (ms: number): string => localIso(ms).slice(0, 16);

/** What the numbers in a field of a row are. */
export function kindOfField(field: string): "time" | "period" | "duration" | "distance" | "speed" | undefined {
  if (/^(t|since|start|end|(left|right)(Start|End))$/.test(field)) return "time";
  if (field === "period" || field === "duration") return field;
  if (field === "distance" || field === "score") return "distance";
  return /^((mean|min|max)_)?speed$/.test(field) ? "speed" : undefined;
}

const numberTexts = {
  time: moment,
  period: (ms: number): string => (new Date(ms).getHours() === 0 ? day(ms) : moment(ms)),
  duration,
  distance,
  speed,
};

export function plainText(value: unknown): string {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "number") return value.toLocaleString(undefined, { maximumFractionDigits: 5 });
  return typeof value === "object" && value ? JSON.stringify(value).slice(0, 200) : String(value ?? "");
}

export function cellText(field: string, value: unknown): string {
  const kind = kindOfField(field);
  return kind && typeof value === "number" ? numberTexts[kind](value) : plainText(value);
}

const headings: Record<string, string> = {
  id: "vehicle",
  leftId: "left",
  rightId: "right",
  feature: "fence",
  t: "time",
  objects: "vehicles",
};

export const headingOf = (field: string): string => (Object.hasOwn(headings, field) ? headings[field] : field);
