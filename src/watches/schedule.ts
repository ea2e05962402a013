import { type WatchDefinition, weekdays } from "../protocol/watches.js";

const MINUTE_MS = 60_000;
const minutesOf = (time: string): number => Number(time.slice(0, 2)) * 60 + Number(time.slice(3));

/** Whether a time is within some local hours. Those past midnight belong to the day on which they began. */
export function scheduleTest({
  timezone,
  from,
  to,
  days,
}: NonNullable<WatchDefinition["schedule"]>): (timeMs: number) => boolean {
  const format = new Intl.DateTimeFormat("en-US", {
    timeZone: timezone,
    weekday: "short",
    hour: "2-digit",
    minute: "2-digit",
    hourCycle: "h23",
  });
  const [start, end] = [minutesOf(from), minutesOf(to)];
  const isWithin = (timeMs: number): boolean => {
    const local = Object.fromEntries(format.formatToParts(timeMs).map(({ type, value }) => [type, value]));
    const minutes = Number(local.hour) * 60 + Number(local.minute);
    const isPastMidnight = end <= start && minutes < end;
    if (!isPastMidnight && (minutes < start || (start < end && minutes >= end))) return false;
    const today = (weekdays as readonly string[]).indexOf(local.weekday.toLowerCase());
    return days?.includes(weekdays[(today + (isPastMidnight ? 6 : 0)) % 7]) ?? true;
  };
  // Formatting is slow, and most events are of the same minute as the one before.
  let [minute, answer] = [Number.NaN, false];
  return (timeMs) => {
    if (Math.floor(timeMs / MINUTE_MS) !== minute)
      [minute, answer] = [Math.floor(timeMs / MINUTE_MS), isWithin(timeMs)];
    return answer;
  };
}
