export const FEATURE_PROP = "featureProps.";

export const periodUnits = ["hour", "day", "week", "month"] as const;
export type PeriodUnit = (typeof periodUnits)[number];

export const isPeriod = (key: string): key is PeriodUnit => (periodUnits as readonly string[]).includes(key);
export const periodIn = (keys: readonly string[] | undefined): PeriodUnit | undefined => keys?.find(isPeriod);
