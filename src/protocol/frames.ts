import type { ErrorBody } from "./errors.js";
import type { FollowPage } from "./follow.js";
import type { WatchEvent } from "./watches.js";

export const SOCKET_PATH = "/v1/ws";

export const WARNINGS_HEADER = "wakeline-warnings";

/** A socket that has this in its query string gets frames with this id, which show that a large frame is on its way. */
export const PROGRESS_ID = "progress";

export type RequestId = number | string;

/** A frame from the server. A request gets `rows`, `events` or `update` frames, if any, and one `result` or `error`. */
export interface ServerFrame {
  id: RequestId | null;
  result?: unknown;
  error?: ErrorBody;
  rows?: unknown[];
  events?: WatchEvent[];
  update?: FollowPage;
  /** In a frame of progress: the length of the next frame. */
  coming?: number;
}

/** Fixes in a binary `ingest` frame, which is packed as pack.ts describes. An unknown speed or heading is NaN. */
export interface FixArrays {
  ids: (string | number)[];
  timeMs: Float64Array;
  lon: Float64Array;
  lat: Float64Array;
  speed?: Float64Array;
  heading?: Float64Array;
}
