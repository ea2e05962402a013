import { POINT, shapeBox } from "../../geometry/shape.js";
import type { FenceIndex } from "../../indexes/polygons/fence-index.js";
import type { PlacedFence } from "../../indexes/polygons/grid.js";
import type { Staging } from "../../indexes/staging.js";
import type { Draft } from "./versions.js";

/** How many features have begun with a date, in how many writes. Neither ever falls. */
export interface Dating {
  features: number;
  writes: number;
}

/** A layer is a stream once dated features keep coming, or once it has very many that do not change. */
const STREAM = { features: 256, writes: 8, featuresAtOnce: 20_000 };

export const NO_DATING: Dating = { features: 0, writes: 0 };
export const STREAM_DATING: Dating = STREAM;

export function isStream({ features, writes }: Dating): boolean {
  return features >= STREAM.features && writes >= STREAM.writes;
}

const isDated = ({ fromMs, toMs }: { fromMs: number; toMs: number }): boolean => fromMs > -Infinity || toMs < Infinity;

export function datingAfter(before: Dating, { added }: Draft): Dating {
  const begun = added.filter(({ at, source, formerly }) => at === 0 && !formerly && isDated(source)).length;
  if (begun >= STREAM.featuresAtOnce && added.length < 2 * begun) return STREAM;
  return begun > 0 ? { features: before.features + begun, writes: before.writes + 1 } : before;
}

/**
 * Changes a layer's index, and fills the gaps in the draft's lists. The new dated features of a stream go into side grids,
 * and any other feature stays where it is. `layerSize` is about how many fences share the main grid at one time.
 */
export function place(
  index: FenceIndex,
  { added, dropped }: Draft,
  layer: { numberOf(id: string): number | undefined; isStream: boolean; size: number },
  staging: Staging,
): void {
  const isForSide = added.map(({ source, formerly }) =>
    formerly ? index.isInSide(formerly) : layer.isStream && isDated(source),
  );
  index.remove(
    dropped.map(({ placed }) => placed),
    staging,
  );
  const fences = added.map(({ source: { id, fromMs, toMs }, reading }) => ({
    feature: layer.numberOf(id) as number,
    fromMs,
    toMs,
    shape: reading.shape.filter(({ kind }) => kind !== POINT),
  }));
  const [forMain, forSides] = [false, true].map((isSide) => fences.filter((_, i) => isForSide[i] === isSide));
  const inMain = index.addToMain(forMain, layer.size, staging).values();
  const inSides = index.addToSides(forSides, staging).values();
  added.forEach(({ into, at, source: { fromMs, toMs, json }, ownToMs, reading: { shape, vertices } }, i) => {
    const placed = (isForSide[i] ? inSides : inMain).next().value as PlacedFence;
    into[at] = { fromMs, toMs, json, box: shapeBox(shape), ownToMs, vertices, placed };
  });
}
