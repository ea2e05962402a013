import { plainName } from "../protocol/field-names.js";
import { readNumber } from "./numbers.js";

const UNITS: [spelling: RegExp, metres: number][] = [
  [/^(m|met(er|re)s?)$/, 1],
  [/^(kms?|kilomet(er|re)s?)$/, 1000],
  [/^(mi|miles?)$/, 1609.344],
  [/^(nmi?|nauticalmiles?)$/, 1852],
  [/^(ft|feet)$/, 0.3048],
  [/^(yds?|yards?)$/, 0.9144],
];

const metresIn = (unit: string | undefined): number | undefined =>
  UNITS.find(([spelling]) => spelling.test(unit ?? ""))?.[1];
const unitOfName = (name: string): number | undefined => metresIn(/^radius(?:in)?(.+)$/.exec(plainName(name))?.[1]);

/** The index of a name such as "radius_km" or "Radius (miles)", or -1. */
export function radiusColumnIn(names: readonly string[]): number {
  return names.findIndex(
    (name) => unitOfName(name) !== undefined && !/^radius(m|meters|metres)$/.test(plainName(name)),
  );
}

/** Metres, by the unit in the cell or else in its column's name. What is no length comes back as it is. */
export function readRadius(value: unknown, name: string): unknown {
  const [, digits = value, unit] = (typeof value === "string" && /^([\d.,]+)\s*([a-z ]+)$/i.exec(value)) || [];
  const [number, metres] = [readNumber(digits), unit ? metresIn(plainName(unit)) : (unitOfName(name) ?? 1)];
  if (typeof number !== "number" || metres === undefined) return value;
  return metres === 1 ? number : Math.round(number * metres * 1000) / 1000;
}
