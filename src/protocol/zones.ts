import { badRequest, show } from "./errors.js";
import { DAY_MS, toEpochMs, type Zone } from "./time.js";

/** How far a zone's clocks are ahead of UTC at an instant. */
export function offsetsOf(name: string): (timeMs: number) => number {
  const fixed = /^(?:UTC|GMT)?([+-]\d\d(?::?\d\d)?)$/.exec(name);
  const fixedMs = fixed ? -toEpochMs(`1970-01-01T00:00${fixed[1]}`) : Number.NaN;
  if (!Number.isNaN(fixedMs)) return () => fixedMs;
  let format: Intl.DateTimeFormat;
  try {
    format = new Intl.DateTimeFormat("en-US", { timeZone: name, timeZoneName: "longOffset" });
  } catch {
    throw badRequest(
      `the timezone ${show(name)} is unknown; use a name such as Europe/Berlin, or an offset such as +01:00`,
    );
  }
  return (timeMs) => {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT(?:([+-])(\d+):(\d+)(?::(\d+))?)?/.exec(format.format(timeMs)) ?? [];
    return (sign === "-" ? -1000 : 1000) * ((+hours * 60 + +minutes) * 60 + +seconds);
  };
}

/** Local times of an IANA zone. A time that the clocks show twice is the first; one that they skip moves on. */
export function zoneNamed(name: string, warn?: (message: string) => void): Zone {
  const offsetAt = offsetsOf(name);
  const offsetsByDay = new Map<number, [before: number, after: number]>();
  return (wallClockMs) => {
    const day = Math.floor(wallClockMs / DAY_MS);
    if (!offsetsByDay.has(day)) offsetsByDay.set(day, [offsetAt((day - 1) * DAY_MS), offsetAt((day + 2) * DAY_MS)]);
    const [before, after] = offsetsByDay.get(day) as [number, number];
    if (before === after) return wallClockMs - before;
    const [fitsBefore, fitsAfter] = [before, after].map((offset) => offsetAt(wallClockMs - offset) === offset);
    if (fitsBefore && fitsAfter)
      warn?.(
        `some times are in an hour that the clocks of ${name} show twice, and were read as the first; write them with their offset`,
      );
    return wallClockMs - (fitsAfter && !fitsBefore ? after : before);
  };
}
