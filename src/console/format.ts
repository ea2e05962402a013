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

/** As an input of the type datetime-local has it. */
export function localText(ms: number): string {
  return new Date(ms - new Date(ms).getTimezoneOffset() * MINUTE).toISOString().slice(0, 16);
}

export function cellText(field: string, value: unknown): string {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value !== "number")
    return typeof value === "object" && value ? JSON.stringify(value).slice(0, 200) : String(value ?? "");
  if (/^(t|since|start|end|(left|right)(Start|End))$/.test(field)) return moment(value);
  if (field === "period") return new Date(value).getHours() === 0 ? day(value) : moment(value);
  if (field === "duration") return duration(value);
  if (field === "distance" || field === "score") return distance(value);
  return /^((mean|min|max)_)?speed$/.test(field)
    ? speed(value)
    : value.toLocaleString(undefined, { maximumFractionDigits: 5 });
}
