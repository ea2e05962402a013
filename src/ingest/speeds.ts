import { plainName } from "../protocol/field-names.js";
import { type SpeedUnit, speedUnits, unitSpeeds } from "../protocol/speeds.js";
import { readNumber } from "./numbers.js";

/** As `plainName` writes them. */
const spellings: Record<SpeedUnit, string[]> = {
  "m/s": ["ms", "mps", "msec", "meterspersecond", "metrespersecond"],
  "km/h": ["kmh", "kph", "kmph", "kmhr", "kmperhour"],
  mph: ["mph", "mih", "milesperhour"],
  knots: ["knots", "knot", "kn", "kt", "kts"],
};
const SPEED_NAME = /^(?:(?:gps|ground|vehicle)?speed|spd|velocity|geschwindigkeit|(sog|speedoverground))?(?:in)?(.*)$/;
/** What AIS sends for a speed that is not known. */
const NO_SOG = 102.3;

const unitSpelt = (text: string): SpeedUnit | undefined => speedUnits.find((unit) => spellings[unit].includes(text));

/** How a column's speeds are to be read. */
export interface SpeedColumn {
  /** The unit that its name states. */
  unit?: SpeedUnit;
  isSog?: boolean;
}

/** Nothing unless a name is that of a speed in some unit, such as "Speed (km/h)", "kph" or "SOG". */
export function speedColumnNamed(name: string): SpeedColumn | undefined {
  const plain = plainName(name);
  const [, sog, rest] = SPEED_NAME.exec(plain) ?? [];
  // By itself, "ms" or "kt" may be anything.
  const unit = rest === plain && !/^(kmh|kph|mph|knots)$/.test(plain) ? undefined : unitSpelt(rest);
  return unit || (sog && rest === "") ? { unit, isSog: Boolean(sog) } : undefined;
}

/** Metres a second. The unit in the cell comes first, then the column's, then the one given. */
export function readSpeed(value: unknown, given: SpeedUnit | undefined, column?: SpeedColumn): unknown {
  let speed = readNumber(value);
  let unit = column?.unit ?? given ?? (column?.isSog ? "knots" : undefined);
  if (typeof speed === "string" && speed.length <= 64) {
    const [, digits, spelt = ""] = /^\s*([\d.,]+)\s*([a-z][a-z/ ]*)$/i.exec(speed) ?? [];
    unit = unitSpelt(plainName(spelt));
    if (unit) speed = readNumber(digits);
  }
  if (column?.isSog && speed === NO_SOG) return undefined;
  return typeof speed === "number" && unit ? speed * unitSpeeds[unit] : speed;
}
