export const speedUnits = ["m/s", "km/h", "mph", "knots"] as const;
export type SpeedUnit = (typeof speedUnits)[number];

/** One of each unit, in metres a second. */
export const unitSpeeds: Record<SpeedUnit, number> = { "m/s": 1, "km/h": 1 / 3.6, mph: 0.44704, knots: 1852 / 3600 };
