import type { ErrorBody } from "./errors.js";
import type { FollowPage } from "./follow.js";
import type { RowColumns } from "./row-columns.js";
import type { WatchEvent } from "./watches.js";

export const SOCKET_PATH = "/v1/ws";

export const REPLICA_PATH = "/v1/replica";

/** In the answer to `hello`, as `replication`, from a server that has had or been a replica. */
export interface Standing {
  role: "primary" | "replica";
  /** Absent on a replica that has no copy yet. */
  database?: string;
  /** Each promotion adds one. */
  term: number;
}

/** A term and a database's id. A server refuses a request that gives a later term than its own. */
export const TERM_HEADER = "wakeline-term";
export const WARNINGS_HEADER = "wakeline-warnings";
/** The cursor after a page of events, in formats that have no place for it. */
export const CURSOR_HEADER = "wakeline-cursor";

/** A socket that has this in its query string gets frames with this id, which show that a large frame is on its way. */
export const PROGRESS_ID = "progress";

/** A socket that has this in its query string gets large pages of rows as binary frames, and may send props in its own. */
export const COLUMNS_FLAG = "columns";

export type RequestId = number | string;

/** A frame from the server. A request gets `rows`, `events` or `update` frames, if any, and one `result` or `error`. */
export interface ServerFrame {
  id: RequestId | null;
  result?: unknown;
  error?: ErrorBody;
  rows?: unknown[];
  /** In a binary frame, in place of `rows`. */
  columns?: RowColumns;
  events?: WatchEvent[];
  /** Where `events` is empty. */
  cursor?: string;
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

/** The kinds of a prop's value. A text is given by its index in `texts`, and a boolean as 0 or 1. */
export const [NUMBER_PROP, TEXT_PROP, BOOLEAN_PROP] = [0, 1, 2];

/** Beside `FixArrays`: fix i has the props `start[i]..start[i + 1]`. A tag is four times an index in `keys`, plus a kind. */
export interface PropArrays {
  start: Uint32Array;
  tag: Uint32Array;
  value: Float64Array;
  keys: string[];
  texts: string[];
}
