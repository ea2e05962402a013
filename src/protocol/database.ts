import type { Feature, FeatureCollection, Geometry } from "geojson";
import type { FixInput, IngestOptions, IngestResult, PropsPatch } from "./fixes.js";
import type { FleetSettings, FleetSettingsInput } from "./fleets.js";
import type { FollowOptions, FollowQuery, FollowUpdate } from "./follow.js";
import type { Checked, Frozen } from "./inputs.js";
import type { Query } from "./queries.js";
import type { QueryResult, RowOf } from "./rows.js";
import type { SinkInfo, SinkInput } from "./sinks.js";
import type { Time, TimeUnit } from "./time.js";
import type { EventPage, WatchDefinition, WatchEvent, WatchInput, WatchPatch } from "./watches.js";

export interface FleetInfo extends FleetSettings {
  name: string;
  objects: number;
  fixes: number;
  /** The times of the oldest and the newest fix; absent in an empty fleet. */
  start?: number;
  end?: number;
  /** In a cluster: what the fleet may lack or have wrong; absent when nothing. */
  warnings?: string[];
}

export interface LayerInfo {
  name: string;
  features: number;
  versions: number;
}

export interface WatchInfo extends WatchDefinition {
  name: string;
  /** How many events can be read. */
  kept: number;
}

export type FeaturesInput =
  Feature<Geometry | null> | FeatureCollection<Geometry | null> | readonly Feature<Geometry | null>[];

export interface PutFeaturesOptions {
  /** The property that holds each feature's id. */
  idProperty?: string;
  timeUnit?: TimeUnit;
  /** Also removes the features, and the versions, that the write lacks. */
  replace?: boolean;
}

export interface PutFeaturesResult {
  stored: number;
  ids: string[];
  /** Features without geometry; absent when none. */
  skipped?: number;
  /** Names each feature that was read as crossing the antimeridian; absent when none. */
  warnings?: string[];
}

export interface WindowOptions {
  from?: Time;
  to?: Time;
  timeUnit?: TimeUnit;
}

export interface AtOptions {
  at?: Time;
  timeUnit?: TimeUnit;
}

export interface SubscribeOptions {
  /** A cursor, or "start" for the oldest event kept. Without it, events begin now. */
  after?: string;
  /** Ends the subscription, without an error. */
  signal?: AbortSignal;
}

export interface Subscription extends AsyncIterableIterator<WatchEvent> {
  /** The cursor at which the subscription began, once it is in place. */
  readonly ready: Promise<string>;
}

/** What `connect()` and `open()` both give. */
export interface Database {
  /** Writes fixes. Resolves once they are on disk; a bad fix is reported and does not sink the others. */
  ingest(fleet: string, fixes: FixInput | readonly FixInput[], options?: IngestOptions): Promise<IngestResult>;
  query<const Q extends Frozen<Query>>(
    query: Checked<Q, Frozen<Query>>,
    options?: { signal?: AbortSignal },
  ): Promise<QueryResult<RowOf<Q>>>;
  /** The rows of a query, fetched only as fast as they are read. */
  stream<const Q extends Frozen<Query>>(
    query: Checked<Q, Frozen<Query>>,
    options?: { signal?: AbortSignal },
  ): AsyncIterableIterator<RowOf<Q>>;
  /** Keeps up with the objects that `positions` would give. A slow reader gets fewer updates, never a queue. */
  follow(query: Frozen<FollowQuery>, options?: FollowOptions): AsyncIterableIterator<FollowUpdate>;
  /** Replaces a fleet's settings, and makes the fleet if it is new. */
  putFleet(fleet: string, settings?: Frozen<FleetSettingsInput>): Promise<{ name: string; created: boolean }>;
  /** Changes an object's props without moving it. */
  setProps(fleet: string, id: string | number, props: PropsPatch): Promise<void>;

  putFeatures(layer: string, features: FeaturesInput, options?: PutFeaturesOptions): Promise<PutFeaturesResult>;
  /** Every version of every feature, or those in force `at` a time. `features` keeps to those ids. */
  getFeatures(
    layer: string,
    options?: AtOptions & { features?: readonly (string | number)[] },
  ): Promise<FeatureCollection>;
  /** Removes a feature for all time, or ends it `at` a time. */
  deleteFeature(layer: string, id: string | number, options?: AtOptions): Promise<void>;

  putWatch(name: string, watch: Frozen<WatchInput>): Promise<{ name: string; created: boolean }>;
  /** Changes some keys of a watch. Its cursors and open visits stay. */
  updateWatch(name: string, patch: Frozen<WatchPatch>): Promise<void>;
  /** One page of events, from the oldest kept unless `after` is given. */
  getEvents(watch: string, options?: { after?: string; limit?: number }): Promise<EventPage>;
  subscribe(watch: string, options?: SubscribeOptions): Subscription;

  /** Delivers a watch's events to a webhook or an MQTT broker, from now on unless `after` is given. */
  putSink(name: string, sink: SinkInput): Promise<{ name: string; created: boolean }>;
  listSinks(): Promise<SinkInfo[]>;
  deleteSink(name: string): Promise<void>;

  /** Makes a replica the primary, in a new term. On a primary it changes nothing. */
  promote(): Promise<{ role: "primary"; term: number }>;

  listFleets(): Promise<FleetInfo[]>;
  listLayers(): Promise<LayerInfo[]>;
  listWatches(): Promise<WatchInfo[]>;
  deleteFleet(fleet: string): Promise<void>;
  deleteLayer(layer: string): Promise<void>;
  deleteWatch(name: string): Promise<void>;
  /** Erases an object's fixes and events. */
  deleteObject(fleet: string, id: string | number): Promise<void>;
  /** Erases an object's fixes of a window, of which at least one end is given. Its events stay. */
  deleteFixes(fleet: string, id: string | number, window: WindowOptions): Promise<void>;

  close(): Promise<void>;
}
