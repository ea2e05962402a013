import { collection, feature, fix } from "./harness.js";

export const smallHeap = (mebibytes) => ({ env: { NODE_OPTIONS: `--max-old-space-size=${mebibytes}` } });

export const circlesAtOnePlace = (count, prefix = "circle-") =>
  collection(
    Array.from({ length: count }, (_, i) => feature(prefix + i, "Point", [10.5, 50.5], { radius: 100 + i / 100 })),
  );

export const vansThere = (first, count) => Array.from({ length: count }, (_, i) => fix(`van-${first + i}`, 0, 10.5));

export const uuidOf = (number) => `6f1c2a9e-41d7-4b3a-9c55-${number.toString(16).padStart(12, "0")}`;

/** The error that a request fails with, if it does. */
export const refusalOf = (request) =>
  request.then(
    () => undefined,
    (error) => error,
  );
