import type { ParsedWrite, TimeRules } from "../ingest/collector.js";
import type { IngestResult } from "../protocol/fixes.js";
import type { ParsedFollow } from "../protocol/follow.js";
import type { NameList } from "../protocol/name-list.js";
import type { Operation } from "../protocol/operations.js";
import type { EventPage, WatchDefinition } from "../protocol/watches.js";
import type { CancelSignal } from "./cancellation.js";
import type { Engine } from "./engine.js";
import { Follower, type Pager } from "./follow.js";
import type { QueryRun } from "./manager.js";
import { perform } from "./operations.js";

/** What a query is wanted for. */
export interface QueryOptions {
  /** Whether the result's columns will be shown. */
  isTabular?: boolean;
  /** Whether the rows' geometry will be asked for. */
  isDrawn?: boolean;
  /** From another node: which share of the query this one is to answer. */
  part?: unknown;
}

/** All that a transport can ask of the database. */
export interface Service {
  timeRules(fleet: string): TimeRules;
  /** With `visible`, events and counts are of those objects alone. */
  perform(op: Operation, args: unknown, visible?: NameList): Promise<object>;
  /** As this server knows it at the moment. */
  definitionOf(watch: string): WatchDefinition | undefined;
  idsMatching(fleet: string, ids: NameList): Promise<string[]>;
  /** Takes fixes that the transport has already read. */
  write(fleet: string, write: ParsedWrite): Promise<IngestResult>;
  query(query: unknown, signal?: CancelSignal, options?: QueryOptions): QueryRun;
  subscribe(watch: string, after: string | undefined, signal: AbortSignal): AsyncGenerator<EventPage, void>;
  /** `part` is from another node, which wants only the objects on this one. */
  follow(query: ParsedFollow, signal: AbortSignal, part?: unknown): Promise<Pager>;
  /** Only on a cluster node: answers another. */
  answerNode?(request: unknown): Promise<object>;
}

export function serviceOf(engine: Engine): Service {
  const alive = (): Engine => {
    engine.checkAlive();
    return engine;
  };
  return {
    timeRules: (fleet) => engine.timeRules(fleet),
    follow: (query, signal) => Follower.open(query, alive().followed(query.fleet, signal)),
    perform(op, args, visible) {
      engine.emit("operation", op);
      return perform(engine, op, args, visible);
    },
    definitionOf: (watch) => engine.state.watches.byName.get(watch)?.definition,
    idsMatching: async (fleet, ids) => (await alive().state.fleets.get(fleet)?.ids.matching(ids)) ?? [],
    write: (fleet, write) => engine.write(fleet, write),
    query: (query, signal, options) => alive().manager.start(query, signal, undefined, options?.isDrawn),
    subscribe: (watch, after, signal) => alive().feeds.subscribe(watch, after, signal),
  };
}
