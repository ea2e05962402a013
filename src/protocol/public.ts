// What both entry points export.
export type {
  AtOptions,
  Database,
  FeaturesInput,
  FleetInfo,
  LayerInfo,
  PutFeaturesOptions,
  PutFeaturesResult,
  SubscribeOptions,
  Subscription,
  WatchInfo,
  WindowOptions,
} from "./database.js";
export { type ErrorCode, WakelineError } from "./errors.js";
export type { Fix, FixError, FixInput, IngestOptions, IngestResult, Props } from "./fixes.js";
export type { FleetSettingsInput } from "./fleets.js";
export type { FollowOptions, FollowQuery, FollowUpdate } from "./follow.js";
export type { Query, QueryType } from "./queries.js";
export type {
  ApproachRow,
  NeighbourRow,
  OuterPairRow,
  PairRow,
  QueryResult,
  QueryStats,
  RowOf,
  StayRow,
  SummaryRow,
  TripRow,
  VisitGroupRow,
  VisitRow,
} from "./rows.js";
export type { SinkInfo, SinkInput } from "./sinks.js";
export type { Source } from "./sources.js";
export type { Duration, Time, TimeUnit } from "./time.js";
export type { EventPage, EventType, WatchEvent, WatchInput, WatchPatch } from "./watches.js";
