// What the rows of visits say of their fences. A visit goes by the version that held at its start.

import { shared } from "../../indexes/arrays.js";
import { propertiesOf } from "../../indexes/polygons/features.js";
import { FEATURE_PROP } from "../../protocol/group-keys.js";
import type { ColumnType, ColumnTypes, FeatureVersion, LayerView } from "../context.js";
import { typeOfValue, unitedType } from "../context.js";
import { compareValues } from "../reports/order.js";

type Include = readonly ("distance" | "featureProps" | "geometry")[];

/** The code of the group of each version. The feature of rank r has the versions `first[r]..first[r + 1]`. */
export type VersionCodes = "rank" | { first: Uint32Array; fromMs: Float64Array; code: Uint32Array };

export function codeAt(codes: VersionCodes, rank: number, timeMs: number): number {
  if (codes === "rank") return rank;
  let at = codes.first[rank + 1] - 1;
  while (at > codes.first[rank] && codes.fromMs[at] > timeMs) at--;
  return codes.code[at];
}

export function versionFrom({ versions }: LayerView, rank: number, timeMs: number): FeatureVersion {
  return versions[rank].findLast(({ fromMs }) => fromMs <= timeMs) ?? versions[rank][0];
}

export const propsNamedIn = (groupBy: readonly string[] = []): string[] => [
  ...new Set(groupBy.flatMap((key) => (key.startsWith(FEATURE_PROP) ? key.slice(FEATURE_PROP.length) : []))),
];

/** Numbers the groups of versions in their order. Gives for each its feature's rank, if groups go by that, and then its props. */
export function groupVersions(
  { versions }: LayerView,
  byFeature: boolean,
  names: string[],
): { codes: VersionCodes; keys: unknown[][] } {
  const texts = versions.flatMap((own, rank) =>
    own.map((version) => {
      const properties = propertiesOf(version);
      return JSON.stringify([
        byFeature ? rank : 0,
        ...names.map((name) => (Object.hasOwn(properties, name) ? properties[name] : null)),
      ]);
    }),
  );
  const distinct = Array.from(new Set(texts), (text) => ({ text, key: JSON.parse(text) as unknown[] }));
  distinct.sort((a, b) => a.key.reduce((order: number, value, i) => order || compareValues(value, b.key[i]), 0));
  const codeOf = new Map(distinct.map(({ text }, code) => [text, code]));
  const [first, fromMs, code] = [
    shared(Uint32Array, versions.length + 1),
    shared(Float64Array, texts.length),
    shared(Uint32Array, texts.length),
  ];
  for (const [rank, own] of versions.entries()) first[rank + 1] = first[rank] + own.length;
  fromMs.set(versions.flat().map((version) => version.fromMs));
  code.set(texts.map((text) => codeOf.get(text) as number));
  return { codes: { first, fromMs, code }, keys: distinct.map(({ key }) => key) };
}

export const includesFence = (include: Include): boolean => include.some((what) => what !== "distance");

export function fenceFields(include: Include, { json }: FeatureVersion): { featureProps?: object; geometry?: object } {
  const { properties, geometry } = JSON.parse(json);
  return {
    ...(include.includes("featureProps") && { featureProps: properties ?? {} }),
    ...(include.includes("geometry") && { geometry }),
  };
}

/** A column for each of some properties, or without `names` for all that the layer has. One of several types is text. */
export function propColumns({ versions }: LayerView, names?: string[]): ColumnTypes {
  const types = new Map<string, ColumnType | undefined>(names?.map((name) => [name, undefined]));
  for (const version of versions.flat()) {
    for (const [name, value] of Object.entries(propertiesOf(version))) {
      if (value === null || (names && !types.has(name))) continue;
      types.set(name, unitedType(types.get(name), typeOfValue(value)));
    }
  }
  return Object.fromEntries(Array.from(types, ([name, type]) => [FEATURE_PROP + name, type ?? "text"]));
}
